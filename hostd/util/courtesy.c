/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/courtesy.h"

#include <sched.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "util/lock.h"
#include "util/process.h"

/* A look costs 10 µs for each thread of an LC VM: 3 ms for eight guests of 16 vCPUs. */
#define LOOK_NS (500 * NS_PER_MS)
/* A look that is older says little of now. */
#define STALE_NS (10 * LOOK_NS)
/* A thread that has had less of a CPU loses nothing to ours, if it can wake on an idle one. */
#define BUSY_SHARE 0.1
#define NICE       5

struct Courtesy {
    cpu_set_t allowed; /* at the start */
    int own_nice;

    pthread_mutex_t lock; /* never held across a system call */
    GHashTable *pids;
    cpu_set_t free_cpus;
    _Atomic uint64_t looked_ns;

    pthread_mutex_t look_lock;
    GHashTable *ticks; /* by thread: its CPU time at the last look */
};

Courtesy *courtesy_new(void)
{
    Courtesy *courtesy = g_new0(Courtesy, 1);

    /* With more CPUs than the set holds this fails, and no thread is moved. */
    sched_getaffinity(0, sizeof courtesy->allowed, &courtesy->allowed);
    courtesy->free_cpus = courtesy->allowed;
    courtesy->own_nice = getpriority(PRIO_PROCESS, 0);
    courtesy->pids = g_hash_table_new(NULL, NULL);
    courtesy->ticks = g_hash_table_new(NULL, NULL);
    lock_init(&courtesy->lock);
    lock_init(&courtesy->look_lock);
    return courtesy;
}

void courtesy_free(Courtesy *courtesy)
{
    g_hash_table_unref(courtesy->pids);
    g_hash_table_unref(courtesy->ticks);
    pthread_mutex_destroy(&courtesy->lock);
    pthread_mutex_destroy(&courtesy->look_lock);
    g_free(courtesy);
}

void courtesy_set(Courtesy *courtesy, pid_t pid, bool is_lc)
{
    LOCK_SCOPE(&courtesy->lock);
    if (is_lc)
        g_hash_table_add(courtesy->pids, GINT_TO_POINTER(pid));
    else
        g_hash_table_remove(courtesy->pids, GINT_TO_POINTER(pid));
}

/* It cannot wake on another CPU, and would wait for the end of our time slice. */
static bool is_pinned(pid_t thread)
{
    cpu_set_t cpus;

    return sched_getaffinity(thread, sizeof cpus, &cpus) == 0 && CPU_COUNT(&cpus) == 1;
}

static void spare_busy_cpus(Courtesy *courtesy, pid_t pid, double busy_ticks, GHashTable *ticks,
                            cpu_set_t *free_cpus)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/task", (int)pid);
    g_autoptr(GDir) threads = g_dir_open(path, 0, NULL);

    for (const char *name; threads && (name = g_dir_read_name(threads));) {
        void *thread = GINT_TO_POINTER(g_ascii_strtoll(name, NULL, 10)), *before = NULL;
        ThreadActivity now = thread_activity(GPOINTER_TO_INT(thread));
        bool is_known = g_hash_table_lookup_extended(courtesy->ticks, thread, NULL, &before);
        size_t spent = now.ticks - GPOINTER_TO_SIZE(before);
        bool is_busy = (is_known ? (double)spent >= busy_ticks : now.is_running) ||
                       (spent > 0 && is_pinned(GPOINTER_TO_INT(thread)));

        g_hash_table_insert(ticks, thread, GSIZE_TO_POINTER(now.ticks));
        if (is_busy && now.cpu >= 0 && now.cpu < CPU_SETSIZE)
            CPU_CLR(now.cpu, free_cpus);
    }
}

static void look(Courtesy *courtesy, uint64_t now_ns)
{
    double seconds = (double)(now_ns - courtesy->looked_ns) / NS_PER_SECOND;
    GHashTable *ticks = g_hash_table_new(NULL, NULL);
    cpu_set_t free_cpus = courtesy->allowed;

    if (now_ns > courtesy->looked_ns + STALE_NS)
        g_hash_table_remove_all(courtesy->ticks);
    pthread_mutex_lock(&courtesy->lock);

    g_autoptr(GList) pids = g_hash_table_get_keys(courtesy->pids);

    pthread_mutex_unlock(&courtesy->lock);
    for (const GList *pid = pids; pid; pid = pid->next)
        spare_busy_cpus(courtesy, GPOINTER_TO_INT(pid->data),
                        BUSY_SHARE * seconds * (double)sysconf(_SC_CLK_TCK), ticks, &free_cpus);
    g_hash_table_unref(courtesy->ticks);
    courtesy->ticks = ticks;

    LOCK_SCOPE(&courtesy->lock);
    courtesy->free_cpus = free_cpus;
    courtesy->looked_ns = now_ns;
}

static cpu_set_t find_free_cpus(Courtesy *courtesy)
{
    if (pthread_mutex_trylock(&courtesy->look_lock) == 0) {
        if (clock_now_ns() >= courtesy->looked_ns + LOOK_NS)
            look(courtesy, clock_now_ns());
        pthread_mutex_unlock(&courtesy->look_lock);
    }

    LOCK_SCOPE(&courtesy->lock);
    return courtesy->free_cpus;
}

/* Returns whether there was none to move to. */
static bool move_to(const Courtesy *courtesy, cpu_set_t cpus)
{
    bool must_share = CPU_COUNT(&cpus) == 0;
    cpu_set_t present;

    if (must_share)
        cpus = courtesy->allowed;
    if (sched_getaffinity(0, sizeof present, &present) == 0 && !CPU_EQUAL(&cpus, &present))
        sched_setaffinity(0, sizeof cpus, &cpus);
    return must_share;
}

void courtesy_follow(Courtesy *courtesy)
{
    pthread_mutex_lock(&courtesy->lock);

    bool is_known = clock_now_ns() < courtesy->looked_ns + STALE_NS;
    cpu_set_t cpus = is_known ? courtesy->free_cpus : courtesy->allowed;

    pthread_mutex_unlock(&courtesy->lock);
    move_to(courtesy, cpus);
}

void courtesy_step_aside(Courtesy *courtesy)
{
    bool must_share = move_to(courtesy, find_free_cpus(courtesy));

    /* Each can be denied, which costs only speed. A batch thread preempts none as it wakes. */
    if (sched_getscheduler(0) == SCHED_OTHER)
        sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0});
    /* Only then: BE guests would starve it too, while an LC guest waits for room. */
    setpriority(PRIO_PROCESS, (id_t)gettid(), courtesy->own_nice + (must_share ? NICE : 0));
}

unsigned courtesy_idle_cpus(Courtesy *courtesy, unsigned most)
{
    cpu_set_t cpus = find_free_cpus(courtesy);
    char text[128];

    read_small_file("/proc/loadavg", text, sizeof text);

    const char *slash = strchr(text, '/');
    const char *running = slash ? memrchr(text, ' ', (size_t)(slash - text)) : NULL;
    int64_t idle = CPU_COUNT(&courtesy->allowed) -
                   (running ? g_ascii_strtoll(running, NULL, 10) : CPU_SETSIZE);

    return (unsigned)CLAMP(MIN(idle, CPU_COUNT(&cpus) - 1), 0, most);
}
