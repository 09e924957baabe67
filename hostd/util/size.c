/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/size.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "util/error.h"
#include "util/frame.h"
#include "util/text.h"

#define DIGITS "0123456789"
/* Sizes travel as JSON integers, which are signed. */
#define MAX_BYTES ((uint64_t)INT64_MAX)

static const char unit_letters[] = "KMGTPE";

uint64_t size_unit_bytes(const char *unit)
{
    if (!g_ascii_strcasecmp(unit, "b") || !g_ascii_strcasecmp(unit, "byte") ||
        !g_ascii_strcasecmp(unit, "bytes"))
        return 1;

    const char *letter = *unit ? strchr(unit_letters, g_ascii_toupper(*unit)) : NULL;
    if (!letter)
        return 0;

    uint64_t base;
    if (!unit[1] || !g_ascii_strcasecmp(unit + 1, "ib"))
        base = 1024;
    else if (!g_ascii_strcasecmp(unit + 1, "b"))
        base = 1000;
    else
        return 0;

    uint64_t bytes = base;
    for (const char *smaller = unit_letters; smaller < letter; smaller++)
        bytes *= base;
    return bytes;
}

/* The length of the decimal number that text starts with. */
static size_t number_length(const char *text)
{
    size_t whole = strspn(text, DIGITS);
    size_t fraction = text[whole] == '.' ? strspn(text + whole + 1, DIGITS) : 0;

    return fraction ? whole + 1 + fraction : whole;
}

/* Multiplies in integers, so that "0.3GB" is exact. Returns false on overflow. */
static bool scale(const char *number, uint64_t unit_bytes, uint64_t *bytes)
{
    size_t point = strspn(number, DIGITS);
    uint64_t whole = 0, fraction_bytes = 0;

    for (size_t i = 0; i < point; i++) {
        if (!g_uint64_checked_mul(&whole, whole, 10) ||
            !g_uint64_checked_add(&whole, whole, (uint64_t)(number[i] - '0')))
            return false;
    }
    for (size_t i = strlen(number) - 1; i > point; i--)
        fraction_bytes = (fraction_bytes + (uint64_t)(number[i] - '0') * unit_bytes) / 10;
    return g_uint64_checked_mul(bytes, whole, unit_bytes) &&
           g_uint64_checked_add(bytes, *bytes, fraction_bytes) && *bytes <= MAX_BYTES;
}

static bool parse_bytes(const char *number, const char *unit, const char *quoted, uint64_t *bytes,
                        GError **error)
{
    uint64_t unit_bytes = *unit ? size_unit_bytes(unit) : 1;

    if (*unit == ',')
        return fail(error, VMTIER_ERROR_INVALID,
                    "%s has a comma; write a decimal point and no separators, as in 1.5GiB",
                    quoted);
    if (!unit_bytes)
        return fail(error, VMTIER_ERROR_INVALID,
                    "%s has an unknown unit; use KiB, MiB, GiB or TiB (or K, M, G, T), "
                    "KB, MB, GB or TB, or %%",
                    quoted);
    if (!scale(number, unit_bytes, bytes))
        return fail(error, VMTIER_ERROR_INVALID, "%s is too large; sizes are below 8 EiB", quoted);
    if (!*unit && (strchr(number, '.') || (*bytes > 0 && *bytes < MIB)))
        return fail(error, VMTIER_ERROR_INVALID, "%s has no unit; add one, as in %.20sMiB", quoted,
                    number);
    return true;
}

bool size_spec_parse(const char *text, SizeSpec *spec, GError **error)
{
    g_autofree char *trimmed = text_trim(text);
    g_autofree char *quoted = text_quote(trimmed);
    size_t length = number_length(trimmed);

    if (!length)
        return fail(error, VMTIER_ERROR_INVALID,
                    "%s is not a size; write one like 512MiB, 1.5GiB or 25%%", quoted);

    g_autofree char *number = g_strndup(trimmed, length);
    g_autofree char *unit = text_trim(trimmed + length);
    SizeSpec parsed = {.is_percent = g_str_equal(unit, "%")};

    if (parsed.is_percent) {
        parsed.percent = g_ascii_strtod(number, NULL);
        if (parsed.percent > 100)
            return fail(error, VMTIER_ERROR_INVALID, "%s is more than the whole; use 0%% to 100%%",
                        quoted);
        /* To the precision that size_spec_format() writes. */
        parsed.percent = (double)(uint64_t)(parsed.percent * 1e9 + 0.5) / 1e9;
    } else if (!parse_bytes(number, unit, quoted, &parsed.bytes, error)) {
        return false;
    }
    *spec = parsed;
    return true;
}

uint64_t size_spec_resolve(const SizeSpec *spec, uint64_t whole_bytes)
{
    if (!spec->is_percent)
        return spec->bytes;
    return (uint64_t)((long double)whole_bytes * spec->percent / 100);
}

static SizeText format_percent(double percent)
{
    SizeText out;
    size_t end = strlen(g_ascii_formatd(out.text, sizeof(out.text), "%.9f", percent));

    while (out.text[end - 1] == '0')
        end--;
    if (out.text[end - 1] == '.')
        end--;
    g_strlcpy(out.text + end, "%", sizeof(out.text) - end);
    return out;
}

SizeText size_spec_format(const SizeSpec *spec)
{
    if (spec->is_percent)
        return format_percent(spec->percent);

    SizeText out;
    uint64_t base =
        spec->bytes % KIB == 0 && (spec->bytes % MIB == 0 || spec->bytes % 1000000) ? 1024 : 1000;
    uint64_t count = spec->bytes;
    unsigned power = 0;

    for (; count && count % base == 0; count /= base)
        power++;
    if (power)
        snprintf(out.text, sizeof(out.text), "%" PRIu64 "%c%s", count, unit_letters[power - 1],
                 base == 1024 ? "iB" : "B");
    else
        snprintf(out.text, sizeof(out.text), "%" PRIu64 "%s", count, count ? "B" : "");
    return out;
}

bool size_parse(const char *text, uint64_t whole_bytes, uint64_t *bytes, GError **error)
{
    SizeSpec spec = {0};

    if (!size_spec_parse(text, &spec, error))
        return false;
    *bytes = size_spec_resolve(&spec, whole_bytes);
    return true;
}

/* Writes at most four characters, and returns the letter of their unit: NUL for bytes. */
static char round_to_unit(uint64_t bytes, char *number, int size)
{
    double value = (double)bytes;
    unsigned power = 0;

    while (value >= 1023.5) {
        value /= 1024;
        power++;
    }
    g_ascii_formatd(number, size, power && value < 99.95 ? "%.1f" : "%.0f", value);
    if (!power)
        return '\0';
    return unit_letters[power - 1];
}

SizeText size_format(uint64_t bytes)
{
    char number[8];
    char letter = round_to_unit(bytes, number, sizeof(number));
    SizeText out;

    if (letter)
        snprintf(out.text, sizeof(out.text), "%s %ciB", number, letter);
    else
        snprintf(out.text, sizeof(out.text), "%s B", number);
    return out;
}

SizeText size_format_short(uint64_t bytes)
{
    char number[8];
    char letter[] = {round_to_unit(bytes, number, sizeof(number)), '\0'};
    SizeText out;

    snprintf(out.text, sizeof(out.text), "%s%s", number, letter);
    return out;
}

uint64_t size_of_host_ram(void)
{
    return frames_to_bytes((uint64_t)sysconf(_SC_PHYS_PAGES));
}
