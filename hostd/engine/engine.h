/* SPDX-License-Identifier: GPL-2.0-or-later */
/* An engine moves the pages of one VM. This is all that the rest of the daemon sees of it. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <sys/types.h>

#include "util/brake.h"
#include "util/frame.h"
#include "util/histogram.h"
#include "util/nodes.h"

typedef struct Engine Engine;

/* The most frames that one call of evict takes. */
#define ENGINE_BATCH_FRAMES 512U

typedef enum {
    EVICT_TO_POOL,         /* the pool may turn pages down; they stay resident */
    EVICT_TO_POOL_OR_DISK, /* what the pool turns down goes to disk */
    EVICT_TO_DISK,
    EVICT_TO_POOL_ALWAYS, /* however full it is, and however badly a page compresses */
    EVICT_ZEROS,          /* only pages of zeros, which need no room anywhere */
} EvictTarget;

/* One block of guest RAM, and where the VM's process maps it. */
typedef struct {
    FrameRange frames;
    uint64_t host_address;
} EngineBlock;

/* Where the guest sees some frames. */
typedef struct {
    FrameRange frames;
    uint64_t guest_address;
} EngineMapping;

/* A snapshot, never changed once made. */
typedef struct {
    uint64_t generation;    /* rises with every change */
    FrameCount frame_count; /* covers all blocks and the gaps between them; never falls */
    GArray *blocks;         /* EngineBlock, by first frame */
    GArray *map;            /* EngineMapping, by guest address */
} EngineLayout;

typedef enum {
    /* States. A frame in neither has never been touched, was discarded, or is in no block. */
    ENGINE_BITS_RESIDENT,
    ENGINE_BITS_EVICTED,
    ENGINE_BITS_ON_DISK, /* the part of EVICTED that is on disk */
    ENGINE_BITS_HUGE,    /* the part of RESIDENT that is in huge pages: whole regions */
    /* Events since they were last read; reading clears them. They have one reader, the tracker. */
    ENGINE_BITS_SWAPPED_IN, /* restored because the guest touched it */
    ENGINE_BITS_UNASKED,    /* made resident and mapped without the guest touching it */
} EngineBits;

typedef struct {
    uint64_t ram_bytes;
    uint64_t resident_bytes;
    uint64_t huge_bytes;       /* part of that */
    uint64_t compressed_bytes; /* guest memory in the pool, same-filled pages included */
    uint64_t same_filled_bytes;
    uint64_t pool_bytes;       /* the RAM that the pool takes */
    uint64_t stale_pool_bytes; /* the part of that for idle pages, which write_back takes first */
    uint64_t disk_bytes;       /* guest memory on disk */
    uint64_t metadata_bytes;
    uint64_t swap_ins_pool;
    uint64_t swap_ins_disk;
    uint64_t evictions_pool;
    uint64_t evictions_disk;
    uint64_t prefetched;         /* frames */
    uint64_t throttled_faults;   /* faults that had to wait for room */
    bool scanning;               /* something reads all of RAM: samples mean nothing now */
    bool pool_is_stuck;          /* write_back has lately freed nothing: do not count on it */
    bool pool_overflows;         /* victims have lately sent pages to disk for want of room */
    uint64_t cold_bytes;         /* a guess, from an engine that can pick_victims */
    uint64_t scan_filled_bytes;  /* holes that a scan has filled, for reopen_holes */
    uint64_t host_swapped_bytes; /* the part of resident_bytes that the host's own swap has taken */
    NodeBinding nodes;
    /* What waits now. */
    bool awaits_room;         /* a fault waits for a grant */
    bool awaits_repair;       /* a page cannot be given back at present */
    uint64_t read_since_ns;   /* when the oldest disk read in flight began; 0 if there is none */
    unsigned waiting_workers; /* faults that each hold one of the kernel's worker threads */
} EngineStats;

static inline uint64_t engine_evictions(const EngineStats *stats)
{
    return stats->evictions_pool + stats->evictions_disk;
}

/* The frames that have come back, asked for or not. */
static inline uint64_t engine_returns(const EngineStats *stats)
{
    return stats->swap_ins_pool + stats->swap_ins_disk + stats->prefetched;
}

/* With so many waiting_workers an engine asks for a look, and again when half of them are left. */
#define ENGINE_CROWD_OF_WORKERS 64U

typedef enum {
    FAULT_SOURCE_POOL,
    FAULT_SOURCE_DISK,
    FAULT_SOURCE_FIRST_TOUCH,
    FAULT_SOURCE_COUNT,
} FaultSource;

/* How far a VM may grow until the budget loop next looks at it. */
typedef struct {
    VmClass vm_class;
    int64_t frames; /* after so many more resident frames, the engine asks for a look */
    /* After so many more again, the guest waits for the next grant, if the engine can hold it. */
    int64_t slack_frames;
    bool cornered;    /* it may soon meet a limit at which the kernel must be able to reclaim */
    double pool_fill; /* the size of all pools together, over their limit */
    Brake brake;      /* if the engine can.brake */
    bool crowded;     /* some VM is thrashing, so idle pages in the pool are dear */
    bool tighten;     /* a denser pool is worth slower faults now */
} EngineGrant;

/* As frames or slack_frames. */
#define GRANT_UNLIMITED (INT64_MAX / 4)

/* What only some engines can do. Each capability brings one operation. */
typedef struct {
    bool drop_mappings; /* it can unmap frames in the VM's process, as the refault sampler needs */
    bool pick_victims;  /* it chooses the frames to evict itself: call reclaim, not evict */
    bool use_own_disk;  /* it does not use the tiers: ask disk_has_room */
    bool find_zeros;    /* it can look at a page, and takes EVICT_ZEROS */
    bool reopen_holes;  /* it sees scans of all RAM, and what they fill */
    bool resize_pages;  /* it can split a huge page, and join small ones */
    bool rescan;        /* the host may join them too, which it learns of late */
    bool brake; /* it cannot make a fault wait for a grant, but can keep the VM from growing */
} EngineCapabilities;

/*
 * Every operation is required, except those that belong to a capability. Any thread may call them.
 * Those marked "blocks" stay off the main loop.
 */
typedef struct {
    const char *name;
    EngineCapabilities can;
    void (*stats)(Engine *engine, EngineStats *stats);
    void (*fault_latency)(Engine *engine, FaultSource source, HistogramSnapshot *snapshot);
    /* Returns a reference, to be dropped with engine_layout_unref(). */
    EngineLayout *(*layout)(Engine *engine);
    /* Fills one bit per frame. The range is whole words, within the layout's frame_count. */
    void (*read_bits)(Engine *engine, EngineBits which, FrameRange range, uint64_t *bits);
    /*
     * Evicts those of the frames (ascending) that can go now, and returns how many went, or
     * -errno if none did because of a failure. Blocks. One call at a time.
     */
    int (*evict)(Engine *engine, const FrameIndex *frames, size_t count, EvictTarget target);
    /* Moves about this much of the pool to disk; returns the RAM freed or -errno. Blocks. */
    int64_t (*write_back)(Engine *engine, uint64_t pool_bytes);
    /* Background work on evicted pages; returns whether more is due. Blocks. */
    bool (*maintain)(Engine *engine);
    /* Restores all it can in the range; returns 0, or -errno if something stays out. Blocks. */
    int (*restore)(Engine *engine, FrameRange range);
    /* Replaces the last grant. */
    void (*grant)(Engine *engine, const EngineGrant *grant);
    /* What the operator must look at now, to be freed; or NULL. */
    char *(*alarm)(Engine *engine);

    /*
     * With can.drop_mappings. Has the VM's process drop its page-table entries for these ranges,
     * each within one block. Blocks briefly: -ETIMEDOUT if the VM is slow to answer, and -EBUSY at
     * once for as long as that answer is outstanding.
     */
    int (*drop_mappings)(Engine *engine, const FrameRange *ranges, size_t count);
    /* With can.pick_victims. Evicts about so many frames, and returns as evict does. Blocks. */
    int (*reclaim)(Engine *engine, size_t count, EvictTarget target);
    /* With can.use_own_disk. Whether that disk can take pages now. */
    bool (*disk_has_room)(Engine *engine);
    /* With can.find_zeros. Whether a resident frame seems to hold only zeros. Blocks. */
    bool (*is_zero)(Engine *engine, FrameIndex frame);
    /*
     * With can.reopen_holes. Frees the pages of zeros that a scan made by reading holes, and has
     * passed. The scan waits if they are not freed. Blocks. It counts as a call of evict.
     */
    void (*reopen_holes)(Engine *engine);
    /*
     * With can.resize_pages. Makes the region that starts at this frame small pages, or one huge
     * page, for which it restores what is evicted. ENGINE_BITS_HUGE then tells whether that has
     * worked. Blocks. It counts as a call of evict.
     */
    void (*resize_pages)(Engine *engine, FrameIndex first, bool huge);
    /* With can.rescan. Brings the bits of the region that starts here up to date. Blocks. */
    void (*rescan)(Engine *engine, FrameIndex first);
    /* With can.brake. Holds the VM to its size and the brake's room. Blocks. */
    void (*brake)(Engine *engine, Brake brake);
} EngineOps;

/* The first member of every engine's own struct. */
struct Engine {
    const EngineOps *ops;
    pid_t pid; /* the VM's process */
};

EngineLayout *engine_layout_new(uint64_t generation, FrameCount frame_count);
EngineLayout *engine_layout_ref(EngineLayout *layout);
void engine_layout_unref(EngineLayout *layout);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EngineLayout, engine_layout_unref)
