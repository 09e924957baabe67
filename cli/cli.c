/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Options and messages. */
#include "cli.h"

#include <stdio.h>
#include <stdlib.h>

#include "util/text.h"

G_GNUC_PRINTF(3, 0)
static void print_line(FILE *stream, const char *prefix, const char *format, va_list arguments)
{
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    g_autofree char *safe = text_sanitize(text);

    fprintf(stream, "%s%s\n", prefix, safe);
}

void cli_print(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    print_line(stdout, "", format, arguments);
    va_end(arguments);
}

int cli_fail(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    print_line(stderr, "vmtier: ", format, arguments);
    va_end(arguments);
    return EXIT_FAILURE;
}

int cli_usage(const Cli *cli, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    print_line(stderr, "vmtier: ", format, arguments);
    va_end(arguments);
    fprintf(stderr, "See 'vmtier %s%s--help'.\n", cli->command ? cli->command : "",
            cli->command ? " " : "");
    return EXIT_USAGE;
}

int cli_print_json(JsonObject *object)
{
    g_autofree char *text = control_format(object, true);

    puts(text);
    return EXIT_SUCCESS;
}

static bool check_operands(const Cli *cli, GStrv operands, unsigned min, unsigned max)
{
    unsigned count = g_strv_length(operands);

    if (count > max) {
        g_autofree char *quoted = text_quote(operands[max]);
        cli_usage(cli, "%s is one word too many for 'vmtier %s%s%s'", quoted, cli->command,
                  *cli->operands ? " " : "", cli->operands);
    } else if (count < min) {
        cli_usage(cli, "something is missing from 'vmtier %s %s'", cli->command, cli->operands);
    }
    return count >= min && count <= max;
}

GStrv cli_parse(Cli *cli, int argc, char **argv, const GOptionEntry *entries, unsigned min_operands,
                unsigned max_operands)
{
    g_autofree char *runtime_dir = NULL;
    g_auto(GStrv) operands = NULL;
    /* As file names, the values pass without a conversion that depends on the locale. */
    const GOptionEntry common[] = {
        {"runtime-dir", 0, 0, G_OPTION_ARG_FILENAME, &runtime_dir, "vmtierd's runtime directory",
         "DIR"},
        {G_OPTION_REMAINING, 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &operands, NULL, cli->operands},
        {0},
    };
    g_autoptr(GOptionContext) context = g_option_context_new(NULL);
    g_autofree char *program = g_strconcat("vmtier ", cli->command, NULL);
    g_autofree char **words = g_memdup2(argv, ((size_t)argc + 1) * sizeof(char *));
    g_autoptr(GError) error = NULL;

    g_set_prgname(program);
    g_option_context_set_summary(context, cli->summary);
    if (entries)
        g_option_context_add_main_entries(context, entries, NULL);
    g_option_context_add_main_entries(context, common, NULL);
    if (!g_option_context_parse(context, &argc, &words, &error)) {
        cli_usage(cli, "%s", error->message);
        return NULL;
    }
    if (runtime_dir)
        cli->runtime_dir = g_intern_string(runtime_dir);
    if (!operands)
        operands = g_new0(char *, 1);
    return check_operands(cli, operands, min_operands, max_operands) ? g_steal_pointer(&operands)
                                                                     : NULL;
}

GStrv cli_parse_json(Cli *cli, int argc, char **argv, gboolean *json, unsigned min_operands,
                     unsigned max_operands)
{
    const GOptionEntry entries[] = {CLI_JSON_OPTION(*json), {0}};

    return cli_parse(cli, argc, argv, entries, min_operands, max_operands);
}
