/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/fault-thread.h"

#include <errno.h>
#include <liburing.h>
#include <sched.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/resource.h>

#include "engine/pager/prefetch.h"
#include "util/arena.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/nodes.h"

#define RING_ENTRIES     64
#define EVENTS_PER_WAIT  16
#define FAULTS_PER_TURN  8
#define FALLBACK_READERS 8
#define UNSTICK_SIGNAL   SIGURG
/* A signal can also hit a read that would not have blocked, so one proves nothing. */
#define MAX_INTERRUPTED_READS 3
/* One above the usual priority of real-time vCPUs, whose faults it may have to serve. */
#define URGENT_PRIORITY 2
#define ORDINARY_NICE   (-10)

struct FaultThread {
    pthread_t id;
    int cpu;
    bool urgent;
    int epoll;
    int stop; /* an eventfd */
    Doorbell *doorbell;
    struct io_uring ring;
    GThreadPool *fallback; /* in place of the ring */
    StoreContext *context;
    Arena buffer;
    _Atomic unsigned read_steps; /* odd while in uffd_read() */
    unsigned read_steps_seen;
};

static void take_position(const FaultThread *thread)
{
    g_autofree char *name =
        g_strdup_printf("fault-%s/%d", thread->urgent ? "lc" : "be", thread->cpu);

    pthread_setname_np(pthread_self(), name);
    /* Each of these can be denied, which costs only speed. */
    if (thread->cpu != FAULT_THREAD_ANY_CPU) {
        cpu_set_t *set = CPU_ALLOC(thread->cpu + 1);
        size_t size = CPU_ALLOC_SIZE(thread->cpu + 1);

        CPU_ZERO_S(size, set);
        CPU_SET_S(thread->cpu, size, set);
        sched_setaffinity(0, size, set);
        CPU_FREE(set);
    }
    setpriority(PRIO_PROCESS, (id_t)gettid(), ORDINARY_NICE);
    if (thread->urgent)
        sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){URGENT_PRIORITY});
}

void fault_feed_note_node(FaultFeed *feed, pid_t thread, int node)
{
    atomic_store_explicit(&feed->thread_nodes[(uint32_t)thread % KNOWN_THREADS],
                          (uint64_t)thread << 32 | (uint32_t)node, memory_order_relaxed);
}

static int node_of(const FaultFeed *feed, uint32_t thread)
{
    uint64_t known =
        atomic_load_explicit(&feed->thread_nodes[thread % KNOWN_THREADS], memory_order_relaxed);

    return known >> 32 == thread ? (int)(uint32_t)known : NODE_UNKNOWN;
}

static void serve_open_feed(FaultThread *thread, FaultFeed *feed, uint32_t events)
{
    struct uffd_msg faults[FAULTS_PER_TURN];
    ssize_t count = 0;

    /* poll() reports an error on a userfaultfd that is not non-blocking. */
    if (!(events & EPOLLERR)) {
        atomic_fetch_add_explicit(&thread->read_steps, 1, memory_order_relaxed);
        count = uffd_read(feed->uffd, faults, FAULTS_PER_TURN);
        atomic_fetch_add_explicit(&thread->read_steps, 1, memory_order_relaxed);
    }
    if ((events & EPOLLERR) ||
        (count == -EINTR && ++feed->interrupted_reads >= MAX_INTERRUPTED_READS)) {
        fault_thread_ignore(thread, feed);
        feed->handler->tampered(feed->data);
    }
    for (ssize_t i = 0; i < count; i++) {
        unsigned turn = atomic_fetch_add_explicit(&feed->fault_count, 1, memory_order_relaxed);

        atomic_store_explicit(&feed->recent_threads[turn % RECENT_FAULTS],
                              (pid_t)faults[i].arg.pagefault.feat.ptid, memory_order_relaxed);
        feed->handler->serve(feed->data, thread, &faults[i],
                             node_of(feed, faults[i].arg.pagefault.feat.ptid));
        if (thread->urgent && thread->doorbell->burst_left > 0 &&
            --thread->doorbell->burst_left == 0)
            eventfd_write(thread->doorbell->eventfd, 1);
    }
}

static void serve_feed(FaultThread *thread, FaultFeed *feed, uint32_t events)
{
    pthread_rwlock_rdlock(&feed->lock);
    /* An error may belong to the feed's previous VM, so ask again. */
    if (feed->handler && (events & EPOLLERR) && (fcntl(feed->uffd, F_GETFL) & O_NONBLOCK))
        events = EPOLLIN;
    if (feed->handler)
        serve_open_feed(thread, feed, events);
    pthread_rwlock_unlock(&feed->lock);
}

static void finish_reads(FaultThread *thread)
{
    struct io_uring_cqe *completion;

    while (io_uring_peek_cqe(&thread->ring, &completion) == 0) {
        DiskRead *read = io_uring_cqe_get_data(completion);
        int result = completion->res;

        io_uring_cqe_seen(&thread->ring, completion);
        read->done(read, result);
    }
}

static void *run(void *data)
{
    FaultThread *thread = data;
    struct epoll_event events[EVENTS_PER_WAIT];

    take_position(thread);
    for (;;) {
        bool unsubmitted = !thread->fallback && io_uring_sq_ready(&thread->ring) > 0;
        int count = epoll_wait(thread->epoll, events, EVENTS_PER_WAIT, unsubmitted ? 1 : -1);

        if (unsubmitted)
            io_uring_submit(&thread->ring);
        if (thread->doorbell->armed && atomic_exchange(&thread->doorbell->armed, false))
            eventfd_write(thread->doorbell->eventfd, 1);
        for (int i = 0; i < count; i++) {
            void *source = events[i].data.ptr;

            if (source == &thread->stop)
                return NULL;
            if (source != &thread->ring)
                serve_feed(thread, source, events[i].events);
        }
        /* Whatever woke us: a completion often shows as EINTR before the ring is readable. */
        if (!thread->fallback)
            finish_reads(thread);
    }
}

static void read_and_wait(void *data, G_GNUC_UNUSED void *unused)
{
    DiskRead *read = data;
    ssize_t size = pread(read->fd, read->buffer, read->size_bytes, (off_t)read->offset);

    read->done(read, size < 0 ? -errno : size);
}

void fault_thread_read(FaultThread *thread, DiskRead *read)
{
    if (thread->fallback) {
        g_thread_pool_push(thread->fallback, read, NULL);
        return;
    }

    struct io_uring_sqe *request = io_uring_get_sqe(&thread->ring);

    if (!request) {
        read->done(read, -EAGAIN);
        return;
    }
    io_uring_prep_read(request, read->fd, read->buffer, read->size_bytes, read->offset);
    io_uring_sqe_set_flags(request, read->may_block ? IOSQE_ASYNC : 0);
    io_uring_sqe_set_data(request, read);
    /* If this fails the request stays queued, and run() submits it again. */
    io_uring_submit(&thread->ring);
}

static bool watch(const FaultThread *thread, int fd, void *source)
{
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = source};

    return epoll_ctl(thread->epoll, EPOLL_CTL_ADD, fd, &event) == 0 || errno == EEXIST;
}

static void on_unstick(G_GNUC_UNUSED int signal)
{
}

static bool start(FaultThread *thread, GError **error)
{
    size_t buffer_bytes = frames_to_bytes(PREFETCH_MAX_WINDOW);

    if (io_uring_queue_init(RING_ENTRIES, &thread->ring, 0) < 0)
        thread->fallback = g_thread_pool_new(read_and_wait, NULL, FALLBACK_READERS, false, NULL);
    thread->epoll = epoll_create1(EPOLL_CLOEXEC);
    thread->stop = eventfd(0, EFD_CLOEXEC);
    if (thread->epoll < 0 || thread->stop < 0 || !watch(thread, thread->stop, &thread->stop) ||
        (!thread->fallback && !watch(thread, thread->ring.ring_fd, &thread->ring)))
        return fail_errno(error, "cannot set up a fault thread");
    if (!arena_init(&thread->buffer, buffer_bytes, error) ||
        !arena_grow(&thread->buffer, buffer_bytes, error))
        return false;
    thread->context = store_context_new(STORE_CONTEXT_FAULT);
    /* Without SA_RESTART, so that it ends a read(). */
    sigaction(UNSTICK_SIGNAL, &(struct sigaction){.sa_handler = on_unstick}, NULL);
    errno = pthread_create(&thread->id, NULL, run, thread);
    return errno == 0 || fail_errno(error, "cannot start a fault thread");
}

static void destroy(FaultThread *thread)
{
    if (thread->fallback)
        g_thread_pool_free(thread->fallback, false, true);
    else
        io_uring_queue_exit(&thread->ring);
    g_clear_pointer(&thread->context, store_context_free);
    arena_clear(&thread->buffer);
    fd_clear(&thread->epoll);
    fd_clear(&thread->stop);
    g_free(thread);
}

FaultThread *fault_thread_new(int cpu, bool urgent, Doorbell *doorbell, GError **error)
{
    FaultThread *thread = g_new0(FaultThread, 1);

    thread->cpu = cpu;
    thread->urgent = urgent;
    thread->doorbell = doorbell;
    if (!start(thread, error))
        g_clear_pointer(&thread, destroy);
    return thread;
}

void fault_thread_free(FaultThread *thread)
{
    eventfd_write(thread->stop, 1);
    pthread_join(thread->id, NULL);
    destroy(thread);
}

bool fault_thread_listen(FaultThread *thread, FaultFeed *feed)
{
    return watch(thread, feed->uffd, feed);
}

void fault_thread_ignore(FaultThread *thread, FaultFeed *feed)
{
    epoll_ctl(thread->epoll, EPOLL_CTL_DEL, feed->uffd, NULL);
}

bool fault_thread_unstick(FaultThread *thread)
{
    unsigned steps = atomic_load_explicit(&thread->read_steps, memory_order_relaxed);

    if (steps % 2 == 1 && steps == thread->read_steps_seen)
        pthread_kill(thread->id, UNSTICK_SIGNAL);
    thread->read_steps_seen = steps;
    return steps % 2 == 1;
}

StoreContext *fault_thread_context(FaultThread *thread)
{
    return thread->context;
}

void *fault_thread_buffer(FaultThread *thread)
{
    return thread->buffer.base;
}
