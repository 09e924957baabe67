/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "config/keyfile.h"

#include <string.h>

#include "util/error.h"
#include "util/text.h"

static bool is_comment_or_empty(const char *text)
{
    g_autofree char *trimmed = text_trim(text);

    return !*trimmed || *trimmed == '#' || *trimmed == ';';
}

static char *trim_part(const char *start, const char *end)
{
    g_autofree char *part = g_strndup(start, (size_t)(end - start));

    return text_trim(part);
}

static char *normalize_word(const char *start, const char *end)
{
    g_autofree char *word = trim_part(start, end);

    return g_strdelimit(g_ascii_strdown(word, -1), "_ ", '-');
}

/* A comment starts after a space, so that a path or a URI can hold its character. */
static char *without_comment(const char *text)
{
    const char *at = text;

    while (*at && !((*at == '#' || *at == ';') && at > text &&
                    (g_ascii_isspace(at[-1]) || at[-1] == '\xa0')))
        at++;
    return trim_part(text, at);
}

static char *parse_value(const char *text, GError **error)
{
    static const char *const quotes[][2] = {{"\"", "\""}, {"'", "'"}, {"“", "”"}, {"‘", "’"}};
    g_autofree char *trimmed = text_trim(text);

    for (size_t i = 0; i < G_N_ELEMENTS(quotes); i++) {
        if (!g_str_has_prefix(trimmed, quotes[i][0]))
            continue;
        const char *start = trimmed + strlen(quotes[i][0]);
        const char *end = strstr(start, quotes[i][1]);
        if (end && is_comment_or_empty(end + strlen(quotes[i][1])))
            return trim_part(start, end);
        fail(error, VMTIER_ERROR_INVALID, "%s; put the whole value in one pair of quotes, or none",
             end ? "text follows the closing quote" : "the closing quote is missing");
        return NULL;
    }
    return without_comment(text);
}

static bool parse_heading(const char *text, KeyLine *line, GError **error)
{
    const char *end = strchr(text, ']');

    if (!end || !is_comment_or_empty(end + 1))
        return fail(error, VMTIER_ERROR_INVALID,
                    "a section's heading stands alone on its line, as in [daemon]");

    g_autofree char *inside = trim_part(text + 1, end);
    const char *space = inside + strcspn(inside, " \t");
    line->section = normalize_word(inside, space);
    if (*space)
        line->name = parse_value(space, error);
    return !*space || line->name;
}

static bool parse_setting(const char *text, KeyLine *line, GError **error)
{
    const char *equals = strchr(text, '=');

    if (!equals || equals == text) {
        g_autofree char *quoted = text_quote(text);
        return fail(error, VMTIER_ERROR_INVALID,
                    "%s is not a setting; write KEY = VALUE, or start a comment with #", quoted);
    }
    line->key = normalize_word(text, equals);
    line->value = parse_value(equals + 1, error);
    if (line->value && !g_utf8_validate(line->value, -1, NULL))
        return fail(error, VMTIER_ERROR_INVALID,
                    "the value is not valid UTF-8; save the file as UTF-8");
    return line->value;
}

bool key_line_parse(const char *text, KeyLine *line, GError **error)
{
    g_autofree char *trimmed = text_trim(text);

    *line = (KeyLine){0};
    if (is_comment_or_empty(trimmed))
        return true;
    return *trimmed == '[' ? parse_heading(trimmed, line, error)
                           : parse_setting(trimmed, line, error);
}

void key_line_clear(KeyLine *line)
{
    g_free(line->section);
    g_free(line->name);
    g_free(line->key);
    g_free(line->value);
}
