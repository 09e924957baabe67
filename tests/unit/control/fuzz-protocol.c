/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Fuzzes the control parser: seeded mutations by default, or with -DLIBFUZZER under libFuzzer. */
#include <string.h>

#include "control/protocol.h"

/* Whatever is accepted is a whole request, and survives being written and read again. */
static bool check_input(const char *data, size_t size)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(JsonObject) request = control_parse_request(data, size, &error);

    g_assert_true(!request != !error);
    if (!request)
        return false;

    g_autoptr(JsonObject) echo = control_message_new();
    g_assert_nonnull(member_object(request, "arguments"));
    member_set_string(echo, "command", member_string(request, "command"));
    g_autofree char *text = control_format(echo, false);
    g_autoptr(JsonObject) again = control_parse_request(text, strlen(text), &error);
    g_assert_no_error(error);
    g_assert_cmpstr(member_string(again, "command"), ==, member_string(request, "command"));
    return true;
}

#ifdef LIBFUZZER

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_log_set_always_fatal(G_LOG_LEVEL_CRITICAL | G_LOG_LEVEL_WARNING);
    check_input((const char *)data, MIN(size, CONTROL_MAX_REQUEST_BYTES));
    return 0;
}

#else

static void mutate(GString *text, GRand *random)
{
    static const char *const pieces[] = {
        "{",  "}",    "[",     "]",       "\"",      "\\",      ":",       ",",    "'",  "/*",
        "-",  "1e99", "null",  "\\ud83d", "\\ude00", "\\u0000", "\\u001f", "\\u",  "é",  "\"\"",
        "0.", "[[[[", "\"a\"", "true",    "{}",      " ",       "\\n",     "\x7f", "e5", "--"};
    int at = g_rand_int_range(random, 0, (int)text->len + 1);
    int kind = g_rand_int_range(random, 0, 4);
    int span = g_rand_int_range(random, 0, 6);

    if (kind == 0)
        g_string_erase(text, at, MIN(span, (int)text->len - at));
    else if (kind == 1)
        g_string_insert_c(text, at, (char)g_rand_int(random));
    else
        g_string_insert(text, at, pieces[g_rand_int_range(random, 0, G_N_ELEMENTS(pieces))]);
}

static void test_mutated_requests(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    unsigned accepted = 0;

    for (int round = 0; round < 50000; round++) {
        g_autoptr(GString) text =
            g_string_new("{\"version\":1,\"command\":\"set\\u00e9\",\"arguments\":"
                         "{\"vm\":\"a\\\"b\",\"list\":[1,-2.5e3,null,{}],\"prepare\":true}}");

        for (int n = g_rand_int_range(random, 1, 5); n; n--)
            mutate(text, random);
        accepted += check_input(text->str, text->len);
    }
    g_assert_cmpuint(accepted, >, 1000);
}

static void test_deep_nesting(void)
{
    g_autofree char *brackets = g_strnfill(1000000, '[');
    static const char *const openings[] = {"{\"a\":", "{'\"':", "{/*\"*/\"a\":"};

    for (size_t i = 0; i < G_N_ELEMENTS(openings); i++) {
        g_autofree char *text = g_strconcat(openings[i], brackets, "\"}", NULL);

        g_assert_false(check_input(text, strlen(text)));
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/control/parser/survives-mutated-requests", test_mutated_requests);
    g_test_add_func("/control/parser/refuses-deep-nesting", test_deep_nesting);
    return g_test_run();
}

#endif
