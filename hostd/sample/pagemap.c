/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "sample/pagemap.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>

#include "util/clock.h"
#include "util/error.h"

int pagemap_open(pid_t pid, GError **error)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/pagemap", (int)pid);
    int fd = open(path, O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        fail_errno(error, "cannot open %s, which takes root or the VM's own user", path);
    return fd;
}

int pagemap_read(int fd, const SampleWindow *window, uint64_t *entries)
{
    size_t size = window->frames.count * sizeof *entries;
    off_t offset = (off_t)(window->host_address / frame_size_bytes() * sizeof *entries);
    ssize_t got = pread(fd, entries, size, offset);

    if (got < 0)
        return -errno;
    /* The file reads as empty once the process has ended. */
    if ((size_t)got < size)
        return -ESRCH;
    memset(entries + window->frames.count, 0, WINDOW_FRAMES * sizeof *entries - size);
    return 0;
}

uint64_t sampler_thread_cpu_ns(Sampler *sampler)
{
    (void)sampler;
    return clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
}
