/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "store/codec.h"

#include <zdict.h>

#include "util/crash.h"
#include "util/frame.h"

void codecs_init(Codecs *codecs, bool packing)
{
    *codecs = (Codecs){.page_bytes = frame_size_bytes(), .zstd_decoder = ZSTD_createDCtx()};
    if (packing) {
        codecs->zstd_encoder = ZSTD_createCCtx();
        codecs->lz4_encoder = g_new0(LZ4_stream_t, 1);
        codecs->output_bytes = 2 * codecs->page_bytes;
        codecs->output = g_malloc(codecs->output_bytes);
    }
    if (!codecs->zstd_decoder || (packing && !codecs->zstd_encoder))
        g_error("cannot allocate the state of zstd");
}

void codecs_clear(Codecs *codecs)
{
    ZSTD_freeDCtx(codecs->zstd_decoder);
    ZSTD_freeCCtx(codecs->zstd_encoder);
    g_free(codecs->lz4_encoder);
    g_free(codecs->output);
}

static Packed smaller_of(const Codecs *codecs, const void *page, size_t output_length)
{
    if (output_length == 0 || output_length >= codecs->page_bytes)
        return (Packed){.data = page, .length = codecs->page_bytes};
    return (Packed){.data = codecs->output, .length = output_length};
}

Packed codec_pack_lz4(Codecs *codecs, const void *page, bool hurried)
{
    int length = LZ4_compress_fast_extState(codecs->lz4_encoder, page, codecs->output,
                                            (int)codecs->page_bytes, (int)codecs->output_bytes,
                                            hurried ? 2 : 1);

    return smaller_of(codecs, page, length);
}

static Packed zstd_result(const Codecs *codecs, const void *page, size_t length)
{
    return smaller_of(codecs, page, ZSTD_isError(length) ? 0 : length);
}

Packed codec_pack_with(Codecs *codecs, const ZSTD_CDict *encoder, const void *page)
{
    return zstd_result(codecs, page,
                       ZSTD_compress_usingCDict(codecs->zstd_encoder, codecs->output,
                                                codecs->output_bytes, page, codecs->page_bytes,
                                                encoder));
}

Packed codec_pack_zstd(Codecs *codecs, Dictionary *dictionary, int level, const void *page)
{
    if (dictionary->bytes && !dictionary->encoder)
        dictionary->encoder = dictionary_new_encoder(dictionary, level);
    if (dictionary->encoder)
        return codec_pack_with(codecs, dictionary->encoder, page);
    return zstd_result(codecs, page,
                       ZSTD_compressCCtx(codecs->zstd_encoder, codecs->output, codecs->output_bytes,
                                         page, codecs->page_bytes, level));
}

bool codec_unpack(Codecs *codecs, const Dictionary *dictionary, Codec codec, Packed packed,
                  void *page)
{
    size_t page_bytes = codecs->page_bytes;

    if (codec == CODEC_ZSTD) {
        /* Pages from before the dictionary name none. */
        Decoder *decoder =
            ZSTD_getDictID_fromFrame(packed.data, packed.length) ? dictionary->decoder : NULL;

        if (decoder)
            return decoder_unpack(decoder, codecs->zstd_decoder,
                                  codecs->zstd_encoder ? DECODE_IN_BATCH : DECODE_FOR_FAULT,
                                  packed.data, packed.length, page);
        return ZSTD_decompressDCtx(codecs->zstd_decoder, page, page_bytes, packed.data,
                                   packed.length) == page_bytes;
    }
    if (packed.length == page_bytes) {
        memcpy(page, packed.data, page_bytes);
        return true;
    }
    return LZ4_decompress_safe(packed.data, page, (int)packed.length, (int)page_bytes) ==
           (int)page_bytes;
}

bool codec_zstd_yields(Codecs *codecs, const Dictionary *dictionary, Packed packed,
                       const void *page, void *scratch)
{
    return codec_unpack(codecs, dictionary, CODEC_ZSTD, packed, scratch) &&
           memcmp(page, scratch, codecs->page_bytes) == 0;
}

static bool adopt(Dictionary *dictionary, const void *data, size_t length)
{
    Decoder *decoder = decoder_new(data, length);

    if (!decoder)
        return false;
    dictionary->bytes = decoder_dictionary(decoder);
    dictionary->decoder = decoder;
    /* The file takes RAM too. */
    counter_add(&dictionary->size_bytes, length + decoder_size_bytes(decoder));
    return true;
}

bool dictionary_load(Dictionary *dictionary, const char *dir, GError **error)
{
    if (!sealed_exists(dir, DICTIONARY_FILE))
        return true;
    g_autoptr(GBytes) bytes = sealed_read(dir, DICTIONARY_FILE, error);
    return bytes && (adopt(dictionary, g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes)) ||
                     fail_damaged(error, dir, DICTIONARY_FILE, "zstd does not accept it"));
}

void dictionary_train(Dictionary *dictionary, const char *dir, const void *pages, unsigned count,
                      size_t most_bytes)
{
    g_autofree size_t *sizes = g_new(size_t, count);
    g_autofree void *data = g_malloc(most_bytes);

    for (unsigned i = 0; i < count; i++)
        sizes[i] = frame_size_bytes();
    size_t length = ZDICT_trainFromBuffer(data, most_bytes, pages, sizes, count);
    if (ZDICT_isError(length) || sealed_write(dir, DICTIONARY_FILE, data, length) < 0)
        return;
    crash_point("store-dictionary-saved");
    adopt(dictionary, data, length);
}

ZSTD_CDict *dictionary_new_encoder(Dictionary *dictionary, int level)
{
    size_t length;
    const void *data = g_bytes_get_data(dictionary->bytes, &length);
    ZSTD_CDict *encoder = ZSTD_createCDict(data, length, level);

    counter_add(&dictionary->size_bytes, ZSTD_sizeof_CDict(encoder));
    return encoder;
}

void dictionary_free_encoder(Dictionary *dictionary, ZSTD_CDict *encoder)
{
    counter_subtract(&dictionary->size_bytes, ZSTD_sizeof_CDict(encoder));
    ZSTD_freeCDict(encoder);
}

void dictionary_rest(Dictionary *dictionary)
{
    dictionary_free_encoder(dictionary, g_steal_pointer(&dictionary->encoder));
}

void dictionary_clear(Dictionary *dictionary)
{
    dictionary_rest(dictionary);
    decoder_free(dictionary->decoder);
    dictionary->decoder = NULL;
    dictionary->size_bytes = 0;
    g_clear_pointer(&dictionary->bytes, g_bytes_unref);
}
