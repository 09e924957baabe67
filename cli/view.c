/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "view.h"

#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "util/text.h"

#define MAX_TABLE_COLUMNS 16
#define MIN_FIRST_WIDTH   12

struct Table {
    const char *const *headings;
    unsigned columns;
    unsigned widths[MAX_TABLE_COLUMNS];
    GPtrArray *cells;
};

unsigned view_columns(void)
{
    const char *wanted = g_getenv("COLUMNS");
    struct winsize size;
    guint64 columns;

    if (wanted && g_ascii_string_to_unsigned(wanted, 10, 1, 10000, &columns, NULL))
        return (unsigned)columns;
    return ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 ? size.ws_col : 0;
}

/* joint ends each line that another one follows. */
static void print_wrapped(const char *label, unsigned width, const char *text, const char *joint)
{
    g_autofree char *safe = text_sanitize(text);
    g_autofree char *padded = text_fit(label, width);
    g_auto(GStrv) words = g_strsplit(safe, " ", -1);
    unsigned limit = view_columns(), column = width;

    fputs(padded, stdout);
    for (char **word = words; *word; word++) {
        if (word > words && limit && column + 1 + text_width(*word) + text_width(joint) > limit) {
            printf("%s\n%*s", joint, (int)MAX(width, 2), "");
            column = MAX(width, 2);
        } else if (word > words) {
            putchar(' ');
            column++;
        }
        fputs(*word, stdout);
        column += text_width(*word);
    }
    putchar('\n');
}

void view_field(const char *label, unsigned width, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);

    print_wrapped(label, width, text, "");
}

void view_command(const char *label, unsigned width, const char *command)
{
    print_wrapped(label, width, command, " \\");
}

Table *table_new(const char *const *headings)
{
    Table *table = g_new0(Table, 1);

    table->headings = headings;
    table->columns = g_strv_length((char **)headings);
    table->cells = g_ptr_array_new_with_free_func(g_free);
    g_assert(table->columns <= MAX_TABLE_COLUMNS);
    for (const char *const *heading = headings; *heading; heading++)
        table_add(table, *heading + (**heading == '>'));
    return table;
}

void table_add(Table *table, const char *text)
{
    char *safe = text_sanitize(text);
    unsigned *width = &table->widths[table->cells->len % table->columns];

    *width = MAX(*width, text_width(safe));
    g_ptr_array_add(table->cells, safe);
}

/* Narrows the gaps, then the first column. Returns the gap. */
static unsigned fit_to_terminal(Table *table)
{
    unsigned limit = view_columns(), gaps = table->columns - 1, rest = 0;

    for (unsigned i = 1; i < table->columns; i++)
        rest += table->widths[i];
    if (!limit || table->widths[0] + rest + 2 * gaps <= limit)
        return 2;

    unsigned room = limit > rest + gaps + MIN_FIRST_WIDTH ? limit - rest - gaps : MIN_FIRST_WIDTH;
    table->widths[0] = MIN(table->widths[0], room);
    return 1;
}

void table_print(Table *table)
{
    unsigned gap = fit_to_terminal(table);
    g_autoptr(GString) line = g_string_new(NULL);

    for (unsigned i = 0; i < table->cells->len; i++) {
        unsigned column = i % table->columns, width = table->widths[column];
        const char *cell = table->cells->pdata[i];
        unsigned indent = *table->headings[column] == '>' ? width - text_width(cell) : 0;
        g_autofree char *fitted = text_fit(cell, width - indent);

        g_string_append_printf(line, "%*s%s", (int)(indent + (column ? gap : 0)), "", fitted);
        if (column == table->columns - 1) {
            puts(g_strchomp(line->str));
            g_string_truncate(line, 0);
        }
    }
    g_ptr_array_unref(table->cells);
    g_free(table);
}

SizeText view_size(JsonObject *object, const char *name)
{
    return size_format(member_uint(object, name));
}

SizeText view_size_short(JsonObject *object, const char *name)
{
    return size_format_short(member_uint(object, name));
}

uint64_t view_compressed_bytes(JsonObject *vm)
{
    return size_less(member_uint(vm, "compressed_bytes"), member_uint(vm, "same_filled_bytes"));
}

/* Divides by 1000 for each further unit, and keeps to three digits. */
static SizeText format_scaled(double value, const char *const *units, double fraction_below)
{
    const char *const *unit = units;
    SizeText out;

    for (; value >= 999.5 && unit[1]; unit++)
        value /= 1000;
    snprintf(out.text, sizeof(out.text), "%.*f%s", unit > units && value < fraction_below, value,
             *unit);
    return out;
}

SizeText view_count(double count)
{
    return format_scaled(count, (const char *[]){"", "k", "M", "G", "T", NULL}, 99.95);
}

SizeText view_duration(uint64_t ns)
{
    return format_scaled((double)ns, (const char *[]){"ns", "us", "ms", "s", NULL}, 9.95);
}

const char *view_word(JsonObject *object, const char *name)
{
    const char *word = member_string(object, name);

    return word ? word : "-";
}

char *view_budget(JsonObject *host)
{
    double budget = member_double(host, "budget_bytes");
    bool has_overhead = member_uint(host, "overhead_bytes") > 0;

    return g_strdup_printf("Budget %s%s, used %s (%.0f%%), of which pools %s%s%s",
                           view_size(host, "budget_bytes").text,
                           member_bool(host, "budget_is_automatic") ? " (auto)" : "",
                           view_size(host, "used_bytes").text,
                           budget > 0 ? 100 * member_double(host, "used_bytes") / budget : 0,
                           view_size(host, "pool_bytes").text, has_overhead ? "; overhead " : "",
                           has_overhead ? view_size_short(host, "overhead_bytes").text : "");
}

void view_tiers(JsonObject *report)
{
    static const char *const headings[] = {"TIER",     "HEALTH",  ">USED", ">SIZE", ">LATENCY",
                                           ">WRITTEN", ">ERRORS", ">COST", NULL};
    g_autoptr(GPtrArray) tiers = member_objects(report, "tiers");

    if (!tiers->len) {
        view_field("", 0, "No tiers, so the pager has no disk; add one with 'vmtier tier add'.");
        return;
    }

    Table *table = table_new(headings);
    for (unsigned i = 0; i < tiers->len; i++) {
        JsonObject *tier = tiers->pdata[i];
        g_autofree char *cost = g_strdup_printf("%.2f", member_double(tier, "cost"));

        table_add(table, view_word(tier, "path"));
        table_add(table, view_word(tier, "health"));
        table_add(table, view_size_short(tier, "used_bytes").text);
        table_add(table, view_size_short(tier, "limit_bytes").text);
        table_add(table, view_duration(member_uint(tier, "latency_ns")).text);
        table_add(table, view_size_short(tier, "written_bytes").text);
        table_add(table, view_count(member_double(tier, "errors")).text);
        table_add(table, member_double(tier, "price") > 0 ? cost : "-");
    }
    table_print(table);
    for (unsigned i = 0; i < tiers->len; i++)
        if (member_string(tiers->pdata[i], "problem"))
            view_field("", 0, "Tier %s is %s: %s", view_word(tiers->pdata[i], "path"),
                       view_word(tiers->pdata[i], "health"),
                       member_string(tiers->pdata[i], "problem"));
}
