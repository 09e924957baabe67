/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtier top: the screen and the keys. */
#include <curses.h>
#include <stdlib.h>
#include <unistd.h>

#include "top-frame.h"
#include "util/clock.h"
#include "util/option.h"
#include "util/text.h"
#include "view.h"

#define LEGEND "# resident  + in the pool  . on disk"

enum {
    PAIR_RESIDENT = 1,
    PAIR_POOL,
    PAIR_DISK,
    PAIR_URGENT
};

typedef struct {
    const Cli *cli;
    uint64_t interval_ns;
    TopOrder order;
    TopSample before, now;
    GError *error; /* why the last sample failed */
    int first_row;
    int page_rows;
} Top;

static void top_clear(Top *top)
{
    g_clear_pointer(&top->before.status, json_object_unref);
    g_clear_pointer(&top->now.status, json_object_unref);
    g_clear_error(&top->error);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Top, top_clear)

static bool sample(Top *top)
{
    g_autoptr(JsonObject) arguments = json_object_new();

    json_object_set_boolean_member(arguments, "histograms", TRUE);
    g_clear_error(&top->error);
    JsonObject *status =
        cli_call(top->cli, &(CliCall){.command = "status", .arguments = arguments}, &top->error);
    if (!status)
        return false;
    g_clear_pointer(&top->before.status, json_object_unref);
    top->before = top->now;
    top->now = (TopSample){status, g_get_monotonic_time()};
    return true;
}

static void print_lines(const GPtrArray *lines)
{
    for (unsigned i = 0; i < lines->len; i++) {
        const TopLine *line = lines->pdata[i];
        cli_print("%s%s%s", line->before, line->bar, line->after);
    }
}

static int print_once(Top *top)
{
    g_usleep(top->interval_ns / NS_PER_US);
    if (!sample(top))
        return cli_fail("%s", top->error->message);

    g_auto(TopFrame) frame =
        top_frame_new(&top->before, &top->now, top->order, view_columns() ? view_columns() : 80);
    print_lines(frame.head);
    print_lines(frame.rows);
    cli_print(LEGEND);
    return EXIT_SUCCESS;
}

static void draw_line(int y, const TopLine *line, attr_t style)
{
    attrset(line->urgent ? A_BOLD | COLOR_PAIR(PAIR_URGENT) : style);
    move(y, 0);
    clrtoeol();
    addstr(line->before);
    for (const char *mark = line->bar; *mark; mark++)
        addch((chtype)*mark | COLOR_PAIR(*mark == '#'   ? PAIR_RESIDENT
                                         : *mark == '+' ? PAIR_POOL
                                                        : PAIR_DISK));
    addstr(line->after);
}

static void draw_footer(const Top *top, int shown, int total)
{
    g_autofree char *place = shown < total ? g_strdup_printf("  rows %d-%d/%d", top->first_row + 1,
                                                             top->first_row + shown, total)
                                           : g_strdup("");
    g_autofree char *text = top->error ? g_strconcat("STALE: ", top->error->message, NULL)
                                       : g_strdup_printf(LEGEND " | q quit  s sort:%s%s",
                                                         top_order_names[top->order], place);
    g_autofree char *fitted = text_fit(text, (unsigned)MAX(COLS - 1, 0));

    draw_line(LINES - 1, &(TopLine){fitted, "", "", top->error}, A_NORMAL);
}

static void draw(Top *top)
{
    g_auto(TopFrame) frame = top_frame_new(&top->before, &top->now, top->order, (unsigned)COLS);
    int head = (int)frame.head->len, total = (int)frame.rows->len;

    top->page_rows = MAX(LINES - head - 1, 1);
    int shown = MIN(top->page_rows, total);
    top->first_row = CLAMP(top->first_row, 0, total - shown);

    erase();
    for (int y = 0; y < head; y++)
        draw_line(y, frame.head->pdata[y], y == head - 1 ? A_REVERSE : A_NORMAL);
    for (int i = 0; i < shown; i++)
        draw_line(head + i, frame.rows->pdata[top->first_row + i], A_NORMAL);
    draw_footer(top, shown, total);
    refresh();
}

static void handle_key(Top *top, int key)
{
    if (key == 's') {
        top->order = (top->order + 1) % TOP_ORDER_COUNT;
        top->first_row = 0;
    } else if (key == KEY_DOWN || key == 'j') {
        top->first_row++;
    } else if (key == KEY_UP || key == 'k') {
        top->first_row--;
    } else if (key == KEY_NPAGE || key == ' ') {
        top->first_row += top->page_rows;
    } else if (key == KEY_PPAGE) {
        top->first_row -= top->page_rows;
    } else if (key == KEY_HOME) {
        top->first_row = 0;
    } else if (key == KEY_END) {
        top->first_row = G_MAXINT; /* draw() brings it back to the last page */
    }
}

static void set_up_screen(void)
{
    cbreak();
    noecho();
    curs_set(0);
    keypad(stdscr, TRUE);
    if (g_getenv("NO_COLOR") || start_color() == ERR)
        return;
    use_default_colors();
    init_pair(PAIR_RESIDENT, COLOR_GREEN, -1);
    init_pair(PAIR_POOL, COLOR_YELLOW, -1);
    init_pair(PAIR_DISK, COLOR_CYAN, -1);
    init_pair(PAIR_URGENT, COLOR_RED, -1);
}

/* It outlasts a restart of the daemon, and says meanwhile that its figures are stale. */
static int watch(Top *top)
{
    SCREEN *screen = newterm(NULL, stdout, stdin);
    uint64_t due_ns = clock_now_ns() + top->interval_ns;

    if (!screen)
        return cli_fail("this terminal is unknown; set TERM, or use --once");
    set_up_screen();
    for (int key = ERR; key != 'q' && isatty(STDIN_FILENO); key = getch()) {
        handle_key(top, key);
        if (clock_now_ns() >= due_ns) {
            sample(top);
            due_ns = clock_now_ns() + top->interval_ns;
        }
        draw(top);

        uint64_t now_ns = clock_now_ns();
        timeout((int)((MAX(due_ns, now_ns) - now_ns) / NS_PER_MS) + 1);
    }
    endwin();
    delscreen(screen);
    return EXIT_SUCCESS;
}

int cli_top(Cli *cli, int argc, char **argv)
{
    static const OptionSpec interval_spec = {.type = OPTION_DURATION, .min = 1e8, .max = 3.6e12};
    static const OptionSpec order_spec = {.type = OPTION_CHOICE, .choices = top_order_names};
    g_autofree char *interval = NULL, *order = NULL;
    gboolean once = FALSE;
    const GOptionEntry entries[] = {
        {"interval", 0, 0, G_OPTION_ARG_FILENAME, &interval, "Between updates (1s)", "TIME"},
        {"sort", 0, 0, G_OPTION_ARG_FILENAME, &order, "name, resident, swap-ins or p99", "ORDER"},
        {"once", 0, 0, G_OPTION_ARG_NONE, &once, "Print one interval as text, and exit", NULL},
        {0},
    };
    g_auto(GStrv) operands = cli_parse(cli, argc, argv, entries, 0, 0);
    g_auto(Top) top = {.cli = cli, .interval_ns = NS_PER_SECOND};

    if (!operands)
        return EXIT_USAGE;
    if ((interval && !option_set(&interval_spec, &top.interval_ns, interval, &top.error)) ||
        (order && !option_set(&order_spec, &top.order, order, &top.error)))
        return cli_usage(cli, "%s", top.error->message);
    if (!sample(&top))
        return cli_fail("%s", top.error->message);
    if (once || !isatty(STDIN_FILENO) || !isatty(STDOUT_FILENO))
        return print_once(&top);
    return watch(&top);
}
