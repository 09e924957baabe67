/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What the parts of `vmtier setup` share. Each part looks at the host and adds steps to a plan.
 * A step enters what it is about to do in the record first, so that --undo finds it after a crash.
 */
#pragma once

#include "cli.h"

#define SETUP_DIR     "/var/lib/vmtier-setup"
#define SETUP_SWAP    "/var/vmtier.swap"
#define SETUP_COMMENT "# Written by `vmtier setup`, and removed by `vmtier setup --undo`.\n"

typedef struct Setup Setup;
typedef bool (*SetupAction)(Setup *setup, const void *subject, GError **error);

struct Setup {
    GKeyFile *record;
    GArray *steps;
    /* The swap file that is asked for; a size of 0 is chosen to fit. */
    const char *swap_path;
    uint64_t swap_bytes;
};

/* Without an action, the line only tells what stays as it is. */
void setup_add(Setup *setup, const char *topic, SetupAction action, const void *subject,
               const char *format, ...) G_GNUC_PRINTF(5, 6);
/* Writes the record to disk. */
bool setup_save(Setup *setup, GError **error);

/* setup-host.c */

/* Without its outer spaces, to be freed; empty if it cannot be read. */
char *setup_read(const char *path);
/* Replaces a file in one step, and keeps its mode. With NULL for the text, removes it. */
bool setup_write(const char *path, const char *text, GError **error);
/* Runs a program of the system's. The error holds what it said. */
bool setup_run(GError **error, ...) G_GNUC_NULL_TERMINATED;
/* The first file that the globs match, other than ours, in which a line matches; to be freed. */
char *setup_find_line(const char *const *globs, const char *ours, const char *pattern);

/* The first fails if the plan should not be carried out at all. */
bool setup_plan_swap(Setup *setup, GError **error);
void setup_plan_settings(Setup *setup);
void setup_plan_module(Setup *setup);
void setup_undo_swap(Setup *setup);
void setup_undo_settings(Setup *setup);
void setup_undo_module(Setup *setup);
