/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/steering.h"

#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/eventfd.h>

#include "util/error.h"
#include "util/fd.h"
#include "util/lock.h"
#include "util/process.h"

/* A look at one thread's CPU costs about 10 µs. */
#define TICK_MS 20
/* Faults that come one by one, or wait for a disk anyway, gain little from being followed. */
#define SLOW_TICK_MS 250
#define BURST_FAULTS 8
/* A VM is followed for this long after its last fault, as faults come in bursts. */
#define FOLLOW_TICKS 25U

struct SteeredVm {
    FaultFeed feed;
    _Atomic bool urgent;
    /* Under the steering's lock. */
    bool in_use; /* not to be handed out */
    bool steered;
    bool homes_are_urgent;
    unsigned faults_seen;
    unsigned faults_steered; /* its count at the last look */
    unsigned quiet_ticks;
    FaultThread *homes[STEERING_MAX_CPUS];
    unsigned home_count;
};

struct Steering {
    pthread_mutex_t lock;
    pthread_t id;
    Courtesy *courtesy;
    Doorbell doorbell;
    _Atomic bool stopping;
    bool has_nodes;
    GPtrArray *vms;
    GHashTable *threads; /* FaultThread by CPU and lane */
};

unsigned steering_choose_cpus(const int recent[RECENT_FAULTS], int chosen[STEERING_MAX_CPUS])
{
    unsigned votes[RECENT_FAULTS] = {0}; /* at the first position of each CPU */
    unsigned count = 0;

    for (unsigned i = 0; i < RECENT_FAULTS; i++) {
        unsigned first = 0;

        while (recent[first] != recent[i])
            first++;
        votes[first] += recent[i] >= 0;
    }
    while (count < STEERING_MAX_CPUS) {
        unsigned best = 0;

        for (unsigned i = 1; i < RECENT_FAULTS; i++)
            if (votes[i] > votes[best])
                best = i;
        if (votes[best] < (count == 0 ? 1U : 2U))
            break;
        chosen[count++] = recent[best];
        votes[best] = 0;
    }
    return count;
}

static FaultThread *thread_for(Steering *steering, int cpu, bool urgent, GError **error)
{
    void *key = GINT_TO_POINTER(cpu * 2 + urgent);
    FaultThread *thread = g_hash_table_lookup(steering->threads, key);

    if (!thread) {
        thread = fault_thread_new(cpu, urgent, &steering->doorbell, error);
        if (thread)
            g_hash_table_insert(steering->threads, key, thread);
    }
    return thread;
}

static bool holds(FaultThread *const *threads, unsigned count, const FaultThread *thread)
{
    for (unsigned i = 0; i < count; i++)
        if (threads[i] == thread)
            return true;
    return false;
}

static unsigned find_cpus(const Steering *steering, SteeredVm *vm, int cpus[STEERING_MAX_CPUS])
{
    pid_t threads[RECENT_FAULTS];
    int recent[RECENT_FAULTS];

    for (unsigned i = 0; i < RECENT_FAULTS; i++) {
        unsigned first = 0;

        threads[i] = atomic_load_explicit(&vm->feed.recent_threads[i], memory_order_relaxed);
        while (threads[first] != threads[i])
            first++;
        recent[i] = first < i ? recent[first] : thread_last_cpu(threads[i]);
        if (first == i && steering->has_nodes)
            fault_feed_note_node(&vm->feed, threads[i], node_of_cpu(recent[i]));
    }
    return steering_choose_cpus(recent, cpus);
}

/* The new homes listen before the old ones stop, and if there are none the old ones stay. */
static bool steer(Steering *steering, SteeredVm *vm, GError **error)
{
    int cpus[STEERING_MAX_CPUS] = {FAULT_THREAD_ANY_CPU};
    unsigned cpu_count = MAX(find_cpus(steering, vm, cpus), 1U);
    FaultThread *homes[STEERING_MAX_CPUS] = {0};
    unsigned count = 0;
    bool urgent = vm->urgent;

    for (unsigned i = 0; i < cpu_count; i++) {
        FaultThread *thread = thread_for(steering, cpus[i], urgent, NULL);

        if (thread &&
            (holds(vm->homes, vm->home_count, thread) || fault_thread_listen(thread, &vm->feed)))
            homes[count++] = thread;
    }
    if (count == 0)
        return fail_errno(error, "cannot start a thread to serve its faults");
    for (unsigned i = 0; i < vm->home_count; i++)
        if (!holds(homes, count, vm->homes[i]))
            fault_thread_ignore(vm->homes[i], &vm->feed);
    memcpy(vm->homes, homes, sizeof homes);
    vm->home_count = count;
    vm->faults_steered = vm->faults_seen;
    vm->homes_are_urgent = urgent;
    return true;
}

/* In a burst, an LC VM gets looks at doubling intervals after its last fault. */
static bool is_due(const Steering *steering, const SteeredVm *vm, bool in_burst)
{
    /* The look would cost more than it can save so few. With nodes it also tells where pages go. */
    if (!vm->urgent && !vm->homes_are_urgent && !steering->has_nodes &&
        vm->faults_seen - vm->faults_steered < BURST_FAULTS)
        return false;
    return vm->urgent && in_burst ? (vm->quiet_ticks & (vm->quiet_ticks - 1)) == 0
                                  : vm->quiet_ticks == 0;
}

typedef enum {
    NEWS_NONE,
    NEWS_FAULTS,
    NEWS_BURST
} News;

static News tick(Steering *steering, bool in_burst)
{
    unsigned urgent_faults = 0;
    News news = NEWS_NONE;
    GHashTableIter iterator;
    void *thread;

    LOCK_SCOPE(&steering->lock);
    for (unsigned i = 0; i < steering->vms->len; i++) {
        SteeredVm *vm = steering->vms->pdata[i];
        unsigned faults = atomic_load_explicit(&vm->feed.fault_count, memory_order_relaxed);

        if (faults != vm->faults_seen || vm->urgent != vm->homes_are_urgent) {
            vm->quiet_ticks = 0;
            news = NEWS_FAULTS;
        }
        urgent_faults += vm->urgent ? faults - vm->faults_seen : 0;
        vm->faults_seen = faults;
        if (!vm->steered || vm->quiet_ticks >= FOLLOW_TICKS)
            continue;
        if (is_due(steering, vm, in_burst))
            steer(steering, vm, NULL);
        vm->quiet_ticks++;
    }
    g_hash_table_iter_init(&iterator, steering->threads);
    while (g_hash_table_iter_next(&iterator, NULL, &thread))
        if (fault_thread_unstick(thread))
            news = NEWS_BURST;
    return urgent_faults >= BURST_FAULTS ? NEWS_BURST : news;
}

static void *run(void *data)
{
    Steering *steering = data;
    struct pollfd doorbell = {.fd = steering->doorbell.eventfd, .events = POLLIN};
    unsigned idle_ticks = 0, burst_ticks = 0;
    eventfd_t rings;

    pthread_setname_np(pthread_self(), "steering");
    while (!steering->stopping) {
        /* It ticks on for a while after arming: a thread that missed that may still get stuck. */
        int slow_ms = idle_ticks < FOLLOW_TICKS ? SLOW_TICK_MS : -1;

        steering->doorbell.burst_left = burst_ticks > 0 ? 0 : BURST_FAULTS;
        if (poll(&doorbell, 1, burst_ticks > 0 ? TICK_MS : slow_ms) > 0) {
            eventfd_read(doorbell.fd, &rings);
            idle_ticks = 0;
        }

        News news = tick(steering, burst_ticks > 0);

        courtesy_follow(steering->courtesy);
        burst_ticks = news == NEWS_BURST ? FOLLOW_TICKS : burst_ticks - (burst_ticks > 0);
        if (news != NEWS_NONE || burst_ticks > 0)
            idle_ticks = 0;
        else if (++idle_ticks == 2)
            steering->doorbell.armed = true;
    }
    return NULL;
}

static void steered_vm_free(void *data)
{
    SteeredVm *vm = data;

    pthread_rwlock_destroy(&vm->feed.lock);
    g_free(vm);
}

Steering *steering_new(Courtesy *courtesy, GError **error)
{
    g_autofree Steering *steering = g_new0(Steering, 1);

    steering->doorbell.eventfd = eventfd(0, EFD_CLOEXEC);
    if (steering->doorbell.eventfd < 0) {
        fail_errno(error, "cannot make an eventfd");
        return NULL;
    }
    lock_init(&steering->lock);
    steering->courtesy = courtesy;
    steering->has_nodes = nodes_of_host("") != 0;
    steering->vms = g_ptr_array_new_with_free_func(steered_vm_free);
    steering->threads = g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)fault_thread_free);
    if (pthread_create(&steering->id, NULL, run, steering) != 0)
        g_error("cannot start a thread");
    return g_steal_pointer(&steering);
}

void steering_free(Steering *steering)
{
    steering->stopping = true;
    eventfd_write(steering->doorbell.eventfd, 1);
    pthread_join(steering->id, NULL);
    g_hash_table_unref(steering->threads);
    g_ptr_array_unref(steering->vms);
    fd_clear(&steering->doorbell.eventfd);
    pthread_mutex_destroy(&steering->lock);
    g_free(steering);
}

static SteeredVm *find_unused(Steering *steering)
{
    for (unsigned i = 0; i < steering->vms->len; i++) {
        SteeredVm *vm = steering->vms->pdata[i];

        if (!vm->in_use)
            return vm;
    }

    SteeredVm *vm = g_new0(SteeredVm, 1);

    pthread_rwlock_init(&vm->feed.lock, NULL);
    g_ptr_array_add(steering->vms, vm);
    return vm;
}

static void set_handler(FaultFeed *feed, int uffd, const FaultHandler *handler, void *data)
{
    pthread_rwlock_wrlock(&feed->lock);
    feed->uffd = uffd;
    feed->handler = handler;
    feed->data = data;
    pthread_rwlock_unlock(&feed->lock);
}

SteeredVm *steering_add(Steering *steering, int uffd, pid_t pid, bool urgent,
                        const FaultHandler *handler, void *data, GError **error)
{
    LOCK_SCOPE(&steering->lock);
    SteeredVm *vm = find_unused(steering);

    vm->urgent = urgent;
    vm->feed.interrupted_reads = 0;
    for (unsigned i = 0; i < RECENT_FAULTS; i++)
        vm->feed.recent_threads[i] = pid;
    set_handler(&vm->feed, uffd, handler, data);
    if (!steer(steering, vm, error)) {
        set_handler(&vm->feed, -1, NULL, NULL);
        return NULL;
    }
    vm->in_use = vm->steered = true;
    return vm;
}

void steering_remove(Steering *steering, SteeredVm *vm)
{
    pthread_mutex_lock(&steering->lock);
    vm->steered = false;
    while (vm->home_count > 0)
        fault_thread_ignore(vm->homes[--vm->home_count], &vm->feed);
    pthread_mutex_unlock(&steering->lock);

    /* Without our lock: this may have to wait for tick() to unstick a thread. */
    set_handler(&vm->feed, -1, NULL, NULL);

    LOCK_SCOPE(&steering->lock);
    vm->in_use = false;
}

void steering_set_urgent(Steering *steering, SteeredVm *vm, bool urgent)
{
    if (atomic_exchange(&vm->urgent, urgent) != urgent)
        eventfd_write(steering->doorbell.eventfd, 1);
}
