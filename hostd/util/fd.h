/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Scoped file descriptors. */
#pragma once

#include <errno.h>
#include <unistd.h>

/* Closes *fd unless it is negative, and sets it to -1. Leaves errno alone. */
static inline void fd_clear(int *fd)
{
    int saved = errno;

    if (*fd >= 0)
        close(*fd);
    *fd = -1;
    errno = saved;
}

#define auto_fd __attribute__((cleanup(fd_clear))) int
