/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Unpacks the pages of one zstd dictionary, in any thread, and without waiting for another. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <zstd.h>

typedef struct Decoder Decoder;

typedef enum {
    DECODE_FOR_FAULT, /* one page now and then, with cold caches */
    DECODE_IN_BATCH,
    DECODE_MANNERS,
} DecodeManner;

/* Copies the dictionary. NULL if zstd does not accept it. */
Decoder *decoder_new(const void *dictionary, size_t length);
void decoder_free(Decoder *decoder);
/* Its copy, which lasts as long as it does. */
GBytes *decoder_dictionary(const Decoder *decoder);
size_t decoder_size_bytes(const Decoder *decoder);

/* Returns whether the bytes gave a whole page. Fault path. */
bool decoder_unpack(Decoder *decoder, ZSTD_DCtx *context, DecodeManner manner, const void *packed,
                    size_t length, void *page);
