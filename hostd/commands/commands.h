/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The commands of the control socket. */
#pragma once

#include "host/host.h"

typedef struct Commands Commands;

/* Listens on control.sock in the runtime directory. */
Commands *commands_new(Host *host, const char *runtime_dir, GError **error);
/* Call it after the main loop has run for the last time, and before the host is freed. */
void commands_free(Commands *commands);

/* Checks what config_load() cannot: the tags in the rules. */
bool commands_check_config(const Config *config, GError **error);
/*
 * Applies the rules and starts, moves or stops the metrics. Call it before the main loop first
 * runs, and on each reload. A failure changes nothing.
 */
bool commands_configure(Commands *commands, const Config *config, GError **error);
