/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/rare-watch.h"

#include <glib-unix.h>
#include <sys/epoll.h>

struct RareWatch {
    int fd;
    void (*ready)(void *data);
    void *data;
    unsigned source; /* of its own, if the kernel had no room for it among the others */
};

static int epoll = -1;

/* One at a time, since a callback may free any watch. */
static gboolean on_any(int fd, G_GNUC_UNUSED GIOCondition condition, G_GNUC_UNUSED void *unused)
{
    struct epoll_event event;

    if (epoll_wait(fd, &event, 1, 0) == 1) {
        const RareWatch *watch = event.data.ptr;

        watch->ready(watch->data);
    }
    return G_SOURCE_CONTINUE;
}

static gboolean on_own(G_GNUC_UNUSED int fd, G_GNUC_UNUSED GIOCondition condition, void *data)
{
    const RareWatch *watch = data;

    watch->ready(watch->data);
    return G_SOURCE_CONTINUE;
}

RareWatch *rare_watch_new(int fd, void (*ready)(void *data), void *data)
{
    RareWatch *watch = g_new(RareWatch, 1);
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = watch};

    *watch = (RareWatch){fd, ready, data, 0};
    if (epoll < 0 && (epoll = epoll_create1(EPOLL_CLOEXEC)) >= 0)
        g_unix_fd_add(epoll, G_IO_IN, on_any, NULL);
    if (epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event) < 0)
        watch->source = g_unix_fd_add(fd, G_IO_IN, on_own, watch);
    return watch;
}

void rare_watch_free(RareWatch *watch)
{
    if (watch->source)
        g_source_remove(watch->source);
    else
        epoll_ctl(epoll, EPOLL_CTL_DEL, watch->fd, NULL);
    g_free(watch);
}
