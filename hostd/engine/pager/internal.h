/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The inside of the pager, for the files of this folder. */
#pragma once

#include "engine/engine.h"
#include "engine/pager/block.h"
#include "engine/pager/channel.h"
#include "engine/pager/frames.h"
#include "engine/pager/placement.h"
#include "engine/pager/shared.h"
#include "engine/pager/steering.h"

struct PagerShared {
    PagerOptions options;
    StoreOptions store_options;
    Tiers *tiers;
    Steering *steering;
    int attention;
    int device; /* /dev/userfaultfd, or -1 */
    pthread_mutex_t lock;
    GPtrArray *spare_scratch;
};

/* What one batch of a thread that may block needs. Spares are freed after some seconds. */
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

typedef struct {
    DiskRead io;
    Pager *pager;
    Block *block;
    FrameIndex frame;
    bool demanded;
    uint32_t locked; /* the neighbours that it holds, as bits of the window */
    uint64_t started_ns;
    StoreRead plan;
} PendingRead;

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

    pthread_mutex_t lock; /* guards these two; never held across a system call that can block */
    GPtrArray *blocks;
    EngineLayout *layout;

    pthread_mutex_t prefetch_lock;
    Prefetcher prefetcher;
    _Atomic FrameIndex fill_end; /* where the last first touch stopped filling */
    _Atomic FrameCount fill_count;

    Arena read_buffers;
    PendingRead reads[ALL_READS];
    _Atomic uint32_t reads_in_use;

    _Atomic int64_t granted_frames;
    _Atomic bool grant_is_binding;
    _Atomic bool attention_asked;
    _Atomic pid_t scan_thread;

    /* Faults that were read and not served. Their threads are woken to fault again. */
    _Atomic bool awaiting_grant;
    _Atomic bool awaiting_read_slot;
    _Atomic bool retry_due;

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

/* fault.c */

extern const FaultHandler pager_fault_handler;

/* evict.c */

int pager_evict(Engine *engine, const FrameIndex *frames, size_t count, EvictTarget target);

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
