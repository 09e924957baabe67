/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "loop.h"

#include <fcntl.h>
#include <linux/loop.h>
#include <sys/ioctl.h>

#include "util/fd.h"

/* Another process may take a free device before we do. */
#define ATTEMPTS 16U

void make_blank_file(const char *path, guint64 size_bytes)
{
    auto_fd fd = open(path, O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);

    g_assert_no_errno(ftruncate(fd, (off_t)size_bytes));
}

Loop *loop_new(const char *dir, guint64 size_bytes)
{
    g_autofree char *backing_path = g_build_filename(dir, "backing", NULL);
    auto_fd control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);

    make_blank_file(backing_path, size_bytes);
    auto_fd backing = open(backing_path, O_RDWR | O_CLOEXEC);
    struct loop_config config = {.fd = backing, .info.lo_flags = LO_FLAGS_AUTOCLEAR};
    for (unsigned attempt = 0; control >= 0 && attempt < ATTEMPTS; attempt++) {
        g_autofree char *path = g_strdup_printf("/dev/loop%d", ioctl(control, LOOP_CTL_GET_FREE));
        auto_fd fd = open(path, O_RDWR | O_CLOEXEC);

        if (fd >= 0 && ioctl(fd, LOOP_CONFIGURE, &config) == 0) {
            Loop loop = {g_steal_fd(&fd), g_steal_pointer(&path), g_steal_pointer(&backing_path)};

            return g_memdup2(&loop, sizeof(loop));
        }
    }
    g_test_skip("loop devices need root");
    return NULL;
}

void loop_free(Loop *loop)
{
    close(loop->fd);
    g_free(loop->path);
    g_free(loop->backing_path);
    g_free(loop);
}
