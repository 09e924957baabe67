/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Turns pages into fewer bytes and back. */
#pragma once

#include <glib.h>
#include <lz4.h>
#include <stdatomic.h>
#include <zstd.h>

#include "store/decoder.h"
#include "store/entry.h"
#include "store/file.h"

#define DICTIONARY_FILE STORE_FILE_PREFIX "dictionary"

/* A store keeps its dictionary until its pool is empty. */
typedef struct {
    GBytes *bytes;
    _Atomic(Decoder *) decoder; /* set before any page needs it */
    ZSTD_CDict *encoder;        /* only while recompressing */
    Counter size_bytes;
} Dictionary;

typedef struct {
    size_t page_bytes;
    ZSTD_DCtx *zstd_decoder;
    /* The rest is for packing. */
    ZSTD_CCtx *zstd_encoder;
    LZ4_stream_t *lz4_encoder;
    char *output;
    size_t output_bytes;
} Codecs;

typedef struct {
    const void *data;
    size_t length;
    Entry copy; /* or 0 */
} Packed;

void codecs_init(Codecs *codecs, bool packing);
void codecs_clear(Codecs *codecs);
/* The results lie in the output buffer, or are the page itself if it does not shrink. */
/* In a hurry it takes a fifth less time, and leaves 3% more bytes. */
Packed codec_pack_lz4(Codecs *codecs, const void *page, bool hurried);
Packed codec_pack_zstd(Codecs *codecs, Dictionary *dictionary, int level, const void *page);
Packed codec_pack_with(Codecs *codecs, const ZSTD_CDict *encoder, const void *page);
/* The only other copy of a page is about to go, so the packed one is tried first. */
bool codec_zstd_yields(Codecs *codecs, const Dictionary *dictionary, Packed packed,
                       const void *page, void *scratch);
/* Fault path. */
bool codec_unpack(Codecs *codecs, const Dictionary *dictionary, Codec codec, Packed packed,
                  void *page);

/* Having none is no error. */
bool dictionary_load(Dictionary *dictionary, const char *dir, GError **error);
/* Makes and saves one from adjacent pages, if they yield any. */
void dictionary_train(Dictionary *dictionary, const char *dir, const void *pages, unsigned count,
                      size_t most_bytes);
/* For codec_pack_with(), in any thread. It may be NULL. */
ZSTD_CDict *dictionary_new_encoder(Dictionary *dictionary, int level);
void dictionary_free_encoder(Dictionary *dictionary, ZSTD_CDict *encoder);
/* Frees the encoder, which is ten times the size of the rest. */
void dictionary_rest(Dictionary *dictionary);
void dictionary_clear(Dictionary *dictionary);
