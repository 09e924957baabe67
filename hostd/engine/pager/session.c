/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/session.h"

#include <errno.h>
#include <gio/gio.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include "engine/pager/internal.h"
#include "util/crash.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/lock.h"

#define GREETING_TIMEOUT_NS (30 * NS_PER_SECOND)
#define ENGAGE_RETRY_NS     (500 * NS_PER_MS)
#define FAULT_RETRY_NS      (200 * NS_PER_MS)
#define NEVER               UINT64_MAX

/* Where the conversation stands. */
typedef enum {
    AWAIT_HELLO,
    AWAIT_ADMISSION,
    AWAIT_READY,
    AWAIT_ENGAGED,
    AWAIT_NEXT_TRY,
    SERVE,
    AWAIT_DISENGAGED,
    FINISHED,
} Step;

struct Session {
    PagerShared *shared;
    Channel *channel;
    GThread *thread;
    int bell;
    int changed;

    pthread_mutex_t lock; /* guards this group */
    SessionStatus status;
    char *dir;
    char *name;
    char *refusal;
    bool disengage_wanted;
    bool stop_wanted;

    /* The thread's own. */
    Step step;
    uint64_t deadline_ns;
    VmtierHello hello;
    pid_t pid;
    int uffd;
    GPtrArray *blocks; /* until there is a pager */
    VmtierMap map;
    pid_t scan_thread;
    VmtierScanHelpers helpers;
    Store *store;
    Placement *placement;
    Pager *pager;
    Message message;
};

static void report(Session *session, SessionPhase phase, const char *reason)
{
    LOCK_SCOPE(&session->lock);
    session->status.phase = phase;
    g_strlcpy(session->status.reason, reason, sizeof session->status.reason);
    eventfd_write(session->changed, 1);
}

static void set_engaged(Session *session, bool engaged)
{
    LOCK_SCOPE(&session->lock);
    session->status.engaged = engaged;
}

static void go_to(Session *session, Step step, uint64_t timeout_ns)
{
    session->step = step;
    session->deadline_ns = timeout_ns == NEVER ? NEVER : clock_now_ns() + timeout_ns;
}

static bool sent(int result, GError **error)
{
    errno = -result;
    return result == 0 || fail_errno(error, "cannot write to QEMU");
}

static bool send_welcome(Session *session, GError **error)
{
    int device = session->shared->device;
    VmtierWelcome welcome = {
        .type = VMTIER_MSG_WELCOME,
        .magic = VMTIER_ATTACH_MAGIC,
        .min_version = VMTIER_ATTACH_VERSION,
        .max_version = VMTIER_ATTACH_VERSION,
        .flags = VMTIER_WELCOME_TAKES_LISTS | (device >= 0 ? VMTIER_WELCOME_HAS_DEVICE : 0),
    };

    go_to(session, AWAIT_HELLO, GREETING_TIMEOUT_NS);
    return sent(channel_send(session->channel, &welcome, sizeof welcome, device), error);
}

static bool on_hello(Session *session, Message *message, GError **error)
{
    session->hello = message->hello;
    session->pid = message->sender;
    session->uffd = message_take_fd(message, 0);
    if (session->pid <= 0)
        return fail(error, VMTIER_ERROR_FAILED,
                    "its process is not visible; run vmtierd in the host's PID namespace");
    if (!uffd_check(session->uffd, error))
        return false;
    pthread_mutex_lock(&session->lock);
    session->status.hello = &session->hello;
    session->status.pid = session->pid;
    session->status.uffd = session->uffd;
    session->status.engaged = session->hello.flags & VMTIER_HELLO_ENGAGED;
    pthread_mutex_unlock(&session->lock);
    go_to(session, AWAIT_ADMISSION, NEVER);
    report(session, SESSION_OFFERED, "");
    return true;
}

static bool open_store(Session *session, GError **error)
{
    PagerShared *shared = session->shared;
    const char *dir = session->dir;

    if (session->hello.flags & VMTIER_HELLO_ENGAGED) {
        /* Never a new store: its evicted pages would come back as zeros. */
        session->placement = placement_open(dir, session->hello.instance, error);
        if (session->placement)
            session->store = store_open(dir, shared->tiers, &shared->store_options, error);
        if (!session->store)
            g_prefix_error(error, "cannot recover its evicted pages: ");
    } else if (store_remove(dir, shared->tiers, error)) {
        session->placement = placement_create(dir, session->hello.instance, error);
        if (session->placement)
            session->store =
                store_create(dir, session->name, shared->tiers, &shared->store_options, error);
    }
    if (session->store)
        store_join_pace(session->store, &shared->pace);
    return session->store != NULL;
}

static bool ask_to_engage(Session *session, GError **error)
{
    crash_point("attach-store-ready");
    set_engaged(session, true);
    go_to(session, AWAIT_ENGAGED, NEVER);
    return sent(channel_send_signal(session->channel, VMTIER_MSG_ENGAGE), error);
}

static bool on_blocked(Session *session, const Message *message)
{
    set_engaged(session, session->hello.flags & VMTIER_HELLO_ENGAGED);
    go_to(session, AWAIT_NEXT_TRY, ENGAGE_RETRY_NS);
    report(session, SESSION_ENGAGING, message->reason.text);
    return true;
}

static bool ask_to_disengage(Session *session, GError **error)
{
    crash_point("release-unregistered");
    go_to(session, AWAIT_DISENGAGED, NEVER);
    return sent(channel_send_signal(session->channel, VMTIER_MSG_DISENGAGE), error);
}

static void pass_on_scan(Session *session)
{
    if (!session->pager)
        return;
    scan_set_helpers(&session->pager->scan, &session->helpers);
    session->pager->scan.thread = session->scan_thread;
}

static bool on_engaged(Session *session, GError **error)
{
    PagerParts parts = {
        .shared = session->shared,
        .channel = session->channel,
        .uffd = session->uffd,
        .session_bell = session->bell,
        .pid = session->pid,
        .qemu_takes_advice = session->hello.flags & VMTIER_HELLO_TAKES_ADVICE,
        .store = session->store,
        .placement = session->placement,
    };

    crash_point("attach-engaged");
    session->pager = pager_new(&parts, error);
    if (!session->pager)
        return false;
    pass_on_scan(session);
    if (!pager_start(session->pager, session->blocks, error)) {
        /* A VM that is new to us is better off without us. */
        if (!(session->hello.flags & VMTIER_HELLO_ENGAGED) && pager_unregister(session->pager))
            channel_send_signal(session->channel, VMTIER_MSG_DISENGAGE);
        return false;
    }
    pager_publish_layout(session->pager, &session->map);
    pthread_mutex_lock(&session->lock);
    session->status.engine = &session->pager->engine;
    pthread_mutex_unlock(&session->lock);
    go_to(session, SERVE, NEVER);
    report(session, SESSION_SERVING, "");
    return true;
}

static bool on_block(Session *session, Message *message, GError **error)
{
    if (session->blocks->len >= VMTIER_MAX_BLOCKS)
        return fail(error, VMTIER_ERROR_INVALID, "QEMU sent too many blocks");

    Block *block = block_new(message, error);

    if (!block)
        return false;
    if (!session->pager) {
        g_ptr_array_add(session->blocks, block);
        return true;
    }
    if (!pager_place_block(session->pager, block, error) ||
        (session->step == SERVE && !pager_survey_block(session->pager, block, error)))
        return false;
    pager_publish_layout(session->pager, &session->map);
    return true;
}

static void on_block_gone(Session *session, uint64_t serial)
{
    for (unsigned i = session->blocks->len; i-- > 0;)
        if (((Block *)session->blocks->pdata[i])->serial == serial)
            g_ptr_array_remove_index(session->blocks, i);
    if (session->pager) {
        pager_remove_block(session->pager, serial);
        pager_publish_layout(session->pager, &session->map);
    }
}

static bool on_discard(Session *session, const VmtierRange *ranges, uint32_t count,
                       uint64_t sequence, GError **error)
{
    int result = session->pager ? 0 : -EBUSY;

    for (uint32_t i = 0; i < count && result == 0; i++)
        result = pager_discard(session->pager, &ranges[i]);

    VmtierDone done = {VMTIER_MSG_DISCARDED, (uint32_t)-result, sequence};

    return sent(channel_send(session->channel, &done, sizeof done, -1), error);
}

static bool out_of_turn(const Message *message, GError **error)
{
    return fail(error, VMTIER_ERROR_INVALID, "QEMU sent message %u out of turn", message->type);
}

static bool on_first_message(Session *session, Message *message, GError **error)
{
    if (message->type == VMTIER_MSG_BLOCKED)
        return fail(error, VMTIER_ERROR_FAILED, "%s", message->reason.text);
    return message->type == VMTIER_MSG_HELLO ? on_hello(session, message, error)
                                             : out_of_turn(message, error);
}

static bool on_message(Session *session, Message *message, GError **error)
{
    uint32_t type = message->type;
    Step step = session->step;

    if (step == AWAIT_HELLO)
        return on_first_message(session, message, error);
    if (type == VMTIER_MSG_READY && step == AWAIT_READY)
        return open_store(session, error) && ask_to_engage(session, error);
    if (type == VMTIER_MSG_ENGAGED && step == AWAIT_ENGAGED)
        return on_engaged(session, error);
    if (type == VMTIER_MSG_BLOCKED && step == AWAIT_ENGAGED)
        return on_blocked(session, message);
    if (type == VMTIER_MSG_BLOCK)
        return on_block(session, message, error);
    if (type == VMTIER_MSG_DISCARD)
        return on_discard(session, &message->discard.range, 1, message->discard.sequence, error);
    if (type == VMTIER_MSG_DISCARD_LIST)
        return on_discard(session, message->discards.ranges, message->discards.count,
                          message->discards.sequence, error);

    if (type == VMTIER_MSG_DISENGAGED && step == AWAIT_DISENGAGED) {
        crash_point("release-disengaged");
        set_engaged(session, false);
        go_to(session, FINISHED, NEVER);
    } else if (type == VMTIER_MSG_BLOCK_GONE) {
        on_block_gone(session, message->block_gone.serial);
    } else if (type == VMTIER_MSG_MAP) {
        session->map = message->map;
        if (session->pager)
            pager_publish_layout(session->pager, &session->map);
    } else if (type == VMTIER_MSG_SCAN) {
        session->scan_thread = (pid_t)message->scan.thread_id;
        pass_on_scan(session);
    } else if (type == VMTIER_MSG_SCAN_HELPERS) {
        session->helpers = message->helpers;
        pass_on_scan(session);
    } else if (type == VMTIER_MSG_DROPPED) {
        channel_dropped(session->channel, &message->done);
    } else {
        return out_of_turn(message, error);
    }
    return true;
}

static bool on_deadline(Session *session, GError **error)
{
    if (session->step == AWAIT_NEXT_TRY)
        return ask_to_engage(session, error);
    if (session->step != SERVE)
        return fail(error, VMTIER_ERROR_FAILED,
                    "QEMU does not answer; is it stopped, or at its limit of open files?");
    session->deadline_ns = NEVER;
    session->pager->retry_due = false;
    pager_wake_all(session->pager);
    return true;
}

/* What the main loop and the fault threads have asked for. */
static bool follow_wishes(Session *session, GError **error)
{
    pthread_mutex_lock(&session->lock);

    bool admitted = session->dir != NULL;
    bool disengage = session->disengage_wanted;
    bool stop = session->stop_wanted;

    pthread_mutex_unlock(&session->lock);
    if (stop)
        return fail(error, VMTIER_ERROR_FAILED, "%s", session->refusal ? session->refusal : "");
    if (session->step == AWAIT_ADMISSION && admitted)
        go_to(session, AWAIT_READY, GREETING_TIMEOUT_NS);
    if (session->step != SERVE)
        return true;
    if (session->pager->tampered)
        return fail(error, VMTIER_ERROR_INVALID, "QEMU has made its userfaultfd blocking");
    if (session->pager->retry_due && session->deadline_ns == NEVER)
        go_to(session, SERVE, FAULT_RETRY_NS);
    if (!disengage)
        return true;
    if (!pager_unregister(session->pager))
        return fail(error, VMTIER_ERROR_FAILED, "cannot detach while pages are evicted");
    return ask_to_disengage(session, error);
}

static bool take_turn(Session *session, GError **error)
{
    struct pollfd waits[] = {
        {.fd = session->bell, .events = POLLIN},
        {.fd = session->step == AWAIT_ADMISSION ? -1 : channel_fd(session->channel),
         .events = POLLIN},
    };
    uint64_t now_ns = clock_now_ns();
    uint64_t deadline_ns = session->deadline_ns;
    eventfd_t rings;

    if (now_ns >= deadline_ns)
        return on_deadline(session, error);
    poll(waits, 2, deadline_ns == NEVER ? -1 : (int)((deadline_ns - now_ns) / NS_PER_MS) + 1);
    if (waits[0].revents)
        eventfd_read(session->bell, &rings);
    if (waits[1].revents) {
        bool handled = channel_receive(session->channel, &session->message, error) &&
                       on_message(session, &session->message, error);

        message_clear(&session->message);
        if (!handled)
            return false;
    }
    return session->step == FINISHED || follow_wishes(session, error);
}

static void *run(void *data)
{
    Session *session = data;
    g_autoptr(GError) error = NULL;
    bool going = send_welcome(session, &error);

    while (going && session->step != FINISHED)
        going = take_turn(session, &error);

    const char *reason = error ? error->message : "";

    if (*reason)
        channel_send_refusal(session->channel, reason);
    /* Only now, with no discard under way, may QEMU see the connection end. */
    shutdown(channel_fd(session->channel), SHUT_RDWR);
    pthread_mutex_lock(&session->lock);
    session->status.hung_up = g_error_matches(error, G_IO_ERROR, G_IO_ERROR_CONNECTION_CLOSED);
    pthread_mutex_unlock(&session->lock);
    report(session, SESSION_ENDED, reason);
    return NULL;
}

Session *session_new(PagerShared *shared, int socket, int changed)
{
    int bell = eventfd(0, EFD_CLOEXEC);

    if (bell < 0) {
        close(socket);
        return NULL;
    }

    Session *session = g_new0(Session, 1);

    session->shared = shared;
    session->channel = channel_new(socket);
    session->bell = bell;
    session->changed = changed;
    session->uffd = -1;
    session->status.engaged = true;
    session->blocks = g_ptr_array_new_with_free_func((GDestroyNotify)block_free);
    lock_init(&session->lock);
    session->thread = g_thread_new("session", run, session);
    return session;
}

void session_status(Session *session, SessionStatus *status)
{
    LOCK_SCOPE(&session->lock);
    *status = session->status;
}

void session_admit(Session *session, const char *dir, const char *name)
{
    LOCK_SCOPE(&session->lock);
    session->dir = g_strdup(dir);
    session->name = g_strdup(name);
    if (session->status.phase == SESSION_OFFERED)
        session->status.phase = SESSION_ENGAGING;
    eventfd_write(session->bell, 1);
}

void session_disengage(Session *session)
{
    LOCK_SCOPE(&session->lock);
    session->disengage_wanted = true;
    eventfd_write(session->bell, 1);
}

void session_stop(Session *session, const char *reason)
{
    LOCK_SCOPE(&session->lock);
    if (!session->stop_wanted)
        session->refusal = g_strdup(reason);
    session->stop_wanted = true;
    eventfd_write(session->bell, 1);
}

bool session_has_store(const char *dir)
{
    return placement_exists(dir);
}

bool session_remove_store(const char *dir, Tiers *tiers, GError **error)
{
    if (!store_remove(dir, tiers, error))
        return false;
    placement_delete(dir);
    return true;
}

void session_free(Session *session)
{
    session_stop(session, NULL);
    g_thread_join(session->thread);
    g_clear_pointer(&session->pager, pager_free);
    g_clear_pointer(&session->store, store_close);
    g_clear_pointer(&session->placement, placement_free);
    g_ptr_array_unref(session->blocks);
    channel_free(session->channel);
    fd_clear(&session->uffd);
    fd_clear(&session->bell);
    g_free(session->dir);
    g_free(session->name);
    g_free(session->refusal);
    pthread_mutex_destroy(&session->lock);
    g_free(session);
}
