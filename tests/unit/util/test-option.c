/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <string.h>

#include "util/clock.h"
#include "util/frame.h"
#include "util/option.h"

typedef struct {
    uint64_t size_bytes;
    uint64_t wait_ns;
    double real;
    double share;
    char *text;
    unsigned count;
    unsigned choice;
    bool flag;
} Sample;

enum {
    FLAG,
    COUNT,
    REAL,
    SHARE,
    SIZE,
    WAIT,
    CHOICE,
    TEXT
};

static const char *const colours[] = {"red", "green", NULL};

static const OptionSpec table[] = {
    {"s", "flag", OPTION_BOOL, offsetof(Sample, flag), "true", 0, 0, NULL},
    {"s", "count", OPTION_UINT, offsetof(Sample, count), "3", 1, 19, NULL},
    {"s", "real", OPTION_DOUBLE, offsetof(Sample, real), "0.5", 0, 0, NULL},
    {"s", "share", OPTION_FRACTION, offsetof(Sample, share), "50%", 0.1, 1, NULL},
    {"s", "size", OPTION_SIZE, offsetof(Sample, size_bytes), "4MiB", 1 << 20, 1 << 30, NULL},
    {"s", "wait", OPTION_DURATION, offsetof(Sample, wait_ns), "3s", 0, 3.6e12, NULL},
    {"s", "choice", OPTION_CHOICE, offsetof(Sample, choice), "green", 0, 0, colours},
    {"s", "text", OPTION_STRING, offsetof(Sample, text), "word", 0, 0, NULL},
    {0},
};

static void assert_defaults(const Sample *sample)
{
    g_assert_true(sample->flag);
    g_assert_cmpuint(sample->count, ==, 3);
    g_assert_cmpfloat(sample->real, ==, 0.5);
    g_assert_cmpfloat(sample->share, ==, 0.5);
    g_assert_cmpuint(sample->size_bytes, ==, 4 * MIB);
    g_assert_cmpuint(sample->wait_ns, ==, 3 * NS_PER_SECOND);
    g_assert_cmpuint(sample->choice, ==, 1);
    g_assert_cmpstr(sample->text, ==, "word");
}

static void test_reads_each_type(void)
{
    static const char *const texts[] = {"OFF", " 19", "-2.25", "10 %", "1g", "1.5 Min", "Red", " "};
    Sample sample;

    memset(&sample, 0xff, sizeof(sample));
    options_init(table, &sample);
    assert_defaults(&sample);
    for (size_t i = 0; i < G_N_ELEMENTS(texts); i++)
        g_assert_true(option_set(&table[i], &sample, texts[i], NULL));
    g_assert_false(sample.flag);
    g_assert_cmpuint(sample.count, ==, 19);
    g_assert_cmpfloat(sample.real, ==, -2.25);
    g_assert_cmpfloat(sample.share, ==, 0.1);
    g_assert_cmpuint(sample.size_bytes, ==, GIB);
    g_assert_cmpuint(sample.wait_ns, ==, 90 * NS_PER_SECOND);
    g_assert_cmpuint(sample.choice, ==, 0);
    g_assert_null(sample.text);
}

static void test_bad_value_changes_nothing(void)
{
    static const struct {
        int option;
        const char *text;
        const char *fix;
    } cases[] = {
        {FLAG, "maybe", "true or false"},
        {COUNT, "-1", "whole number"},
        {COUNT, "20", "1 to 19"},
        {COUNT, "4294967297", "whole number"},
        {REAL, "nan", "0.25"},
        {REAL, "1,5", "0.25"},
        {SHARE, "0.5", "percentage"},
        {SHARE, "5%", "10% to 100%"},
        {SIZE, "2G", "1.0 MiB to 1.0 GiB"},
        {WAIT, "3", "200ms"},
        {WAIT, "-1s", "200ms"},
        {WAIT, "2h", "0s to 3600s"},
        {WAIT, "9999999d", "200ms"},
        {CHOICE, "blue", "red, green"},
    };
    Sample sample;

    options_init(table, &sample);
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;

        g_assert_false(option_set(&table[cases[i].option], &sample, cases[i].text, &error));
        g_assert_nonnull(strstr(error->message, cases[i].fix));
    }
    assert_defaults(&sample);
    options_clear(table, &sample);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/option/reads-each-type", test_reads_each_type);
    g_test_add_func("/option/bad-value-changes-nothing", test_bad_value_changes_nothing);
    return g_test_run();
}
