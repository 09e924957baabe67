/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/text.h"

#include <fcntl.h>
#include <string.h>

#include "util/error.h"
#include "util/fd.h"
#include "util/size.h"

#define QUOTE_COLUMNS    60
#define MAX_WORD_LENGTH  64
#define ZERO_WIDTH_SPACE 0x200b
#define BYTE_ORDER_MARK  0xfeff

static bool is_harmless(gunichar c)
{
    GUnicodeType type = g_unichar_type(c);

    return type != G_UNICODE_CONTROL && type != G_UNICODE_FORMAT &&
           type != G_UNICODE_LINE_SEPARATOR && type != G_UNICODE_PARAGRAPH_SEPARATOR;
}

/* Reads one character and steps past it. An invalid byte is one character, above Unicode's. */
static gunichar next_char(const char **text)
{
    gunichar c = g_utf8_get_char_validated(*text, -1);

    *text = g_unichar_validate(c) ? g_utf8_next_char(*text) : *text + 1;
    return c;
}

char *text_sanitize(const char *text)
{
    GString *safe = g_string_new(NULL);

    while (*text) {
        unsigned char first_byte = (unsigned char)*text;
        gunichar c = next_char(&text);

        if (g_unichar_validate(c) && is_harmless(c))
            g_string_append_unichar(safe, c);
        else if (g_unichar_validate(c) && c >= 0x80)
            g_string_append_printf(safe, "\\u%04x", c);
        else
            g_string_append_printf(safe, "\\x%02x", first_byte);
    }
    return g_string_free(safe, FALSE);
}

static unsigned char_width(const char *text)
{
    gunichar c = g_utf8_get_char(text);

    if (g_unichar_iszerowidth(c))
        return 0;
    return g_unichar_iswide(c) ? 2 : 1;
}

unsigned text_width(const char *text)
{
    unsigned width = 0;

    for (; *text; text = g_utf8_next_char(text))
        width += char_width(text);
    return width;
}

/* Names in a fleet differ at their ends, so the middle goes. */
static GString *sanitize_and_shorten(const char *text, unsigned columns)
{
    g_autofree char *safe = text_sanitize(text);
    unsigned rest = text_width(safe), kept = 0;

    if (rest <= columns)
        return g_string_new(safe);
    if (!columns)
        return g_string_new(NULL);

    const char *at = safe;
    for (; kept + char_width(at) <= columns / 2 && kept + char_width(at) < columns;
         at = g_utf8_next_char(at))
        kept += char_width(at);
    GString *shortened = g_string_new_len(safe, at - safe);
    for (rest -= kept; kept + 1 + rest > columns; at = g_utf8_next_char(at))
        rest -= char_width(at);
    g_string_append_printf(shortened, "~%s", at);
    return shortened;
}

char *text_quote(const char *text)
{
    g_autoptr(GString) shortened = sanitize_and_shorten(text, QUOTE_COLUMNS);

    return g_strdup_printf("'%s'", shortened->str);
}

char *text_fit(const char *text, unsigned columns)
{
    GString *fitted = sanitize_and_shorten(text, columns);

    for (unsigned width = text_width(fitted->str); width < columns; width++)
        g_string_append_c(fitted, ' ');
    return g_string_free(fitted, FALSE);
}

char *text_trim(const char *text)
{
    const char *start = NULL, *end = NULL;

    while (*text) {
        const char *at = text;
        gunichar c = next_char(&text);

        if (g_unichar_validate(c) &&
            (g_unichar_isspace(c) || c == ZERO_WIDTH_SPACE || c == BYTE_ORDER_MARK))
            continue;
        start = start ? start : at;
        end = text;
    }
    return start ? g_strndup(start, (size_t)(end - start)) : g_strdup("");
}

/* Insertions, deletions, changes and swaps of neighbours, ignoring case. */
static unsigned edit_distance(const char *text, const char *word)
{
    g_autofree char *a = g_ascii_strdown(text, MAX_WORD_LENGTH);
    g_autofree char *b = g_ascii_strdown(word, MAX_WORD_LENGTH);
    unsigned rows = (unsigned)strlen(a), columns = (unsigned)strlen(b);
    unsigned cost[MAX_WORD_LENGTH + 1][MAX_WORD_LENGTH + 1] = {0};

    for (unsigned i = 0; i <= rows; i++) {
        for (unsigned j = 0; j <= columns; j++) {
            if (!i || !j) {
                cost[i][j] = i + j;
                continue;
            }
            unsigned best = MIN(cost[i - 1][j], cost[i][j - 1]) + 1;
            best = MIN(best, cost[i - 1][j - 1] + (a[i - 1] != b[j - 1]));
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                best = MIN(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = best;
        }
    }
    return cost[rows][columns];
}

const char *text_nearest(const char *text, const char *const *words)
{
    const char *nearest = NULL;
    size_t limit = strlen(text) / 3 + 2;

    for (; *words; words++) {
        unsigned distance = edit_distance(text, *words);

        if (distance < limit && distance < strlen(*words)) {
            nearest = *words;
            limit = distance;
        }
    }
    return nearest;
}

GBytes *text_read_file(const char *path, size_t limit_bytes, GError **error)
{
    auto_fd fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    g_autoptr(GByteArray) content = g_byte_array_new();

    while (fd >= 0 && content->len <= limit_bytes) {
        guint8 chunk[16384];
        ssize_t length = read(fd, chunk, sizeof(chunk));

        if (length == 0)
            return g_byte_array_free_to_bytes(g_steal_pointer(&content));
        if (length > 0)
            g_byte_array_append(content, chunk, (guint)length);
        else if (errno != EINTR)
            fd_clear(&fd);
    }
    if (fd < 0)
        fail_errno(error, "cannot read %s", path);
    else
        fail(error, VMTIER_ERROR_INVALID, "%s is over the limit of %s; is it the right file?", path,
             size_format(limit_bytes).text);
    return NULL;
}

/* By the byte-order mark, or by the zero bytes of a first character that is ASCII. */
static const char *wide_encoding(const char *data, size_t size)
{
    if (size >= 4 && !data[2] && !data[3] && data[0] && (!data[1] || data[1] == '\xfe'))
        return "UTF-32LE";
    if (size >= 4 && !data[0] && !data[1] && data[3])
        return "UTF-32BE";
    if (size >= 2 && (!memcmp(data, "\xff\xfe", 2) || (data[0] && !data[1])))
        return "UTF-16LE";
    if (size >= 2 && (!memcmp(data, "\xfe\xff", 2) || (!data[0] && data[1])))
        return "UTF-16BE";
    return NULL;
}

static char *with_unix_line_ends(const char *data, size_t size)
{
    GString *text = g_string_sized_new(size);

    for (size_t i = 0; i < size; i++) {
        if (data[i] != '\r')
            g_string_append_c(text, data[i]);
        else if (i + 1 == size || data[i + 1] != '\n')
            g_string_append_c(text, '\n');
    }
    return g_string_free(text, FALSE);
}

char *text_decode(GBytes *bytes, GError **error)
{
    size_t size;
    const char *data = g_bytes_get_data(bytes, &size);
    const char *encoding = wide_encoding(data, size);
    g_autofree char *converted = NULL;

    if (encoding) {
        data = converted = g_convert(data, (gssize)size, "UTF-8", encoding, NULL, &size, NULL);
        if (!converted) {
            fail(error, VMTIER_ERROR_INVALID, "it starts as %s but is not; save it as UTF-8",
                 encoding);
            return NULL;
        }
    }
    if (size && memchr(data, '\0', size)) {
        fail(error, VMTIER_ERROR_INVALID, "it is not text; is it the right file?");
        return NULL;
    }

    bool has_mark = size >= 3 && !memcmp(data, "\xef\xbb\xbf", 3);
    return has_mark ? with_unix_line_ends(data + 3, size - 3) : with_unix_line_ends(data, size);
}
