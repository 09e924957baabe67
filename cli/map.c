/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtier map. */
#include "map.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "view.h"

#define TERMINAL_CELLS (6 * MAP_ROW_CELLS)
#define SVG_CELLS      (96 * MAP_ROW_CELLS)

typedef struct {
    char symbol;
    int colour; /* an SGR code */
} Mark;

enum {
    PLAIN = 39,
    RED = 31,
    GREEN = 32,
    YELLOW = 33,
    BLUE = 34,
    CYAN = 36
};

GArray *map_rows(JsonObject *report)
{
    g_autoptr(GPtrArray) cells = member_objects(report, "cells");
    GArray *rows = g_array_new(FALSE, FALSE, sizeof(MapRow));
    uint64_t cell_bytes = member_uint(report, "cell_bytes");
    MapRow *row = NULL;

    for (unsigned i = 0; i < cells->len; i++) {
        uint64_t address = member_uint(cells->pdata[i], "address");
        /* A hole smaller than a row, such as the PC's below 1 MiB, does not break the picture. */
        bool after_hole =
            i && address > member_uint(cells->pdata[i - 1], "address") + MAP_ROW_CELLS * cell_bytes;

        if (!row || after_hole || row->count == MAP_ROW_CELLS) {
            MapRow fresh = {.address = address, .after_hole = after_hole};

            g_array_append_val(rows, fresh);
            row = &g_array_index(rows, MapRow, rows->len - 1);
        }
        row->cells[row->count++] = cells->pdata[i];
    }
    return rows;
}

void map_places(JsonObject *cell, uint64_t bytes[PLACE_COUNT])
{
    bytes[PLACE_RESIDENT] = member_uint(cell, "resident_bytes");
    bytes[PLACE_POOL] = member_uint(cell, "compressed_bytes");
    bytes[PLACE_DISK] = member_uint(cell, "disk_bytes");
    bytes[PLACE_UNTOUCHED] = member_uint(cell, "size_bytes") - bytes[PLACE_RESIDENT] -
                             bytes[PLACE_POOL] - bytes[PLACE_DISK];
}

double map_heat(JsonObject *cell)
{
    JsonNode *heat = json_object_get_member(cell, "heat");

    return heat && JSON_NODE_HOLDS_VALUE(heat) ? member_double(cell, "heat") : -1;
}

double map_swap_ins(JsonObject *report, JsonObject *cell)
{
    return member_double(cell, "swap_ins") * member_double(report, "frame_bytes") /
           MAX(member_double(cell, "size_bytes"), 1);
}

static Mark mark_place(JsonObject *report G_GNUC_UNUSED, JsonObject *cell)
{
    static const Mark marks[PLACE_COUNT] = {{'#', GREEN}, {'+', YELLOW}, {'.', CYAN}, {' ', PLAIN}};
    uint64_t bytes[PLACE_COUNT];
    Place most = PLACE_RESIDENT;

    map_places(cell, bytes);
    for (Place place = 0; place < PLACE_UNTOUCHED; place++)
        most = bytes[place] > bytes[most] ? place : most;
    if (most == PLACE_RESIDENT && 2 * member_uint(cell, "huge_bytes") > bytes[most])
        return (Mark){'H', GREEN};
    return marks[bytes[most] ? most : PLACE_UNTOUCHED];
}

static Mark mark_level(double level)
{
    int digit = (int)CLAMP(level, 0, 9);

    return (Mark){(char)('0' + digit), digit < 3 ? BLUE : digit < 7 ? YELLOW : RED};
}

static Mark mark_heat(JsonObject *report G_GNUC_UNUSED, JsonObject *cell)
{
    if (map_heat(cell) >= 0)
        return mark_level(map_heat(cell) * 10);
    return (Mark){member_uint(cell, "resident_bytes") ? '?' : ' ', PLAIN};
}

static Mark mark_swap_ins(JsonObject *report, JsonObject *cell)
{
    double mean = map_swap_ins(report, cell);

    if (mean >= 1)
        return mark_level(mean);
    return (Mark){mean > 0 ? '.' : ' ', PLAIN};
}

static void print_panel(JsonObject *report, const char *title,
                        Mark (*mark_cell)(JsonObject *report, JsonObject *cell))
{
    g_autoptr(GArray) rows = map_rows(report);
    bool in_colour =
        isatty(STDOUT_FILENO) && !g_getenv("NO_COLOR") && g_strcmp0(g_getenv("TERM"), "dumb") != 0;

    printf("\n%s\n", title);
    for (unsigned i = 0; i < rows->len; i++) {
        const MapRow *row = &g_array_index(rows, MapRow, i);

        if (row->after_hole)
            puts("     ~");
        printf("%6s |", size_format_short(row->address).text);
        for (unsigned j = 0; j < row->count; j++) {
            Mark mark = mark_cell(report, row->cells[j]);

            if (in_colour)
                printf("\033[%dm", mark.colour);
            putchar(mark.symbol);
        }
        puts(in_colour ? "\033[m|" : "|");
    }
}

static void print_map(JsonObject *report)
{
    view_field("", 0, "%s, by guest-physical address; a character is %s", view_word(report, "name"),
               view_size(report, "cell_bytes").text);
    print_panel(report,
                "Place: H huge pages  # small pages  + in the pool  . on disk  blank: untouched",
                mark_place);
    print_panel(report, "Heat of what is resident: 0 cold to 9 hot  ? not sampled", mark_heat);
    print_panel(report, "Recent swap-ins per frame: . under 1  1 to 9 or more  blank: none",
                mark_swap_ins);
}

/* Written in place, so that /dev/stdout and links work. */
static int write_svg(JsonObject *report, const char *path)
{
    g_autofree char *svg = map_to_svg(report);
    FILE *file = fopen(path, "we");
    bool written = file && fputs(svg, file) >= 0;

    if ((file && fclose(file) != 0) || !written)
        return cli_fail("cannot write %s: %s", path, g_strerror(errno));
    return EXIT_SUCCESS;
}

int cli_map(Cli *cli, int argc, char **argv)
{
    g_autofree char *svg_path = NULL;
    gboolean json = FALSE;
    const GOptionEntry entries[] = {
        {"svg", 0, 0, G_OPTION_ARG_FILENAME, &svg_path, "Write a finer map to this file", "FILE"},
        CLI_JSON_OPTION(json),
        {0},
    };
    g_auto(GStrv) operands = cli_parse(cli, argc, argv, entries, 1, 1);
    g_autoptr(JsonObject) arguments = json_object_new();
    g_autoptr(GError) error = NULL;

    if (!operands)
        return EXIT_USAGE;
    member_set_string(arguments, "vm", operands[0]);
    member_set_uint(arguments, "cells", svg_path || json ? SVG_CELLS : TERMINAL_CELLS);

    g_autoptr(JsonObject) report =
        cli_call(cli, &(CliCall){.command = "map", .arguments = arguments}, &error);
    if (!report)
        return cli_fail("%s", error->message);
    if (json)
        cli_print_json(report);
    if (svg_path)
        return write_svg(report, svg_path);
    if (!json)
        print_map(report);
    return EXIT_SUCCESS;
}
