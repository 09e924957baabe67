/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A page of text is some 400 short pieces of the dictionary. zstd copies those in line if its
 * output directly follows the dictionary, and calls memmove() for each otherwise. So pages are
 * unpacked at a desk: a copy of the dictionary with room for one page behind it. Whoever finds the
 * desk taken goes the slow way.
 */

/* For ZSTD_createDDict_byReference(), which the shared library has had since 1.1.3. */
#define ZSTD_STATIC_LINKING_ONLY

#include "store/decoder.h"

#include <stdatomic.h>
#include <string.h>

#include "util/frame.h"

typedef struct {
    char *bytes;
    ZSTD_DDict *tables;
    _Atomic bool is_taken;
} Desk;

/* Background work has a desk of its own, since it would keep the faults from theirs. */
struct Decoder {
    size_t length;
    Desk desks[DECODE_MANNERS];
};

Decoder *decoder_new(const void *dictionary, size_t length)
{
    Decoder *decoder = g_new0(Decoder, 1);

    decoder->length = length;
    for (Desk *desk = decoder->desks; desk < decoder->desks + DECODE_MANNERS; desk++) {
        desk->bytes = g_malloc0(length + frame_size_bytes());
        memcpy(desk->bytes, dictionary, length);
        desk->tables = ZSTD_createDDict_byReference(desk->bytes, length);
        if (!desk->tables) {
            decoder_free(decoder);
            return NULL;
        }
    }
    return decoder;
}

void decoder_free(Decoder *decoder)
{
    for (unsigned i = 0; decoder && i < DECODE_MANNERS; i++) {
        ZSTD_freeDDict(decoder->desks[i].tables);
        g_free(decoder->desks[i].bytes);
    }
    g_free(decoder);
}

GBytes *decoder_dictionary(const Decoder *decoder)
{
    return g_bytes_new_static(decoder->desks[DECODE_IN_BATCH].bytes, decoder->length);
}

size_t decoder_size_bytes(const Decoder *decoder)
{
    return DECODE_MANNERS *
           (decoder->length + frame_size_bytes() + ZSTD_sizeof_DDict(decoder->desks[0].tables));
}

/*
 * zstd prefetches the pieces only from a dictionary that the context has not just used. Between
 * two faults the guest has pushed it out of the caches, so an empty frame makes zstd forget it.
 */
static void expect_cold_caches(ZSTD_DCtx *context, void *page)
{
    static const uint8_t empty_frame[] = {0x28, 0xb5, 0x2f, 0xfd, 0x20, 0, 1, 0, 0};

    ZSTD_decompressDCtx(context, page, 0, empty_frame, sizeof empty_frame);
}

bool decoder_unpack(Decoder *decoder, ZSTD_DCtx *context, DecodeManner manner, const void *packed,
                    size_t length, void *page)
{
    Desk *desk = &decoder->desks[manner];
    size_t page_bytes = frame_size_bytes();

    if (manner == DECODE_FOR_FAULT)
        expect_cold_caches(context, page);

    bool has_desk = !atomic_exchange_explicit(&desk->is_taken, true, memory_order_acquire);
    void *output = has_desk ? desk->bytes + decoder->length : page;
    bool is_whole = ZSTD_decompress_usingDDict(context, output, page_bytes, packed, length,
                                               desk->tables) == page_bytes;

    if (has_desk) {
        memcpy(page, output, page_bytes);
        atomic_store_explicit(&desk->is_taken, false, memory_order_release);
    }
    return is_whole;
}
