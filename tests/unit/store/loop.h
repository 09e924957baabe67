/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Block devices for tests. */
#pragma once

#include <glib.h>

/* Goes away with its last descriptor, also when a test crashes. */
typedef struct {
    int fd;
    char *path;
    char *backing_path;
} Loop;

void make_blank_file(const char *path, guint64 size_bytes);
/* A blank device on a file in dir, or NULL after marking the test as skipped. */
Loop *loop_new(const char *dir, guint64 size_bytes);
void loop_free(Loop *loop);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Loop, loop_free)
