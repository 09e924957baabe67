/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What the files of this folder share.
 *
 * An entry owns what it points to: a share of its object, and its slot on a tier. So does a
 * ticket. The index is written only under the store's lock, which is held for a few memory
 * operations at a time and is taken last. No object or slot points back at its frame: background
 * work finds its pages by sweeping the index, which also brings them up in frame order.
 */
#pragma once

#include "store/admission.h"
#include "store/codec.h"
#include "store/index.h"
#include "store/io.h"
#include "store/pool.h"
#include "store/returns.h"
#include "store/slabs.h"
#include "store/store.h"

/* Pages that background work takes at a time, and entries that it looks at in a slice. */
#define MOVE_PAGES   128U
#define SWEEP_FRAMES (1U << 18)

#define DENSITY_CLASSES 8U
#define RETURN_CLASSES  6U
#define LOTTERY_CLASSES (2 * RETURN_CLASSES * DENSITY_CLASSES)

/* A page on its way to a tier. */
typedef struct {
    FrameIndex frame;
    uint32_t checksum;
    int status;  /* 0 once it is in the slot that `to` names */
    bool reused; /* that slot is the copy's */
    const void *data;
    Entry from;
    Entry copy; /* or 0 */
    Entry to;
    StoreTicket *ticket;
} Transfer;

struct StoreContext {
    Codecs codecs;
    char *copies; /* MOVE_PAGES; one page unless it is a worker */
    /* The rest is for workers. */
    Estimator *estimator;
    IoBatch *io;
    Tier *read_tier; /* of the reads that io holds */
    bool reads_are_mixed;
    Transfer *transfers;  /* STORE_BATCH_FRAMES */
    char *pages;          /* MOVE_PAGES */
    uint64_t taken_bytes; /* the RAM that this thread has added to pools */
    unsigned dense_pages;
};

typedef struct {
    FrameIndex frame;
    uint16_t stamp;
} Victim;

typedef struct {
    pthread_mutex_t lock; /* around a whole write-back */
    unsigned short random[3];
    bool stale;      /* a queue has run out before its class */
    Victim *victims; /* the oldest of each class, oldest first */
    uint32_t next[LOTTERY_CLASSES], end[LOTTERY_CLASSES];
    uint32_t members[LOTTERY_CLASSES]; /* at the last sweep, less those drawn since */
    double tickets[LOTTERY_CLASSES];   /* of each member */
    Counter size_bytes;
} Lottery;

typedef struct {
    pthread_mutex_t lock;
    enum {
        REPACK_IDLE,
        REPACK_MOVING,
        REPACK_TRIMMING
    } phase;
    uint32_t cursor;
    uint64_t bare_slack_bytes; /* what the last pass could not give back */
} Repack;

typedef struct {
    bool sweeping, recompressing, marked, failed;
    FrameIndex cursor;
    uint32_t mark_epoch; /* pages from before it are cold once the wait from marked_ns is over */
    uint64_t marked_ns;
    _Atomic bool hurry_asked; /* without the maintain lock */
    uint64_t hurried_until_ns;
    uint32_t clamped_epoch;
    StorePace *pace; /* or NULL */
    FrameCount paced_frames;
} Ageing;

typedef struct {
    ZSTD_CDict *encoder; /* changes only while it is neither open nor used */
    bool is_open;        /* under the store's lock, like the next */
    unsigned users;
    _Atomic double lz4_saves, zstd_saves; /* bytes of a page, lately */
} Dense;

typedef struct {
    FrameIndex frame;
    ObjectId object;
    uint8_t sweeps_left; /* 0 for none */
} Remnant;

typedef struct {
    Remnant *table; /* by frame; under the store's lock, like the next */
    _Atomic uint32_t count;
    uint64_t swept_ns;
} Remnants;

typedef struct {
    bool sweeping, progressed, busy;
    unsigned next_purpose;
    FrameIndex cursor;
    TierList to;
    Counter *tally; /* or NULL */
    uint64_t looked_ns;
} Migration;

struct Store {
    pthread_mutex_t lock;
    StoreOptions options;
    char *dir;
    Tiers *tiers;
    Index index;
    Pool pool;
    Slabs slabs;
    Dictionary dictionary;
    Dense dense;
    Remnants remnants;
    Admission admission;
    Lottery lottery;
    Repack repack;
    pthread_mutex_t grow_lock;
    pthread_mutex_t maintain_lock; /* around the next two, and the dictionary's encoder */
    Ageing ageing;
    Migration migration;

    /* Written under the lock. */
    ObjectId *twins; /* by checksum, an object that had it lately */
    _Atomic uint32_t twin_count;
    uint32_t epoch_commits;
    Counter filled_frames, pool_frames, tier_frames, lost_frames, copies;
    Counter codec_frames[CODEC_ZSTD + 1];
    Returns returns; /* grows under grow_lock */

    Counter turned_down, deduplicated, written_back, writes_saved;
    Counter demoted, promoted, bad_checksums, tier_reads;
};

/* entries.c */

/* Adds an entry to the counts (change = 1) or takes it out (-1). */
void entry_count_locked(Store *store, Entry entry, int change);
/* The tier or copy entry for the slot that an entry owns, or 0. */
Entry entry_slot_holder_locked(const Store *store, Entry entry);
void entry_release_locked(Store *store, Entry entry);
/* The one place where the index changes. A slot that both entries name passes to the new one. */
void entry_replace_locked(Store *store, FrameIndex frame, Entry to);
/* The same if the frame still has from. Otherwise the caller still owns to. */
bool entry_swap(Store *store, FrameIndex frame, Entry from, Entry to);
/* A swap for a pool entry that keeps its object. */
bool entry_amend(Store *store, FrameIndex frame, Entry from, Entry to);
/* Drops the copy of a frame that has one, if its slab has at least this fate. */
bool entry_drop_copy(Store *store, FrameIndex frame, SlabFate fate);

/*
 * Keeps what the frame's entry points to from being used again until transfer_unpin(), whatever
 * becomes of the frame. Fills in frame, from and copy. False if the entry is of another kind.
 */
bool transfer_pin(Store *store, FrameIndex frame, EntryKind kind, Transfer *transfer);
void transfer_unpin(Store *store, const Transfer *transfer);

/* recovery.c */

/* Of a store whose parts are open. A failure changes no file. */
bool recover(Store *store, GError **error);

/* objects.c */

#define OBJECT_SHARED 1

/* Gives the caller a share of an object with these bytes. 0, OBJECT_SHARED or -errno. */
int object_put(Store *store, StoreContext *context, Packed packed, ObjectId *object);
Entry object_copy(const Store *store, ObjectId object);
void object_prefetch(const Store *store, ObjectId object);
/* Both verify an object that the caller holds. */
bool object_view(Store *store, ObjectId object, Packed *packed);
bool object_unpack(Store *store, StoreContext *context, Entry entry, void *page);
/* Puts other bytes in the place of a pinned entry's. 0, or -errno if there is no room. */
int object_replace(Store *store, StoreContext *context, const Transfer *pinned, Packed packed,
                   Codec codec);

/* disk.c */

uint32_t page_checksum(const Store *store, FrameIndex frame, const void *page);
/* Queues the read of a slot that the caller owns or has pinned. */
void disk_add_read(Store *store, StoreContext *context, SlotId slot, void *page, int *status);
void disk_run_reads(StoreContext *context);
/* Tries the tiers in turn for the transfers whose status is not 0. */
void disk_write(Store *store, StoreContext *context, Transfer *transfers, size_t count,
                const TierList *tiers);
/* Gets pages onto any tier, using the copies that prove equal. Needs frame, data and copy. */
void disk_store(Store *store, StoreContext *context, Transfer *transfers, size_t count);
/* Enters a pinned transfer in the index if it has arrived and is still current, and unpins it. */
bool disk_finish(Store *store, const Transfer *transfer);

/* dense.c */

/* Needs the maintain lock. */
void dense_follow(Store *store, bool is_wanted);
/* If it returns true, dense_pack() may be called and the dictionary stays, until dense_leave(). */
bool dense_enter(Store *store);
void dense_leave(Store *store);
/* False if the page is better left to lz4. */
bool dense_pack(Store *store, StoreContext *context, const void *page, Packed *packed);

/* remnants.c */

void remnant_prefetch_locked(const Store *store, FrameIndex frame);
/* For a pool entry that is about to be replaced, since the guest has its page again. */
void remnant_keep_locked(Store *store, FrameIndex frame, Entry entry);
/* An entry, now the caller's, whose object yields this page; or 0. */
Entry remnant_reuse(Store *store, StoreContext *context, FrameIndex frame, const void *page);
/* Lets go of those that are in the way of a compaction. */
void remnants_vacate(Store *store);
/* After dense_follow(), under the same lock. */
void remnants_follow(Store *store, uint64_t now_ns);

/* lottery.c */

/* Pins up to MOVE_PAGES victims, of about this many bytes in all. Needs the lottery's lock. */
size_t lottery_draw(Store *store, uint64_t size_bytes, Transfer *transfers);

/* repack.c, ageing.c and migrate.c. A step returns whether more is due. */

bool repack_step(Store *store, StoreContext *context);
/* About how much RAM repack_now() would give back. */
uint64_t repack_prospect(Store *store);
uint64_t repack_now(Store *store, StoreContext *context);
void ageing_leave_pace(Store *store);
bool ageing_step(Store *store, StoreContext *context, uint64_t now_ns);
bool migration_step(Store *store, StoreContext *context);

/* Where a slice of a sweep ends. */
static inline FrameIndex sweep_end(const Store *store, FrameIndex cursor)
{
    FrameCount frame_count = store->index.frame_count;

    return MIN(cursor + SWEEP_FRAMES, frame_count);
}
