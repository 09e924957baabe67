/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtierd's command line. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#define DEFAULT_CONFIG_PATH "/etc/vmtier/vmtier.conf"
#define DEFAULT_RUNTIME_DIR "/run/vmtier"

/* Strings are NULL where the flag was not given. */
typedef struct {
    char *config_path;
    char *runtime_dir;
    char *connect;
    char *budget;
    char **tiers;
    gboolean check_config;
    gboolean rescue;
} Flags;

/* Answers --help and --version, and exits. A failure is bad usage: exit with 2. */
bool flags_parse(int argc, char **argv, Flags *flags, GError **error);
void flags_clear(Flags *flags);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Flags, flags_clear)
