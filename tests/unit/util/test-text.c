/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <string.h>

#include "util/text.h"

static void assert_takes(char *text, const char *expected)
{
    g_assert_cmpstr(text, ==, expected);
    g_free(text);
}

static void test_disarms_terminal_codes(void)
{
    assert_takes(text_sanitize("büro-数据"), "büro-数据");
    assert_takes(text_sanitize("a\033]0;x\007\n"), "a\\x1b]0;x\\x07\\x0a");
    assert_takes(text_sanitize("\xc2\x9b\x9b\xe2\x80"), "\\u009b\\x9b\\xe2\\x80");
    assert_takes(text_sanitize("\xe2\x80\xa8"), "\\u2028");
}

static void test_any_bytes_fit_any_width(void)
{
    static const char *const pieces[] = {"a", "数", "\u0301", "\033", "\xff", "\xe2", " ", "😀"};
    g_autoptr(GRand) random = g_rand_new_with_seed(1);

    for (unsigned round = 0; round < 3000; round++) {
        g_autoptr(GString) text = g_string_new(NULL);

        for (int n = g_rand_int_range(random, 0, 12); n; n--)
            g_string_append(text, pieces[g_rand_int_range(random, 0, G_N_ELEMENTS(pieces))]);
        g_autofree char *fitted = text_fit(text->str, round % 20);
        g_assert_true(g_utf8_validate(fitted, -1, NULL));
        g_assert_cmpuint(text_width(fitted), ==, round % 20);
        assert_takes(text_sanitize(fitted), fitted);
    }
}

static void test_shortening_keeps_both_ends(void)
{
    assert_takes(text_fit("instance-0000002a", 11), "insta~0002a");
    assert_takes(text_fit("db", 4), "db  ");
}

static void test_suggests_only_near_words(void)
{
    const char *const words[] = {"budget", "connect", "min", "max", NULL};

    g_assert_cmpstr(text_nearest("bugdet", words), ==, "budget");
    g_assert_cmpstr(text_nearest("Connection", words), ==, "connect");
    g_assert_cmpstr(text_nearest("mim", words), ==, "min");
    g_assert_null(text_nearest("colour", words));
    g_assert_null(text_nearest("", words));
}

static void test_decodes_what_editors_save(void)
{
    static const char *const encodings[] = {"UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE",
                                            "UTF-32BE"};
    static const char *const texts[] = {"a=é\r\nb\rc\n", "\ufeffa=é\nb\nc\r\n"};

    for (size_t i = 0; i < 2 * G_N_ELEMENTS(encodings); i++) {
        size_t size;
        char *data = g_convert(texts[i % 2], -1, encodings[i / 2], "UTF-8", NULL, &size, NULL);
        g_autoptr(GBytes) bytes = g_bytes_new_take(data, size);

        assert_takes(text_decode(bytes, NULL), "a=é\nb\nc\n");
    }

    g_autoptr(GBytes) empty = g_bytes_new(NULL, 0);
    g_autoptr(GBytes) binary = g_bytes_new_static("\177ELF\2\0\1", 7);
    assert_takes(text_decode(empty, NULL), "");
    g_assert_null(text_decode(binary, NULL));
}

static void test_stops_reading_at_the_limit(void)
{
    g_autoptr(GError) error = NULL;

    g_assert_null(text_read_file("/dev/zero", 1024, &error));
    g_assert_nonnull(strstr(error->message, "/dev/zero is over the limit of 1.0 KiB"));
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/text/disarms-terminal-codes", test_disarms_terminal_codes);
    g_test_add_func("/text/any-bytes-fit-any-width", test_any_bytes_fit_any_width);
    g_test_add_func("/text/shortening-keeps-both-ends", test_shortening_keeps_both_ends);
    g_test_add_func("/text/suggests-only-near-words", test_suggests_only_near_words);
    g_test_add_func("/text/decodes-what-editors-save", test_decodes_what_editors_save);
    g_test_add_func("/text/stops-reading-at-the-limit", test_stops_reading_at_the_limit);
    return g_test_run();
}
