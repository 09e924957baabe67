/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/starts.h"

#include <glib-unix.h>
#include <string.h>
#include <sys/inotify.h>

#include "util/fd.h"
#include "virt/calls.h"

#define SUFFIX ".pid"

struct StartWatch {
    int fd;
    unsigned source;
    void (*started)(const char *name, void *data);
    void *data;
};

static gboolean on_events(int fd, G_GNUC_UNUSED GIOCondition condition, void *data)
{
    const StartWatch *watch = data;
    _Alignas(struct inotify_event) char buffer[4096];
    ssize_t size = read(fd, buffer, sizeof buffer);

    for (ssize_t at = 0; at < size;) {
        struct inotify_event *event = (void *)(buffer + at);

        at += (ssize_t)sizeof *event + event->len;
        if (event->len > 0 && g_str_has_suffix(event->name, SUFFIX)) {
            event->name[strlen(event->name) - strlen(SUFFIX)] = '\0';
            watch->started(event->name, watch->data);
        }
    }
    return G_SOURCE_CONTINUE;
}

StartWatch *start_watch_new(const char *uri, void (*started)(const char *name, void *data),
                            void *data)
{
    g_auto(GStrv) directories = call_pid_directories(uri);
    StartWatch *watch = g_new(StartWatch, 1);

    *watch = (StartWatch){inotify_init1(IN_NONBLOCK | IN_CLOEXEC), 0, started, data};
    if (watch->fd < 0) {
        g_warning("a domain that is being restored will count only once it is loaded: inotify: %s",
                  g_strerror(errno));
        return watch;
    }
    for (char **directory = directories; *directory; directory++)
        inotify_add_watch(watch->fd, *directory, IN_CREATE | IN_ONLYDIR);
    watch->source = g_unix_fd_add(watch->fd, G_IO_IN, on_events, watch);
    return watch;
}

void start_watch_free(StartWatch *watch)
{
    g_clear_handle_id(&watch->source, g_source_remove);
    fd_clear(&watch->fd);
    g_free(watch);
}
