/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The map as SVG: three panels side by side, over one axis of addresses. */
#include "map.h"
#include "util/text.h"
#include "view.h"

#define CELL        5 /* pixels */
#define PANEL_WIDTH (MAP_ROW_CELLS * CELL)
#define GAP         20
#define LEFT        64
#define TOP         92
#define LABEL_ROWS  8

#define EMPTY 0xf0f0f0
#define GREY  0xb0b0b0
#define COLD  0x2c7bb6
#define MILD  0xc060d0 /* no blend with its neighbours comes near GREY */
#define HOT   0xd7191c
#define FEW   0xdcc8ec
#define MANY  0x4a1486

typedef uint32_t Colour;

typedef struct {
    const char *title;
    Colour (*paint)(JsonObject *report, JsonObject *cell);
    struct {
        const char *label;
        Colour colour;
    } legend[4];
} Panel;

/* Moves from one colour towards another by a share from 0 to 1. */
static Colour blend(Colour from, Colour to, double share)
{
    Colour result = 0;

    for (int shift = 0; shift < 24; shift += 8)
        result |= (Colour)((from >> shift & 0xff) * (1 - share) + (to >> shift & 0xff) * share)
                  << shift;
    return result;
}

#define RESIDENT 0x009e73
#define POOL     0xe69f00
#define DISK     0x0060a8

static Colour paint_place(JsonObject *report G_GNUC_UNUSED, JsonObject *cell)
{
    static const Colour colours[PLACE_COUNT] = {RESIDENT, POOL, DISK, EMPTY};
    uint64_t bytes[PLACE_COUNT], sum = 0;
    Colour mixed = EMPTY;

    map_places(cell, bytes);
    for (Place place = 0; place < PLACE_COUNT; place++) {
        sum += bytes[place];
        if (bytes[place])
            mixed = blend(mixed, colours[place], (double)bytes[place] / (double)sum);
    }
    return mixed;
}

static Colour paint_heat(JsonObject *report G_GNUC_UNUSED, JsonObject *cell)
{
    double heat = MIN(map_heat(cell), 1);

    if (heat < 0)
        return member_uint(cell, "resident_bytes") ? GREY : EMPTY;
    return heat < 0.5 ? blend(COLD, MILD, 2 * heat) : blend(MILD, HOT, 2 * heat - 1);
}

static Colour paint_swap_ins(JsonObject *report, JsonObject *cell)
{
    double mean = map_swap_ins(report, cell);

    return mean > 0 ? blend(FEW, MANY, MIN(mean / 4, 1)) : EMPTY;
}

static const Panel panels[] = {
    {"Place",
     paint_place,
     {{"resident", RESIDENT}, {"pool", POOL}, {"disk", DISK}, {"untouched", EMPTY}}},
    {"Heat of what is resident",
     paint_heat,
     {{"cold", COLD}, {"warm", MILD}, {"hot", HOT}, {"unsampled", GREY}}},
    {"Recent swap-ins per frame",
     paint_swap_ins,
     {{"none", EMPTY}, {"a few", FEW}, {"4 or more", MANY}}},
};

static int panel_left(size_t index)
{
    return LEFT + (int)index * (PANEL_WIDTH + GAP);
}

static void add_box(GString *svg, int x, int y, int width, int height, Colour colour)
{
    g_string_append_printf(svg, "<rect x='%d' y='%d' width='%d' height='%d' fill='#%06x'/>\n", x, y,
                           width, height, colour);
}

static void add_text(GString *svg, int x, int y, const char *attributes, const char *text)
{
    g_autofree char *safe = text_sanitize(text);
    g_autofree char *escaped = g_markup_escape_text(safe, -1);

    g_string_append_printf(svg, "<text x='%d' y='%d' %s>%s</text>\n", x, y, attributes, escaped);
}

static void add_heading(GString *svg, const Panel *panel, int x)
{
    add_text(svg, x, TOP - 32, "font-weight='bold'", panel->title);
    for (size_t i = 0; i < G_N_ELEMENTS(panel->legend) && panel->legend[i].label; i++) {
        add_box(svg, x, TOP - 21, 10, 10, panel->legend[i].colour);
        add_text(svg, x + 14, TOP - 12, "", panel->legend[i].label);
        x += 28 + 7 * (int)text_width(panel->legend[i].label);
    }
}

/* Cells of one colour are one box. */
static void add_row(GString *svg, JsonObject *report, const MapRow *row, size_t panel, int y)
{
    for (int first = 0, end = 1; first < (int)row->count; first = end++) {
        Colour colour = panels[panel].paint(report, row->cells[first]);

        while (end < (int)row->count && panels[panel].paint(report, row->cells[end]) == colour)
            end++;
        add_box(svg, panel_left(panel) + first * CELL, y, (end - first) * CELL, CELL, colour);
    }
}

char *map_to_svg(JsonObject *report)
{
    g_autoptr(GArray) rows = map_rows(report);
    g_autoptr(GString) body = g_string_new(NULL);
    g_autofree char *title =
        g_strdup_printf("%s, by guest-physical address; a square is %s", view_word(report, "name"),
                        view_size(report, "cell_bytes").text);
    int y = TOP, width = panel_left(G_N_ELEMENTS(panels));

    add_text(body, LEFT, 28, "font-size='16'", title);
    for (size_t i = 0; i < G_N_ELEMENTS(panels); i++)
        add_heading(body, &panels[i], panel_left(i));
    for (unsigned i = 0, since_hole = 0; i < rows->len; i++, since_hole++, y += CELL) {
        const MapRow *row = &g_array_index(rows, MapRow, i);

        if (row->after_hole) {
            y += 2 * CELL;
            since_hole = 0;
        }
        if (since_hole % LABEL_ROWS == 0)
            add_text(body, LEFT - 8, y + 8, "text-anchor='end'",
                     size_format_short(row->address).text);
        for (size_t panel = 0; panel < G_N_ELEMENTS(panels); panel++)
            add_row(body, report, row, panel, y);
    }
    return g_strdup_printf("<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' "
                           "font-family='sans-serif' font-size='12' shape-rendering='crispEdges'>\n"
                           "<rect width='100%%' height='100%%' fill='white'/>\n%s</svg>\n",
                           width, y + GAP, body->str);
}
