/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Linked into vmtierd-crash. With VMTIER_CRASH_AT=NAME:N, the daemon kills itself the Nth time that
 * it passes the crash point of that name.
 */
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "util/crash.h"

void crash_point(const char *name)
{
    static atomic_long passes;
    const char *wanted = getenv("VMTIER_CRASH_AT");
    size_t length = strlen(name);

    if (!wanted || strncmp(wanted, name, length) != 0 || wanted[length] != ':' ||
        ++passes < strtol(wanted + length + 1, NULL, 10))
        return;
    kill(getpid(), SIGKILL);
    pause();
}
