/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <string.h>

#include "util/frame.h"
#include "util/size.h"

#define WHOLE (8 * GIB)

static void test_reads_units(void)
{
    static const struct {
        const char *text;
        uint64_t bytes;
    } cases[] = {
        {"0", 0},
        {"1G", GIB},
        {"1GiB", GIB},
        {"1gib", GIB},
        {"1GB", 1000000000},
        {"1 gb", 1000000000},
        {" 512\u00a0M\t", 512 * MIB},
        {"1.5GiB", GIB + GIB / 2},
        {".5k", 512},
        {"0.3GB", 300000000},
        {"007MiB", 7 * MIB},
        {"4096B", 4096},
        {"12 bytes", 12},
        {"268435456", 256 * MIB},
        {"2T", 2048 * GIB},
        {"7.5E", 15 * (GIB * GIB / 2)},
        {"25%", 2 * GIB},
        {"12.5 %", GIB},
        {"100%", WHOLE},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        uint64_t bytes = 1;

        size_parse(cases[i].text, WHOLE, &bytes, &error);
        g_assert_no_error(error);
        g_assert_cmpuint(bytes, ==, cases[i].bytes);
    }
}

static void test_names_what_is_wrong(void)
{
    static const char *const cases[][2] = {
        {"", "not a size"},         {"-1G", "not a size"},
        {"GiB", "not a size"},      {"nan", "not a size"},
        {"1,5G", "comma"},          {"1,024MiB", "comma"},
        {"1X", "unknown unit"},     {"1e3", "unknown unit"},
        {"0x10", "unknown unit"},   {"1.2.3G", "unknown unit"},
        {"1 024M", "unknown unit"}, {"1GiBs", "unknown unit"},
        {"2048", "as in 2048MiB"},  {"0.5", "no unit"},
        {"8E", "too large"},        {"99999999999999999999", "too large"},
        {"101%", "0% to 100%"},     {"\033[2J", "'\\x1b[2J'"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        uint64_t bytes = 1;

        g_assert_false(size_parse(cases[i][0], WHOLE, &bytes, &error));
        g_assert_nonnull(strstr(error->message, cases[i][1]));
        g_assert_cmpuint(bytes, ==, 1);
    }
}

static void test_exact_text_reads_back(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);

    for (int i = 0; i < 5000; i++) {
        static const char *const units[] = {"B", "K", "kB", "M", "MB", "GiB", "GB", "T", "%"};
        g_autofree char *text =
            g_strdup_printf("%d.%d%s", g_rand_int_range(random, 0, 100),
                            i % 2 ? g_rand_int_range(random, 0, 999) : 0,
                            units[g_rand_int_range(random, 0, G_N_ELEMENTS(units))]);
        SizeSpec first, second;

        g_assert_true(size_spec_parse(text, &first, NULL));
        g_assert_true(size_spec_parse(size_spec_format(&first).text, &second, NULL));
        g_assert_cmpuint(first.bytes, ==, second.bytes);
        g_assert_cmpfloat(first.percent, ==, second.percent);
    }
    g_assert_cmpstr(size_spec_format(&(SizeSpec){.bytes = 1536 * MIB}).text, ==, "1536MiB");
    g_assert_cmpstr(size_spec_format(&(SizeSpec){.bytes = 2000000000}).text, ==, "2GB");
    g_assert_cmpstr(size_spec_format(&(SizeSpec){true, 100, 0}).text, ==, "100%");
}

static void test_rounds_for_people(void)
{
    g_assert_cmpstr(size_format(0).text, ==, "0 B");
    g_assert_cmpstr(size_format(1536 * MIB).text, ==, "1.5 GiB");
    g_assert_cmpstr(size_format(GIB - 1).text, ==, "1.0 GiB");
    g_assert_cmpstr(size_format_short(100 * MIB - 1).text, ==, "100M");
    g_assert_cmpstr(size_format_short(UINT64_MAX).text, ==, "16.0E");
    for (uint64_t bytes = 1; bytes < UINT64_MAX / 2; bytes += bytes / 50 + 1)
        g_assert_cmpuint(strlen(size_format_short(bytes).text), <=, 5);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/size/reads-units", test_reads_units);
    g_test_add_func("/size/names-what-is-wrong", test_names_what_is_wrong);
    g_test_add_func("/size/exact-text-reads-back", test_exact_text_reads_back);
    g_test_add_func("/size/rounds-for-people", test_rounds_for_people);
    return g_test_run();
}
