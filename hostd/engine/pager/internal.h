/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The inside of the pager, for the files of this folder. */
#pragma once

#include "engine/engine.h"
#include "engine/pager/block.h"
#include "engine/pager/channel.h"
#include "engine/pager/fault-queue.h"
#include "engine/pager/frames.h"
#include "engine/pager/huge.h"
#include "engine/pager/placement.h"
#include "engine/pager/shared.h"
#include "engine/pager/steering.h"
#include "util/helpers.h"
#include "util/process.h"

struct PagerShared {
    PagerOptions options;
    StoreOptions store_options;
    StorePace pace;
    Tiers *tiers;
    Steering *steering;
    int attention;
    NodeSet host_nodes; /* 0 on a host with one */
    int device;         /* /dev/userfaultfd, or -1 */
    int page_flags;     /* /proc/kpageflags, or -1 */
    Courtesy *courtesy;
    Helpers *helpers;
    pthread_mutex_t lock;
    GPtrArray *spare_scratch;
};

/* What one batch of a thread that may block needs. Most spares are freed in seconds. */
typedef struct {
    PagerShared *shared;
    StoreContext *context;
    char *pages; /* ENGINE_BATCH_FRAMES of them */
    uint64_t returned_ns;
} Scratch;

Scratch *scratch_borrow(PagerShared *shared);
void scratch_return(Scratch *scratch);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Scratch, scratch_return)

/* A VM's own limit on reads in flight keeps its slow disk from using up anything shared. */
#define WIDE_READS 2U  /* with room for a window */
#define ALL_READS  16U /* the others have room for a page */

typedef struct Pager Pager;

/* A fault that is being served. */
typedef struct {
    WaitingFault waiting;
    Pager *pager;
    FaultThread *thread;
    pid_t faulting_thread; /* 0 for a fault from a queue */
    Block *block;
    FrameIndex frame; /* locked */
} Fault;

typedef struct {
    DiskRead io;
    Fault fault;
    uint32_t locked;            /* the neighbours that it holds, as bits of the window */
    _Atomic uint64_t issued_ns; /* 0 while the slot is free */
    StoreRead plan;
} PendingRead;

/* What a fault can wait for. */
typedef enum {
    WAIT_FOR_GRANT,
    WAIT_FOR_SCAN_GRANT, /* apart, since a scan has to wait sooner than an LC guest */
    WAIT_FOR_READ_SLOT,
    WAIT_KINDS,
} Wait;

/*
 * A scan that reads a hole gets a page of zeros, and waits once it has this many ranges or frames
 * of them. The evictor frees them in a millisecond or two, whatever the VM's size.
 */
#define SCAN_FILL_RANGES 256U
#define SCAN_FILL_FRAMES 4096U

/* A scan of all RAM: a migration, a snapshot or a dump. */
typedef struct {
    _Atomic pid_t thread; /* 0 if there is no scan */
    _Atomic unsigned helper_count;
    _Atomic pid_t helpers[VMTIER_MAX_HELPERS];

    pthread_mutex_t lock; /* guards the holes that it has filled, oldest first */
    FrameRange filled[SCAN_FILL_RANGES];
    unsigned first_filled;
    _Atomic unsigned filled_count;
    _Atomic FrameCount filled_frames;
} Scan;

/* What the host does with the VM's memory, as of the last look. */
typedef struct {
    uint64_t due_ns; /* the keeper's own */
    /* Under the pager's lock. */
    NodePolicy policy;
    NodeSet cpuset; /* 0 if it has all nodes */
    NodeBinding nodes;
    uint64_t swapped_bytes;
} Surroundings;

/* A frame that cannot be given back at present. */
#define NO_TROUBLE UINT64_MAX

struct Pager {
    Engine engine;
    PagerShared *shared;
    Channel *channel;
    int uffd;
    int session_bell; /* an eventfd, for retry_due and tampered */
    Store *store;
    Placement *placement;
    SteeredVm *steered;
    Frames frames;
    HugePages huge;

    pthread_mutex_t lock; /* guards these three; never held across a system call that can block */
    GPtrArray *blocks;
    EngineLayout *layout;
    Surroundings surroundings;

    pthread_mutex_t prefetch_lock;
    Prefetcher prefetcher;
    _Atomic FrameIndex fill_end; /* where the last first touch stopped filling */
    _Atomic FrameCount fill_count;

    Arena read_buffers;
    PendingRead reads[ALL_READS];
    _Atomic uint32_t reads_in_use;
    _Atomic unsigned unfinished_reads; /* they may use the pager, also after freeing their slot */

    _Atomic int64_t granted_frames;
    _Atomic int64_t slack_frames;
    _Atomic bool attention_asked; /* at the end of granted_frames */
    _Atomic bool more_asked;      /* at the end of slack_frames */
    Scan scan;

    FaultQueue queues[WAIT_KINDS];
    _Atomic uint64_t cued_ns; /* when a thread was woken as a cue; 0 once any fault has arrived */
    _Atomic bool crowded;     /* see ENGINE_CROWD_OF_WORKERS */
    /* Faults that failed are in no queue. The session wakes their threads to fault again. */
    _Atomic bool retry_due;
    _Atomic unsigned failed_workers;

    _Atomic unsigned pin_barrier; /* written for the barrier: TSan has no fences */
    _Atomic bool tampered;
    _Atomic uint64_t trouble; /* errno << 32 | frame */
    _Atomic uint64_t bypassed_frames;

    _Atomic uint64_t swap_ins[FAULT_SOURCE_COUNT];
    _Atomic uint64_t evictions_pool;
    _Atomic uint64_t evictions_disk;
    _Atomic uint64_t prefetched;
    _Atomic uint64_t throttled_faults;
    Histogram latency[FAULT_SOURCE_COUNT];
};

static inline Pager *pager_of(Engine *engine)
{
    return (Pager *)engine;
}

/* pager.c; on the session's thread unless they say otherwise. */

typedef struct {
    PagerShared *shared;
    Channel *channel;
    int uffd;
    int session_bell;
    pid_t pid;
    bool qemu_takes_advice;
    Store *store;
    Placement *placement;
} PagerParts;

/* Borrows the parts. */
Pager *pager_new(const PagerParts *parts, GError **error);
/* Serves faults from now on, those that an earlier daemon left too. Takes the blocks. */
bool pager_start(Pager *pager, GPtrArray *blocks, GError **error);
/* Hands RAM back to the kernel. Fails, and does nothing, while any frame is evicted. */
bool pager_unregister(Pager *pager);
/* Waits for the reads in flight. */
void pager_free(Pager *pager);

/* blocks.c */

/* Takes the block, also if it fails. */
bool pager_place_block(Pager *pager, Block *block, GError **error);
/* Registers a placed block, and finds out which of its frames are resident. */
bool pager_survey_block(Pager *pager, Block *block, GError **error);
/* Forgets the blocks of an earlier connection that are not among these. */
void pager_forget_other_blocks(Pager *pager, GPtrArray *blocks);
void pager_remove_block(Pager *pager, uint64_t serial);
/* Makes a new layout from the blocks and this map. */
void pager_publish_layout(Pager *pager, const VmtierMap *map);
int pager_discard(Pager *pager, const VmtierRange *range);

/* Any thread. A block that is found stays until it is put. */
Block *pager_block_at_address(Pager *pager, uint64_t address);
/* The block that holds the frame, or else the next one after it. */
Block *pager_block_from_frame(Pager *pager, FrameIndex frame);

static inline void block_put(Block **block)
{
    if (*block)
        (*block)->users--;
}

#define used_block __attribute__((cleanup(block_put))) Block

/* Any thread. */
void pager_unlock(Pager *pager, const Block *block, FrameRange range);
void pager_wake_all(Pager *pager);

static inline void pager_unlock_frame(Pager *pager, const Block *block, FrameIndex frame)
{
    pager_unlock(pager, block, (FrameRange){frame, 1});
}

/* fault.c */

extern const FaultHandler pager_fault_handler;

/*
 * Finds the fault's block, which the caller must put, and locks its frame. False if there is
 * nothing to do now: the block has gone, or the holder of the lock will wake the thread.
 */
bool fault_lock(Fault *fault);
void fault_wake(Pager *pager, const WaitingFault *fault);
/* The faulting thread waits, rather than get wrong bytes. The session has it try again. */
void fault_retry_later(const Fault *fault, int error);
void fault_served(const Fault *fault, FaultSource source);
/* The frames to restore with it. */
FrameRange fault_window(const Fault *fault);

/* fault-disk.c */

/* Reads the fault's page, now or in its turn, and unlocks the frame. */
void fault_read_from_disk(const Fault *fault);
/* When the oldest read in flight began, or 0. */
uint64_t pager_oldest_read_ns(const Pager *pager);

/* throttle.c; any thread. */

/* How many more frames a fault of this kind may make resident. Asks for a look when that is due. */
int64_t pager_allowed_frames(Pager *pager, bool demanded);
/* Queues the fault, and unlocks its frame. */
void fault_defer(const Fault *fault, Wait wait);
/* The next fault of a queue. If that has overflowed and is empty now, it wakes all threads. */
bool pager_next_waiting(Pager *pager, Wait wait, WaitingFault *fault);
/* Whether a fault is waiting for a grant that has come. */
bool pager_has_turn(Pager *pager, Wait wait);
/* Has a fault thread serve those, by waking the first one's thread. */
void pager_cue_waiting(Pager *pager);
unsigned pager_waiting_workers(const Pager *pager);
void pager_grant(Engine *engine, const EngineGrant *grant);

/* scan.c; any thread. */

bool scan_has_thread(const Scan *scan, pid_t thread);
void scan_set_helpers(Scan *scan, const VmtierScanHelpers *helpers);
bool scan_may_fill(const Scan *scan);
void pager_note_scan_fill(Pager *pager, FrameRange range);
void pager_reopen_holes(Engine *engine);

/* surroundings.c */

/* Looks at the VM's NUMA settings and at the host's swap, if that is due. Blocks. */
void pager_look_around(Pager *pager);
/* The policy under which to give the VM pages, for a thread of it on this node. Any thread. */
NodePolicy pager_node_policy(Pager *pager, int node);

/* huge.c; on the thread that evicts, unless they say otherwise. */

bool pager_init_huge(Pager *pager, bool qemu_takes_advice, GError **error);
void pager_clear_huge(Pager *pager);
void pager_resize_pages(Engine *engine, FrameIndex first, bool huge);
/* Returns whether the frame's region is small now, so that it may hold evicted frames. */
bool pager_forbid_huge(Pager *pager, const Block *block, FrameIndex frame);
/* For a frame of a small region. Returns whether it has lost FRAME_MAYBE_HUGE. */
bool pager_split_in_place(Pager *pager, const Block *block, FrameIndex frame);
/* On the session's thread: for a locked frame that is discarded; for a block that nobody uses. */
void pager_note_punch(Pager *pager, FrameIndex frame);
void pager_forget_huge(Pager *pager, const Block *block);

/* evict.c */

int pager_evict(Engine *engine, const FrameIndex *frames, size_t count, EvictTarget target);
/* Makes those of the frames empty that hold only zeros. As pager_evict() otherwise. */
int pager_empty_zeros(Pager *pager, const FrameIndex *frames, size_t count);
bool pager_is_zero(Engine *engine, FrameIndex frame);

/* restore.c; any thread. */

/*
 * Gives the guest the pages of locked, evicted frames. Returns 0, or the error of the first that
 * stays evicted.
 */
int pager_deliver(Pager *pager, const Block *block, FrameRange range, const void *pages,
                  bool demanded);
/* Restores those of the window that are in the pool and not locked, and returns how many. */
unsigned pager_restore_from_pool(Pager *pager, const Block *block, FrameRange window,
                                 StoreContext *context, void *buffer);
/* Locks the evicted frames that a read covers, as far as they are free, and returns their bits. */
uint32_t pager_lock_covered(Pager *pager, const StoreRead *plan);
/* Restores and unlocks those, and returns how many it restored. buffer is NULL if the read failed.
 */
unsigned pager_restore_covered(Pager *pager, const Block *block, const StoreRead *plan,
                               uint32_t locked, const void *buffer);
/* Blocks. Returns 0, or the error of the first frame that stays evicted. */
int pager_restore_range(Pager *pager, const Block *block, FrameRange range, Scratch *scratch);
