/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A bar on a terminal, and a line now and then anywhere else. */
#include <stdio.h>
#include <unistd.h>

#include "cli.h"
#include "util/size.h"

#define BAR_COLUMNS      30
#define LINE_INTERVAL_US G_USEC_PER_SEC

typedef struct {
    const char *doing;
    bool on_terminal;
    int64_t last_line_us;
} Meter;

static void show(JsonObject *progress, void *data)
{
    Meter *meter = data;
    uint64_t done = member_uint(progress, "done_bytes");
    uint64_t total = MAX(member_uint(progress, "total_bytes"), done);
    double share = total ? (double)done / (double)total : 0;
    g_autofree char *amounts = g_strdup_printf("%3d%%, %s of %s", (int)(share * 100),
                                               size_format(done).text, size_format(total).text);

    if (meter->on_terminal) {
        g_autofree char *bar = g_strnfill((size_t)(share * BAR_COLUMNS), '#');
        fprintf(stderr, "\r%s [%-*s] %s\033[K", meter->doing, BAR_COLUMNS, bar, amounts);
    } else if (g_get_monotonic_time() - meter->last_line_us >= LINE_INTERVAL_US) {
        fprintf(stderr, "%s: %s\n", meter->doing, amounts);
        meter->last_line_us = g_get_monotonic_time();
    }
}

JsonObject *cli_call_with_progress(const Cli *cli, const char *command, JsonObject *arguments,
                                   const char *doing, GError **error)
{
    Meter meter = {doing, isatty(STDERR_FILENO) && g_strcmp0(g_getenv("TERM"), "dumb") != 0,
                   g_get_monotonic_time()};
    CliCall call = {.command = command,
                    .arguments = arguments,
                    .is_long = true,
                    .progress = show,
                    .data = &meter};
    JsonObject *result = cli_call(cli, &call, error);

    if (meter.on_terminal)
        fputs("\r\033[K", stderr);
    return result;
}
