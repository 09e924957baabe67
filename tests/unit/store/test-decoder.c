/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Pages that were packed with a dictionary come back whole, whoever has the desk. */
#include <zdict.h>

#include "rig.h"

#define PAGES            256U
#define DICTIONARY_BYTES (32 * KIB)
#define THREADS          4U
#define TURNS            40U

static Decoder *decoder;
static char *pages;
static GBytes *packed[PAGES];

static char *page_at(unsigned number)
{
    return pages + frames_to_bytes(number);
}

static void pack_pages(void)
{
    size_t page_bytes = frame_size_bytes(), sizes[PAGES];
    g_autofree void *dictionary = g_malloc(DICTIONARY_BYTES);
    g_autofree void *output = g_malloc(2 * page_bytes);
    ZSTD_CCtx *context = ZSTD_createCCtx();

    pages = g_malloc(frames_to_bytes(PAGES));
    for (unsigned i = 0; i < PAGES; i++) {
        page_make(page_at(i), PAGE_TEXT, i + 1);
        sizes[i] = page_bytes;
    }

    size_t length = ZDICT_trainFromBuffer(dictionary, DICTIONARY_BYTES, pages, sizes, PAGES);

    g_assert_false(ZDICT_isError(length));
    for (unsigned i = 0; i < PAGES; i++)
        packed[i] =
            g_bytes_new(output, ZSTD_compress_usingDict(context, output, 2 * page_bytes, page_at(i),
                                                        page_bytes, dictionary, length, 3));
    decoder = decoder_new(dictionary, length);
    ZSTD_freeCCtx(context);
}

static void *unpack_all(void *data)
{
    unsigned thread = GPOINTER_TO_UINT(data);
    g_autofree void *page = g_malloc(frame_size_bytes());
    ZSTD_DCtx *context = ZSTD_createDCtx();

    for (unsigned i = 0; i < TURNS * PAGES; i++) {
        unsigned number = (i + 31 * thread) % PAGES;
        size_t length;
        const void *bytes = g_bytes_get_data(packed[number], &length);

        g_assert_true(
            decoder_unpack(decoder, context, thread % DECODE_MANNERS, bytes, length, page));
        g_assert_cmpmem(page, frame_size_bytes(), page_at(number), frame_size_bytes());
    }
    ZSTD_freeDCtx(context);
    return NULL;
}

static void test_threads_get_their_own_pages(void)
{
    GThread *threads[THREADS];

    for (unsigned i = 0; i < THREADS; i++)
        threads[i] = g_thread_new("unpacker", unpack_all, GUINT_TO_POINTER(i));
    for (unsigned i = 0; i < THREADS; i++)
        g_thread_join(threads[i]);
}

/* The desk still holds the page before. */
static void test_a_part_of_a_page_is_refused(void)
{
    g_autofree void *page = g_malloc(frame_size_bytes());
    ZSTD_DCtx *context = ZSTD_createDCtx();
    size_t length;
    const void *bytes = g_bytes_get_data(packed[0], &length);

    for (DecodeManner manner = 0; manner < DECODE_MANNERS; manner++) {
        g_assert_true(decoder_unpack(decoder, context, manner, bytes, length, page));
        g_assert_false(decoder_unpack(decoder, context, manner, bytes, length - 1, page));
        g_assert_false(decoder_unpack(decoder, context, manner, bytes, 0, page));
    }
    ZSTD_freeDCtx(context);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    pack_pages();
    g_test_add_func("/store/decoder/threads-get-their-own-pages", test_threads_get_their_own_pages);
    g_test_add_func("/store/decoder/a-part-of-a-page-is-refused", test_a_part_of_a_page_is_refused);
    return g_test_run();
}
