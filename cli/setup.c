/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtier setup: shows the plan, asks, and carries it out. */
#include "setup.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>

#include "util/error.h"
#include "util/fd.h"
#include "util/frame.h"
#include "util/record.h"
#include "view.h"

#define RECORD_PATH    SETUP_DIR "/record"
#define RECORD_VERSION 1
#define LABEL          20

typedef struct {
    const char *topic;
    char *text;
    SetupAction action;
    const void *subject;
} Step;

static void step_clear(void *step)
{
    g_free(((Step *)step)->text);
}

void setup_add(Setup *setup, const char *topic, SetupAction action, const void *subject,
               const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    Step step = {topic, g_strdup_vprintf(format, arguments), action, subject};
    va_end(arguments);
    g_array_append_val(setup->steps, step);
}

bool setup_save(Setup *setup, GError **error)
{
    g_autofree char *text = g_key_file_to_data(setup->record, NULL, NULL);
    size_t group_count;

    g_strfreev(g_key_file_get_groups(setup->record, &group_count));
    if (!setup_write(RECORD_PATH, group_count > 1 ? text : NULL, error))
        return false;
    if (group_count == 1)
        rmdir(SETUP_DIR);
    return true;
}

static GKeyFile *load_record(GError **error)
{
    if (access(RECORD_PATH, F_OK) < 0 && errno == ENOENT)
        return record_new(RECORD_VERSION);
    return record_load(RECORD_PATH, RECORD_VERSION, error);
}

/* Returns how many changes there are. */
static unsigned show(const GArray *steps)
{
    unsigned changes = 0;

    for (unsigned i = 0; i < steps->len; i++) {
        const Step *step = &g_array_index(steps, Step, i);
        g_autofree char *label =
            g_strdup_printf("%-7s%s", step->action ? "change" : "keep", step->topic);

        view_field(label, LABEL, "%s", step->text);
        changes += step->action != NULL;
    }
    return changes;
}

static bool is_confirmed(void)
{
    char answer[16];

    fputs("Make these changes? [y/N] ", stdout);
    fflush(stdout);
    if (!fgets(answer, sizeof answer, stdin))
        *answer = '\0';
    if (!*answer || !isatty(STDIN_FILENO))
        putchar('\n');
    g_strstrip(answer);
    return g_ascii_strcasecmp(answer, "y") == 0 || g_ascii_strcasecmp(answer, "yes") == 0;
}

/* One failure does not keep the host from the other changes. */
static int carry_out(Setup *setup, bool undo)
{
    int status = EXIT_SUCCESS;

    fflush(stdout);
    for (unsigned i = 0; i < setup->steps->len; i++) {
        const Step *step = &g_array_index(setup->steps, Step, i);
        g_autoptr(GError) error = NULL;

        if (step->action && !step->action(setup, step->subject, &error))
            status = cli_fail("%s: %s", step->topic, error->message);
    }
    if (status == EXIT_SUCCESS)
        puts(undo ? "Done." : "Done. It lasts over a reboot; `vmtier setup --undo` takes it back.");
    return status;
}

static int run(Setup *setup, bool undo, bool yes)
{
    g_autoptr(GError) error = NULL;

    if (undo) {
        setup_undo_module(setup);
        setup_undo_settings(setup);
        setup_undo_swap(setup);
    } else if (setup_plan_swap(setup, &error)) {
        setup_plan_settings(setup);
        setup_plan_module(setup);
    } else {
        return cli_fail("%s. Nothing has been changed", error->message);
    }
    if (show(setup->steps) == 0) {
        puts("There is nothing to change.");
        return EXIT_SUCCESS;
    }
    fflush(stdout);
    if (geteuid() != 0)
        return cli_fail("only root can make these changes; run it with sudo");
    if (!yes && !is_confirmed())
        return cli_fail("nothing has been changed; answer y, or give --yes");
    return carry_out(setup, undo);
}

/* It goes into /etc/fstab as it is. */
static bool is_plain_path(const char *path)
{
    return g_regex_match_simple("^(/[A-Za-z0-9_.+-]+)+\\z", path, G_REGEX_RAW, 0);
}

int cli_setup(Cli *cli, int argc, char **argv)
{
    gboolean yes = FALSE, undo = FALSE;
    g_autofree char *path = NULL, *size = NULL;
    const GOptionEntry entries[] = {
        {"yes", 0, 0, G_OPTION_ARG_NONE, &yes, "Do not ask", NULL},
        {"undo", 0, 0, G_OPTION_ARG_NONE, &undo, "Take the changes back", NULL},
        {"swap-file", 0, 0, G_OPTION_ARG_FILENAME, &path, "Where to make it (" SETUP_SWAP ")",
         "PATH"},
        {"swap-size", 0, 0, G_OPTION_ARG_FILENAME, &size, "Its size (50% of the host's RAM)",
         "SIZE"},
        {0},
    };
    g_auto(GStrv) operands = cli_parse(cli, argc, argv, entries, 0, 0);
    g_autoptr(GError) error = NULL;
    uint64_t swap_bytes = 0;

    if (!operands)
        return EXIT_USAGE;
    if (undo && (path || size))
        return cli_usage(cli, "--undo knows the swap file; leave out --swap-file and --swap-size");
    if (path && !is_plain_path(path))
        return cli_usage(cli, "--swap-file takes a full path of letters, digits and _.+-");
    if (size && !size_parse(size, size_of_host_ram(), &swap_bytes, &error))
        return cli_usage(cli, "--swap-size: %s", error->message);
    if (size && swap_bytes < MIB)
        return cli_usage(cli, "--swap-size must be at least 1MiB");

    auto_fd lock = open("/run/vmtier-setup.lock", O_RDWR | O_CREAT | O_CLOEXEC, 0600);

    if (lock >= 0 && flock(lock, LOCK_EX | LOCK_NB) < 0 && errno == EWOULDBLOCK)
        return cli_fail("another `vmtier setup` is running; answer it, or wait for it");

    g_autoptr(GKeyFile) record = load_record(&error);
    g_autoptr(GArray) steps = g_array_new(false, false, sizeof(Step));

    if (error)
        return cli_fail("%s", error->message);
    g_array_set_clear_func(steps, step_clear);
    return run(&(Setup){record, steps, path, swap_bytes}, undo, yes);
}
