/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtier: finds the command and runs it. */
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli.h"
#include "config/flags.h"
#include "util/text.h"

typedef struct {
    const char *name;
    CliCommand run;
    const char *operands;
    const char *summary;
} Command;

static const Command commands[] = {
    {"status", cli_status, "[VM]", "Show the budget, the VMs and the tiers"},
    {"top", cli_top, "", "Watch them live"},
    {"set", cli_set, "VM", "Tag a VM with a class and limits"},
    {"budget", cli_budget, "[SIZE|auto]", "Show or change the budget"},
    {"reclaim", cli_reclaim, "VM SIZE|all", "Evict now, coldest first"},
    {"release", cli_release, "VM", "Restore every page and detach"},
    {"check", cli_check, "FILE|VM", "Show the policy, and what blocks the pager"},
    {"doctor", cli_doctor, "", "Show what this host lacks, and the fix"},
    {"setup", cli_setup, "", "Ready this host: swap, zswap and the module"},
    {"map", cli_map, "VM", "Draw place, heat and swap-ins across guest RAM"},
    {"trace", cli_trace, "VM FILE", "Record which frames a VM touches"},
    {"replay", cli_replay, "FILE", "Show a trace's swap-in rate against capacity"},
    {"tier", cli_tier, "list|add|drain [PATH]", "List, add or drain tiers"},
};

static int print_help(void)
{
    puts("Usage:\n  vmtier [--runtime-dir DIR] COMMAND ...\n\n"
         "Controls vmtierd, which keeps the memory of VMs within a budget.\n\nCommands:");
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++) {
        g_autofree char *call = g_strjoin(" ", commands[i].name, commands[i].operands, NULL);
        printf("  %-28s%s\n", call, commands[i].summary);
    }
    puts("\nOptions:\n"
         "  --runtime-dir DIR           vmtierd's runtime directory (" DEFAULT_RUNTIME_DIR ")\n"
         "  --version                   Print the version\n"
         "  --help                      Print this; after a command, its options\n\n"
         "See vmtier(1).");
    return EXIT_SUCCESS;
}

static int run_command(Cli *cli, int argc, char **argv)
{
    const char *names[G_N_ELEMENTS(commands) + 1] = {0};

    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++) {
        names[i] = commands[i].name;
        if (g_str_equal(argv[0], commands[i].name)) {
            cli->command = commands[i].name;
            cli->operands = commands[i].operands;
            cli->summary = commands[i].summary;
            return commands[i].run(cli, argc, argv);
        }
    }

    g_autofree char *quoted = text_quote(argv[0]);
    const char *nearest = text_nearest(argv[0], names);
    if (nearest)
        return cli_usage(cli, "unknown command %s; did you mean '%s'?", quoted, nearest);
    return cli_usage(cli, "unknown %s %s", *argv[0] == '-' ? "option" : "command", quoted);
}

static int run(int argc, char **argv)
{
    const char *from_environment = g_getenv("VMTIER_RUNTIME_DIR");
    Cli cli = {.runtime_dir =
                   from_environment && *from_environment ? from_environment : DEFAULT_RUNTIME_DIR};

    for (int i = 1; i < argc; i++) {
        if (g_str_equal(argv[i], "--runtime-dir")) {
            if (++i == argc)
                return cli_usage(&cli, "--runtime-dir needs a directory");
            cli.runtime_dir = argv[i];
        } else if (g_str_has_prefix(argv[i], "--runtime-dir=")) {
            cli.runtime_dir = strchr(argv[i], '=') + 1;
        } else if (g_str_equal(argv[i], "--version")) {
            puts("vmtier " VMTIER_VERSION);
            return EXIT_SUCCESS;
        } else if (g_strv_contains((const char *[]){"--help", "-h", "help", NULL}, argv[i])) {
            return i + 1 < argc ? run_command(&cli, 2, (char *[]){argv[i + 1], "--help", NULL})
                                : print_help();
        } else {
            return run_command(&cli, argc - i, argv + i);
        }
    }
    return cli_usage(&cli, "a command is missing");
}

int main(int argc, char **argv)
{
    /* Only the character set: numbers and messages stay the same everywhere. */
    setlocale(LC_CTYPE, "");

    int status = run(argc, argv);
    if (fflush(stdout) != 0 || ferror(stdout))
        return cli_fail("cannot write the output: %s", g_strerror(errno));
    return status;
}
