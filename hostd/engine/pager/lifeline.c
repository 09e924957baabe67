/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/lifeline.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <systemd/sd-daemon.h>

#include "engine/pager/uffd.h"
#include "util/fd.h"
#include "util/frame.h"
#include "util/process.h"

/* The pid follows, and then the process's start time. */
#define NAME_PREFIX "uffd1-"

/* Linux 6.9 and later. */
#define PIDFD_OF_THREAD O_EXCL

/* All that a process can map, as far as the kernel lets a range reach. */
#define LOWEST_ADDRESS  ((uint64_t)1 << 16)
#define HIGHEST_ADDRESS (((uint64_t)1 << 47) - frame_size_bytes())

typedef struct {
    int fd;
    char *name; /* in systemd's store */
} Lifeline;

struct Lifelines {
    GHashTable *by_pid;
};

static void lifeline_free(void *data)
{
    Lifeline *lifeline = data;

    close(lifeline->fd);
    g_free(lifeline->name);
    g_free(lifeline);
}

static char *name_for(pid_t pid)
{
    return g_strdup_printf(NAME_PREFIX "%d-%" PRIu64, (int)pid, process_start_time(pid));
}

static void remove_from_store(const char *name)
{
    sd_notifyf(0, "FDSTOREREMOVE=1\nFDNAME=%s", name);
}

static Lifeline *insert(Lifelines *lifelines, pid_t pid, int fd)
{
    Lifeline *lifeline = g_new(Lifeline, 1);

    *lifeline = (Lifeline){fd, name_for(pid)};
    g_hash_table_insert(lifelines->by_pid, GINT_TO_POINTER(pid), lifeline);
    return lifeline;
}

Lifelines *lifelines_new(void)
{
    Lifelines *lifelines = g_new(Lifelines, 1);
    char **names = NULL;
    int count = sd_listen_fds_with_names(false, &names);

    lifelines->by_pid = g_hash_table_new_full(NULL, NULL, NULL, lifeline_free);
    for (int i = 0; i < count; i++) {
        pid_t pid = (pid_t)number_after(names[i], NAME_PREFIX);
        g_autofree char *name = name_for(pid);

        /* The pid may have gone to another process. */
        if (g_str_equal(names[i], name)) {
            insert(lifelines, pid, SD_LISTEN_FDS_START + i);
        } else {
            close(SD_LISTEN_FDS_START + i);
            remove_from_store(names[i]);
        }
        free(names[i]);
    }
    free(names);
    return lifelines;
}

void lifelines_free(Lifelines *lifelines)
{
    g_hash_table_unref(lifelines->by_pid);
    g_free(lifelines);
}

void lifelines_keep(Lifelines *lifelines, pid_t pid, int uffd)
{
    int fd = fcntl(uffd, F_DUPFD_CLOEXEC, 0);

    if (fd < 0)
        return;

    const Lifeline *lifeline = insert(lifelines, pid, fd);
    g_autofree char *request = g_strdup_printf("FDSTORE=1\nFDPOLL=0\nFDNAME=%s", lifeline->name);

    /* systemd keeps one copy of each open file, however often it is given one. */
    sd_pid_notify_with_fds(0, 0, request, &fd, 1);
}

void lifelines_drop(Lifelines *lifelines, pid_t pid)
{
    const Lifeline *lifeline = g_hash_table_lookup(lifelines->by_pid, GINT_TO_POINTER(pid));

    if (lifeline)
        remove_from_store(lifeline->name);
    g_hash_table_remove(lifelines->by_pid, GINT_TO_POINTER(pid));
}

void lifelines_prune(Lifelines *lifelines, gboolean (*is_known)(pid_t pid, void *data), void *data)
{
    g_autoptr(GList) pids = g_hash_table_get_keys(lifelines->by_pid);

    for (const GList *pid = pids; pid; pid = pid->next)
        if (!is_known(GPOINTER_TO_INT(pid->data), data))
            lifelines_drop(lifelines, GPOINTER_TO_INT(pid->data));
}

/* The main thread has left, and with it the usual way to the process's descriptors. */
static int take_from_thread(const char *tasks, const char *thread)
{
    g_autofree char *path = g_build_filename(tasks, thread, "fd", NULL);
    g_autoptr(GDir) fds = g_dir_open(path, 0, NULL);
    auto_fd pidfd = (int)syscall(SYS_pidfd_open, strtol(thread, NULL, 10), PIDFD_OF_THREAD);

    for (const char *name; fds && pidfd >= 0 && (name = g_dir_read_name(fds));) {
        g_autofree char *link = g_build_filename(path, name, NULL);
        g_autofree char *target = g_file_read_link(link, NULL);
        auto_fd fd = g_strcmp0(target, UFFD_LINK) == 0
                         ? (int)syscall(SYS_pidfd_getfd, pidfd, strtol(name, NULL, 10), 0)
                         : -1;

        if (fd >= 0 && uffd_check(fd, NULL))
            return g_steal_fd(&fd);
    }
    return -1;
}

static const Lifeline *find(Lifelines *lifelines, pid_t pid)
{
    const Lifeline *lifeline = g_hash_table_lookup(lifelines->by_pid, GINT_TO_POINTER(pid));
    g_autofree char *tasks = g_strdup_printf("/proc/%d/task", (int)pid);
    g_autoptr(GDir) threads = lifeline ? NULL : g_dir_open(tasks, 0, NULL);

    for (const char *name; threads && !lifeline && (name = g_dir_read_name(threads));) {
        int fd = take_from_thread(tasks, name);

        lifeline = fd < 0 ? NULL : insert(lifelines, pid, fd);
    }
    return lifeline;
}

int lifelines_unblock(Lifelines *lifelines, pid_t pid)
{
    const Lifeline *lifeline = find(lifelines, pid);
    struct uffd_msg fault;
    int count = 0;

    if (!lifeline)
        return -1;
    fcntl(lifeline->fd, F_SETFL, O_NONBLOCK);
    /* Page by page, since we may not know where its RAM is. That also wakes the thread. */
    for (; uffd_read(lifeline->fd, &fault, 1) > 0 && count < UINT16_MAX; count++)
        uffd_unregister(lifeline->fd, fault.arg.pagefault.address, frame_size_bytes());
    /* Faults that a daemon has read and not served come again, for the next call. */
    uffd_wake(lifeline->fd, LOWEST_ADDRESS, HIGHEST_ADDRESS - LOWEST_ADDRESS);
    return count;
}
