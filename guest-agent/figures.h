/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The guest's memory figures, from /proc. */
#pragma once

#include <stdbool.h>

#include "vmtier/agent.h"

/* Fills all but the session and the hidden bytes. What the kernel does not give is 0. */
void figures_read(const char *proc_dir, VmtierAgentReport *report);
/* Whether DKMS leaves the running kernel out. */
bool kernel_is_unfit(const char *proc_dir);
