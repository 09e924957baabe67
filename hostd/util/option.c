/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/option.h"

#include <limits.h>
#include <string.h>

#include "util/clock.h"
#include "util/error.h"
#include "util/size.h"
#include "util/text.h"

/* The member in use is the one that the option's type names. */
typedef union {
    bool flag;
    unsigned count; /* a choice too: an enum is an int */
    double real;
    uint64_t wide;
} Value;

static bool refuse(const char *text, const char *expected, GError **error)
{
    g_autofree char *quoted = text_quote(text);

    return fail(error, VMTIER_ERROR_INVALID, "%s is not %s", quoted, expected);
}

/* Reads a decimal number, and returns what follows it; NULL if there is no number. */
static char *split_number(const char *text, double *number)
{
    size_t sign = *text == '-';
    size_t length = sign + strspn(text + sign, "0123456789.");
    g_autofree char *digits = g_strndup(text, length);
    char *end;

    *number = g_ascii_strtod(digits, &end);
    return length && !*end && length < 64 ? text_trim(text + length) : NULL;
}

static int find_word(const char *text, const char *const *words)
{
    for (int i = 0; words[i]; i++) {
        if (!g_ascii_strcasecmp(text, words[i]))
            return i;
    }
    return -1;
}

static bool parse_bool(const char *text, bool *flag, GError **error)
{
    static const char *const words[] = {"false", "true", "no", "yes", "off", "on", "0", "1", NULL};
    int position = find_word(text, words);

    *flag = position % 2 == 1;
    return position >= 0 || refuse(text, "a switch; write true or false", error);
}

static bool parse_uint(const char *text, unsigned *count, GError **error)
{
    guint64 number;

    if (!g_ascii_string_to_unsigned(text, 10, 0, UINT_MAX, &number, NULL))
        return refuse(text, "a whole number; write digits alone, up to 4294967295", error);
    *count = (unsigned)number;
    return true;
}

static bool parse_double(const char *text, double *real, GError **error)
{
    g_autofree char *rest = split_number(text, real);

    return (rest && !*rest) || refuse(text, "a number; write one like 3 or 0.25", error);
}

static bool parse_fraction(const char *text, double *real, GError **error)
{
    g_autofree char *unit = split_number(text, real);

    if (!unit || *real < 0 || *real > 100 || !(g_str_equal(unit, "%") || (!*unit && *real == 0)))
        return refuse(text, "a percentage; write one from 0% to 100%, like 2.5%", error);
    *real /= 100;
    return true;
}

static bool parse_duration(const char *text, uint64_t *ns, GError **error)
{
    static const struct {
        const char *names[6];
        uint64_t ns;
    } units[] = {
        {{"ns"}, 1},
        {{"us", "µs"}, NS_PER_US},
        {{"ms", "msec"}, NS_PER_MS},
        {{"s", "sec", "second", "seconds"}, NS_PER_SECOND},
        {{"m", "min", "minute", "minutes"}, 60 * NS_PER_SECOND},
        {{"h", "hour", "hours"}, 3600 * NS_PER_SECOND},
        {{"d", "day", "days"}, 86400 * NS_PER_SECOND},
    };
    double number;
    g_autofree char *unit = split_number(text, &number);

    for (size_t i = 0; unit && number >= 0 && i < G_N_ELEMENTS(units); i++) {
        double scaled = number * (double)units[i].ns + 0.5;
        bool matches = *unit ? find_word(unit, units[i].names) >= 0 : number == 0;

        if (matches && scaled < (double)INT64_MAX) {
            *ns = (uint64_t)scaled;
            return true;
        }
    }
    return refuse(text, "a duration; write one like 200ms, 3s, 5min or 1h", error);
}

static bool parse_choice(const char *text, const char *const *choices, unsigned *chosen,
                         GError **error)
{
    int position = find_word(text, choices);

    if (position < 0) {
        g_autofree char *list = g_strjoinv(", ", (char **)choices);
        g_autofree char *expected = g_strconcat("a choice here; write one of: ", list, NULL);
        return refuse(text, expected, error);
    }
    *chosen = (unsigned)position;
    return true;
}

static bool parse_value(const OptionSpec *spec, const char *text, Value *value, GError **error)
{
    switch (spec->type) {
    case OPTION_BOOL:
        return parse_bool(text, &value->flag, error);
    case OPTION_UINT:
        return parse_uint(text, &value->count, error);
    case OPTION_DOUBLE:
        return parse_double(text, &value->real, error);
    case OPTION_FRACTION:
        return parse_fraction(text, &value->real, error);
    case OPTION_SIZE:
        return size_parse(text, size_of_host_ram(), &value->wide, error);
    case OPTION_DURATION:
        return parse_duration(text, &value->wide, error);
    default:
        return parse_choice(text, spec->choices, &value->count, error);
    }
}

static char *format_limit(OptionType type, double limit)
{
    switch (type) {
    case OPTION_FRACTION:
        return g_strdup_printf("%g%%", limit * 100);
    case OPTION_SIZE:
        return g_strdup(size_format((uint64_t)MIN(limit, (double)INT64_MAX)).text);
    case OPTION_DURATION:
        return g_strdup_printf("%.10gs", limit / (double)NS_PER_SECOND);
    default:
        return g_strdup_printf("%.10g", limit);
    }
}

static bool check_range(const OptionSpec *spec, const char *text, double number, GError **error)
{
    if ((spec->min == 0 && spec->max == 0) || (number >= spec->min && number <= spec->max))
        return true;

    g_autofree char *min = format_limit(spec->type, spec->min);
    g_autofree char *max = format_limit(spec->type, spec->max);
    g_autofree char *expected = g_strdup_printf("in range; use %s to %s", min, max);
    return refuse(text, expected, error);
}

bool option_set(const OptionSpec *spec, void *options, const char *text, GError **error)
{
    void *field = (char *)options + spec->offset;
    g_autofree char *trimmed = text_trim(text);
    Value value = {.wide = 0};

    if (spec->type == OPTION_STRING) {
        g_free(*(char **)field);
        *(char **)field = *trimmed ? g_steal_pointer(&trimmed) : NULL;
        return true;
    }
    if (!parse_value(spec, trimmed, &value, error))
        return false;

    if (spec->type == OPTION_BOOL) {
        *(bool *)field = value.flag;
    } else if (spec->type == OPTION_UINT || spec->type == OPTION_CHOICE) {
        if (!check_range(spec, trimmed, value.count, error))
            return false;
        *(unsigned *)field = value.count;
    } else if (spec->type == OPTION_DOUBLE || spec->type == OPTION_FRACTION) {
        if (!check_range(spec, trimmed, value.real, error))
            return false;
        *(double *)field = value.real;
    } else {
        if (!check_range(spec, trimmed, (double)value.wide, error))
            return false;
        *(uint64_t *)field = value.wide;
    }
    return true;
}

void options_init(const OptionSpec *table, void *options)
{
    for (const OptionSpec *spec = table; spec->key; spec++) {
        g_autoptr(GError) error = NULL;

        if (spec->type == OPTION_STRING)
            G_STRUCT_MEMBER(char *, options, spec->offset) = NULL;
        if (!option_set(spec, options, spec->default_text ? spec->default_text : "", &error))
            g_error("the default of [%s] %s: %s", spec->section, spec->key, error->message);
    }
}

void options_clear(const OptionSpec *table, void *options)
{
    for (const OptionSpec *spec = table; spec->key; spec++) {
        if (spec->type == OPTION_STRING)
            g_clear_pointer(&G_STRUCT_MEMBER(char *, options, spec->offset), g_free);
    }
}
