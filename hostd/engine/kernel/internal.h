/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the kernel engine's files share. */
#pragma once

#include <stdatomic.h>

#include "engine/kernel/cgroup.h"
#include "engine/kernel/elders.h"
#include "engine/kernel/exchange.h"
#include "engine/kernel/kernel.h"
#include "engine/kernel/lag.h"
#include "util/lock.h"
#include "util/process.h"

/* Pages in the kernel's per-CPU batches are on no list; less swap cache than this means nothing. */
#define NOISE_BYTES (512 * KIB)
/* For so long, nobody counts on a pool that could not be written back. */
#define STUCK_NS (10 * NS_PER_SECOND)

/* A pool that is kept at its limit is just under it for most of the time. */
#define OVERFLOW_NS (30 * NS_PER_SECOND)

/* Where the cgroup's settings send a page that is swapped out. */
typedef enum {
    ROUTE_POOL, /* zswap, or nowhere */
    ROUTE_POOL_OR_DISK,
    ROUTE_DISK,
} Route;

/* One pass over the page table, done in slices. */
typedef struct {
    FrameIndex next;
    unsigned number;
    uint64_t cpu_ns;
    uint64_t due_ns;
    uint64_t begun_ns;
    uint64_t mapped_bytes; /* of the process, as the pass began */
    uint64_t huge_bytes;
    bool outdated;  /* we have moved pages since then */
    bool overtaken; /* and the kernel chose them */
} Pass;

/* A frame that has been sent to disk, and the host page that it had. */
typedef struct {
    FrameIndex frame;
    uint64_t page;
} Write;

typedef struct {
    Engine engine;
    KernelOptions options;
    EngineLayout *layout;
    uint64_t ram_bytes;
    Frames *frames;
    int pidfd;
    int status_fd;
    char *vm_dir;
    char *sampler_problem;
    Cgroup *cgroup; /* may be NULL; not to be used once cgroup_is_lost */
    _Atomic bool cgroup_is_lost;
    _Atomic bool cgroup_is_back;

    /* Held by whatever moves pages, scans or changes a setting, for as long as that takes. */
    pthread_mutex_t work;
    Pass pass;
    Route resting_route;
    uint64_t checked_ns;
    GArray *writes;                /* of Write, oldest first: perhaps still in the swap cache */
    uint64_t unswept_bytes;        /* the same, of frames that are not known */
    uint64_t counted_pushed_bytes; /* those of zswap's writes that it has included */
    uint64_t counted_departures;   /* those of the frames' that the evictions include */
    uint64_t unseen_departures;    /* in the evictions, and not yet found by a pass */
    uint64_t own_reads;            /* of evicted frames */
    FrameIndex write_back_cursor;
    StatLag lag;
    Elders elders;
    uint64_t searched_ns;      /* for still frames */
    uint64_t crowded_until_ns; /* the pool has lately been full, or a VM thrashing */
    uint64_t rests_until_ns;
    uint64_t swap_cap_bytes;        /* memory.swap.max, as its min needs it */
    bool frees_slots;               /* that setting is lower for now */
    unsigned fruitless_write_backs; /* in a row */

    /* Never held across a call that may wait. What work changes, work may read without it. */
    pthread_mutex_t lock;
    VmClass vm_class;
    uint64_t min_bytes;
    double pool_fill;
    bool is_short;    /* the grant's tighten */
    bool cornered;    /* as in EngineGrant */
    bool was_crowded; /* in a grant since the pool was last followed */
    bool elders_are_stale;
    bool pool_rests; /* until rests_until_ns, nothing in it counts as idle */
    NodeSet host_nodes;
    NodeSet nodes; /* of its cpuset */
    HostSwap host;
    SwapUsage usage;
    Exchanges exchanges;
    uint64_t mapped_bytes;
    uint64_t mapped_ns;
    int64_t overhead_bytes; /* the part of mapped_bytes that is not resident guest RAM */
    uint64_t evictions_pool;
    uint64_t evictions_disk;
    uint64_t stuck_until_ns; /* writing the pool back frees nothing */
    uint64_t overflows_until_ns;
    char *cgroup_problem;
    char *failure; /* of the last change to the settings */
} KernelEngine;

static inline KernelEngine *kernel_of(Engine *engine)
{
    return (KernelEngine *)engine;
}

static inline Cgroup *kernel_cgroup(const KernelEngine *kernel)
{
    return kernel->cgroup_is_lost ? NULL : kernel->cgroup;
}

/* Kernels without this setting keep a page in zswap when they read it, and push none out. */
static inline bool kernel_can_move_pool(const KernelEngine *kernel)
{
    return kernel_cgroup(kernel) && cgroup_has(kernel->cgroup, CGROUP_ZSWAP_WRITEBACK);
}

/* watch.c */

void kernel_stats(Engine *engine, EngineStats *stats);
bool kernel_maintain(Engine *engine);
/* The rest need work. */
bool kernel_first_pass(KernelEngine *kernel, GError **error);
void kernel_look_for_returns(KernelEngine *kernel);
/* Scans one region, and counts what has left it. */
int kernel_scan(KernelEngine *kernel, FrameIndex first, ScanMode mode);
/* Reads the kernel's counters afresh, and returns the process's mapped bytes. */
uint64_t kernel_measure(KernelEngine *kernel);
/* Guest RAM and pool as they are now. Any thread may ask, even while a move waits for the disk. */
uint64_t kernel_read_size(KernelEngine *kernel);
void kernel_count_evictions(KernelEngine *kernel, uint64_t count, bool to_disk);
uint64_t kernel_disk_bytes(const KernelEngine *kernel);

/* stale.c */

/* Needs the lock. */
uint64_t kernel_stale_pool_bytes(const KernelEngine *kernel, const FrameCounts *counts);
/* The rest need work. */
void kernel_note_pushed_out(KernelEngine *kernel, size_t sent, uint64_t pushed_out);
/* Whether the pool's oldest frames can be found, to make room for new victims. */
bool kernel_knows_oldest(const KernelEngine *kernel);
void kernel_follow_pool(KernelEngine *kernel, uint64_t now_ns);

/* route.c */

/* Needs the lock. */
bool kernel_pool_is_full(const KernelEngine *kernel);
void kernel_brake(Engine *engine, Brake brake);
/* The rest need work. */
/* Whether victims meant for the pool would pass it by, with time to send others in their place. */
bool kernel_pool_wants_room(KernelEngine *kernel, EvictTarget target);
/* False if the pages have to stay. */
bool kernel_choose_route(KernelEngine *kernel, EvictTarget target, Route *route);
/* Brings the settings into line with the VM's class and min, between two moves. */
void kernel_rest(KernelEngine *kernel);
bool kernel_set_route(KernelEngine *kernel, Route route);
/* Gives the cgroup up if it no longer holds the VM alone. */
void kernel_check_cgroup(KernelEngine *kernel);

/* move.c */

int kernel_evict(Engine *engine, const FrameIndex *frames, size_t count, EvictTarget target);
int kernel_reclaim(Engine *engine, size_t count, EvictTarget target);
int64_t kernel_write_back(Engine *engine, uint64_t pool_bytes);
int kernel_restore(Engine *engine, FrameRange range);
/* Reads one region back and maps it. Needs work. */
int kernel_restore_region(KernelEngine *kernel, FrameIndex region);
/* Scans those that these frames are in. Needs work. */
int kernel_scan_regions(KernelEngine *kernel, const FrameIndex *frames, size_t count,
                        ScanMode mode);

/* sweep.c: these need work. */

/* A count to read before and after frames are sent to disk; 0 if it does not matter. */
uint64_t kernel_count_pushed_out(const KernelEngine *kernel);
/*
 * After these frames were sent to disk from these host pages. Some may have stayed, and zswap may
 * have kept so many, and pushed its oldest entries out in their place.
 */
void kernel_note_writes(KernelEngine *kernel, const FrameIndex *frames, const uint64_t *pages,
                        size_t count, uint64_t pushed_out);
/* Both return the swap cache that they have freed. They may leave the route open to the disk. */
uint64_t kernel_free_written(KernelEngine *kernel);
uint64_t kernel_drop_swap_cache(KernelEngine *kernel, uint64_t size_bytes, Route route);
/* Frees some of what has been written to disk; returns whether there is more. */
bool kernel_sweep(KernelEngine *kernel);
/* Before more victims go. */
void kernel_sweep_ahead(KernelEngine *kernel);
/* After a move and a new measurement, which may not show yet what that has freed. */
void kernel_assume_unless_shown(KernelEngine *kernel, const SwapUsage *before, uint64_t zswap_bytes,
                                uint64_t cached_bytes);

/* huge.c */

void kernel_resize_pages(Engine *engine, FrameIndex first, bool huge);
void kernel_rescan(Engine *engine, FrameIndex first);
/* Before a reclaim to the pool; returns how many frames to ask for. Needs work. */
size_t kernel_keep_huge_pages_off_disk(KernelEngine *kernel, size_t count);

/* advise.c: the frames ascend, and number ENGINE_BATCH_FRAMES at most. They return 0 or -errno. */

/* Also tells whether we may advise the process at all, given no frames. */
int kernel_advise(const KernelEngine *kernel, const FrameIndex *frames, size_t count, int advice);
/* Has the frames read back and mapped, without changing them. */
int kernel_touch(KernelEngine *kernel, const FrameIndex *frames, size_t count);
/* The same for frames that are still in RAM. */
int kernel_map(const KernelEngine *kernel, const FrameIndex *frames, size_t count);
bool kernel_is_zero(Engine *engine, FrameIndex frame);
