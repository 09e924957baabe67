/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Runs a Peer on the channel's socket, as one source of the main loop. */
#include "notify/notifier.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "notify/peer.h"
#include "util/fd.h"

#define RECONNECT_US G_TIME_SPAN_SECOND
/* Most VMs that have no channel by then never get one. */
#define PROMPT_TRIES 30U
#define LATER_FACTOR 10
/* One read of this size per pause is all that a guest can make the daemon do. */
#define READ_BYTES    4096
#define READ_PAUSE_US (50 * G_TIME_SPAN_MILLISECOND)
/* Bounds the kernel's memory, and how stale the news can get that waits for a slow agent. */
#define SEND_BUFFER_BYTES 32768

struct Notifier {
    GSource source;
    char *socket_path;
    const NotifierSource *frames;
    void *data;

    int fd;
    gpointer fd_tag;
    GIOCondition events; /* that the main loop watches for */
    Peer *peer;          /* NULL while there is no connection */
    int64_t connect_due_us, read_due_us;
    unsigned failures; /* to connect, in a row */

    /* What other threads leave for the main loop. */
    pthread_mutex_t lock;
    Expected expected;
    FrameRange changed;
    bool has_news;
    bool wants_news;
};

/*
 * QEMU's user may own the directory, so a symbolic link must not lead the daemon to another
 * socket. Going through the descriptor also lifts the limit on the length of the path.
 */
static int connect_to(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int size = SEND_BUFFER_BYTES;
    auto_fd file = open(path, O_PATH | O_NOFOLLOW | O_CLOEXEC);
    int fd = file < 0 ? -1 : socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return -1;
    g_snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d", file);
    if (setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &size, sizeof(size)) < 0 ||
        connect(fd, (struct sockaddr *)&address, sizeof(address)) < 0)
        fd_clear(&fd);
    return fd;
}

static void try_connecting(Notifier *notifier, int64_t now_us)
{
    int64_t step_us = RECONNECT_US * (notifier->failures < PROMPT_TRIES ? 1 : LATER_FACTOR);

    /* At a round time, so that one wake-up serves all VMs. */
    notifier->connect_due_us = (now_us + RECONNECT_US / 2 + step_us) / step_us * step_us;
    notifier->fd = connect_to(notifier->socket_path);
    notifier->failures = notifier->fd < 0 ? MIN(notifier->failures + 1, PROMPT_TRIES) : 0;
    if (notifier->fd < 0)
        return;
    notifier->events = G_IO_IN;
    notifier->fd_tag = g_source_add_unix_fd(&notifier->source, notifier->fd, notifier->events);
    notifier->peer = peer_new(notifier->frames, notifier->data);
}

static void disconnect(Notifier *notifier)
{
    if (!notifier->peer)
        return;
    g_source_remove_unix_fd(&notifier->source, notifier->fd_tag);
    fd_clear(&notifier->fd);
    g_clear_pointer(&notifier->peer, peer_free);
}

/* These return false when the connection has ended. */
static bool receive(Notifier *notifier, int64_t now_us)
{
    GIOCondition events = g_source_query_unix_fd(&notifier->source, notifier->fd_tag);
    uint8_t bytes[READ_BYTES];
    ssize_t size;

    if (events & (G_IO_HUP | G_IO_ERR))
        return false;
    if (!(events & G_IO_IN))
        return true;
    size = recv(notifier->fd, bytes, sizeof(bytes), 0);
    if (size <= 0)
        return size < 0 && errno == EAGAIN;
    peer_receive(notifier->peer, bytes, (size_t)size, now_us);
    notifier->read_due_us = now_us + READ_PAUSE_US;
    return true;
}

static bool transmit(Notifier *notifier)
{
    AgentWriter *writer = peer_writer(notifier->peer);
    ssize_t size = writer->size ? send(notifier->fd, writer->bytes, writer->size, MSG_NOSIGNAL) : 0;

    if (size < 0)
        return errno == EAGAIN;
    agent_writer_consume(writer, (size_t)size);
    return true;
}

static void take_news(Notifier *notifier)
{
    pthread_mutex_lock(&notifier->lock);
    if (notifier->has_news)
        peer_hint(notifier->peer, &notifier->expected, notifier->changed);
    notifier->changed = (FrameRange){0};
    notifier->has_news = false;
    pthread_mutex_unlock(&notifier->lock);
}

static bool serve(Notifier *notifier, int64_t now_us, int64_t *due_us)
{
    GIOCondition events = 0;

    if (!receive(notifier, now_us) || !transmit(notifier))
        return false;
    take_news(notifier);
    *due_us = peer_run(notifier->peer, now_us);

    /* Decided before sending: a peer that ran out of room runs again as soon as there is some. */
    if (!agent_writer_has_room(peer_writer(notifier->peer)))
        events |= G_IO_OUT;
    if (!transmit(notifier))
        return false;
    if (peer_writer(notifier->peer)->size > 0)
        events |= G_IO_OUT;

    if (now_us >= notifier->read_due_us)
        events |= G_IO_IN;
    else
        *due_us = MIN(*due_us, notifier->read_due_us);
    if (events != notifier->events)
        g_source_modify_unix_fd(&notifier->source, notifier->fd_tag, events);
    notifier->events = events;
    return true;
}

static gboolean dispatch(GSource *source, G_GNUC_UNUSED GSourceFunc callback,
                         G_GNUC_UNUSED gpointer data)
{
    Notifier *notifier = (Notifier *)source;
    int64_t now_us = g_source_get_time(source), due_us = 0;

    if (!notifier->peer && now_us >= notifier->connect_due_us)
        try_connecting(notifier, now_us);
    if (notifier->peer && !serve(notifier, now_us, &due_us))
        disconnect(notifier);
    if (!notifier->peer)
        due_us = notifier->connect_due_us;

    pthread_mutex_lock(&notifier->lock);
    notifier->wants_news = notifier->peer && peer_report(notifier->peer)->state == AGENT_ACTIVE;
    if (notifier->wants_news && notifier->has_news)
        due_us = 0;
    g_source_set_ready_time(source, due_us == G_MAXINT64 ? -1 : due_us);
    pthread_mutex_unlock(&notifier->lock);
    return G_SOURCE_CONTINUE;
}

Notifier *notifier_new(const char *socket_path, const NotifierSource *source, void *data)
{
    static GSourceFuncs functions = {.dispatch = dispatch};
    Notifier *notifier = (Notifier *)g_source_new(&functions, sizeof(Notifier));

    notifier->socket_path = g_strdup(socket_path);
    notifier->frames = source;
    notifier->data = data;
    notifier->fd = -1;
    pthread_mutex_init(&notifier->lock, NULL);
    g_source_set_ready_time(&notifier->source, 0);
    g_source_attach(&notifier->source, g_main_context_get_thread_default());
    return notifier;
}

void notifier_free(Notifier *notifier)
{
    if (!notifier)
        return;
    disconnect(notifier);
    g_free(notifier->socket_path);
    pthread_mutex_destroy(&notifier->lock);
    g_source_destroy(&notifier->source);
    g_source_unref(&notifier->source);
}

/* Ends the last expectation, whose frames need another look since some may not have gone. */
static void post(Notifier *notifier, const FrameIndex *frames, size_t count, FrameRange changed)
{
    Expected *expected = &notifier->expected;

    pthread_mutex_lock(&notifier->lock);
    for (size_t i = 0; i < expected->count; i++)
        changed = frame_range_join(changed, (FrameRange){expected->frames[i], 1});
    notifier->changed = frame_range_join(notifier->changed, changed);
    expected->count = MIN(count, NOTIFIER_MAX_EXPECTED);
    for (size_t i = 0; i < expected->count; i++)
        expected->frames[i] = frames[i];
    notifier->has_news = true;
    if (notifier->wants_news)
        g_source_set_ready_time(&notifier->source, 0);
    pthread_mutex_unlock(&notifier->lock);
}

void notifier_expect(Notifier *notifier, const FrameIndex *frames, size_t count)
{
    post(notifier, frames, count, (FrameRange){0});
}

void notifier_poke(Notifier *notifier, FrameRange range)
{
    post(notifier, NULL, 0, range);
}

void notifier_report(const Notifier *notifier, AgentReport *report)
{
    *report =
        notifier->peer ? *peer_report(notifier->peer) : (AgentReport){.state = AGENT_NO_CHANNEL};
}

const char *agent_state_name(AgentState state)
{
    static const char *const names[] = {
        [AGENT_NO_CHANNEL] = "no-channel",
        [AGENT_ABSENT] = "absent",
        [AGENT_NO_MODULE] = "no-module",
        [AGENT_ACTIVE] = "active",
    };

    return names[state];
}
