/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What vmtier's commands share. main.c has the table of them. */
#pragma once

#include "control/protocol.h"

#define EXIT_USAGE 2

typedef struct {
    const char *runtime_dir;
    const char *command;  /* its name */
    const char *operands; /* as --help shows them */
    const char *summary;
} Cli;

/* argv[0] is the command's name. Returns the exit status. */
typedef int (*CliCommand)(Cli *cli, int argc, char **argv);

/*
 * Reads the command's options (entries may be NULL), answers --help, and returns the operands. On
 * bad usage it says so and returns NULL: return EXIT_USAGE.
 */
GStrv cli_parse(Cli *cli, int argc, char **argv, const GOptionEntry *entries, unsigned min_operands,
                unsigned max_operands);
/* The same for a command whose only option is --json. */
GStrv cli_parse_json(Cli *cli, int argc, char **argv, gboolean *json, unsigned min_operands,
                     unsigned max_operands);

/* These print a message, made safe for the terminal, and return the exit status. */
int cli_fail(const char *format, ...) G_GNUC_PRINTF(1, 2);
int cli_usage(const Cli *cli, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Prints one line, made safe for the terminal. */
void cli_print(const char *format, ...) G_GNUC_PRINTF(1, 2);
/* Prints it and returns EXIT_SUCCESS. */
int cli_print_json(JsonObject *object);

typedef struct {
    const char *command;
    JsonObject *arguments; /* borrowed; may be NULL */
    const int *fd;         /* a descriptor to pass, or NULL */
    bool is_long;          /* wait for ever, rather than give up on a silent daemon */
    void (*progress)(JsonObject *progress, void *data); /* may be NULL */
    void *data;
} CliCall;

/* Asks the daemon and returns its result. */
JsonObject *cli_call(const Cli *cli, const CliCall *call, GError **error);
/* Calls with string arguments: name, value, ..., NULL. A NULL value is left out. */
JsonObject *cli_ask(const Cli *cli, const char *command, GError **error,
                    ...) G_GNUC_NULL_TERMINATED;
/* A long call that shows its progress on standard error, after this word. */
JsonObject *cli_call_with_progress(const Cli *cli, const char *command, JsonObject *arguments,
                                   const char *doing, GError **error);

#define CLI_JSON_OPTION(FLAG)                                                                      \
    {                                                                                              \
        "json", 0, 0, G_OPTION_ARG_NONE, &(FLAG), "Print JSON", NULL                               \
    }

int cli_budget(Cli *cli, int argc, char **argv);
int cli_check(Cli *cli, int argc, char **argv);
int cli_doctor(Cli *cli, int argc, char **argv);
int cli_map(Cli *cli, int argc, char **argv);
int cli_reclaim(Cli *cli, int argc, char **argv);
int cli_release(Cli *cli, int argc, char **argv);
int cli_set(Cli *cli, int argc, char **argv);
int cli_setup(Cli *cli, int argc, char **argv);
int cli_status(Cli *cli, int argc, char **argv);
int cli_trace(Cli *cli, int argc, char **argv);
int cli_replay(Cli *cli, int argc, char **argv);
int cli_tier(Cli *cli, int argc, char **argv);
int cli_top(Cli *cli, int argc, char **argv);
