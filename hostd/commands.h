/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The commands of the control socket. */
#pragma once

#include "host.h"

typedef struct Commands Commands;

/* Listens on control.sock in the runtime directory. */
Commands *commands_new(Host *host, const char *runtime_dir, GError **error);
/* Call it before the host is freed. */
void commands_free(Commands *commands);
