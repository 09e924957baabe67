/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/process.h"

#include <fcntl.h>
#include <glib.h>
#include <stdbool.h>
#include <string.h>
#include <sys/syscall.h>

#include "util/fd.h"
#include "util/frame.h"

/* As proc(5) numbers them. */
#define STAT_NAME       2
#define STAT_START_TIME 22
#define STAT_PROCESSOR  39

static bool read_text(const char *path, char *text, size_t size)
{
    auto_fd fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = fd < 0 ? -1 : read(fd, text, size - 1);

    text[MAX(length, 0)] = '\0';
    return length > 0;
}

static int64_t stat_field(pid_t thread, int field)
{
    char path[64];
    char text[1024];

    /* The thread's own file: the process's adds up all its threads first. */
    g_snprintf(path, sizeof path, "/proc/%d/task/%d/stat", thread, thread);
    read_text(path, text, sizeof text);

    /* The name may hold anything, parentheses too. */
    const char *at = strrchr(text, ')');

    for (int i = STAT_NAME; at && i < field; i++)
        at = strchr(at + 1, ' ');
    return at ? g_ascii_strtoll(at, NULL, 10) : -1;
}

int thread_last_cpu(pid_t thread)
{
    return (int)stat_field(thread, STAT_PROCESSOR);
}

uint64_t process_start_time(pid_t pid)
{
    int64_t ticks = stat_field(pid, STAT_START_TIME);

    return ticks < 0 ? 0 : (uint64_t)ticks;
}

int process_open(pid_t pid, uint64_t start_time)
{
    int fd = (int)syscall(SYS_pidfd_open, pid, 0);

    /* Checked afterwards: the descriptor then belongs to the process that was checked. */
    uint64_t found = fd >= 0 ? process_start_time(pid) : 0;

    if (found != 0 && found != start_time) {
        fd_clear(&fd);
        errno = ESRCH;
    }
    /* The pid has gone to a thread of another process. */
    if (fd < 0 && (errno == EINVAL || errno == ENOENT))
        errno = ESRCH;
    return fd;
}

uint64_t meminfo_bytes(const char *key)
{
    char text[4096] = "\n";
    char label[64];

    read_text("/proc/meminfo", text + 1, sizeof text - 1);
    g_snprintf(label, sizeof label, "\n%s:", key);

    const char *line = strstr(text, label);

    return line ? g_ascii_strtoull(line + strlen(label), NULL, 10) * KIB : 0;
}
