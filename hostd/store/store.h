/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Keeps the evicted pages of one VM, in files that outlive the daemon.
 *
 * A frame's place is one word of the index, and every change below is one atomic write of that
 * word, made after the data that it points to is complete. The old data is freed afterwards.
 *
 *   place        the page is in   entered by               left by                  after a crash
 *   -----------  ---------------  -----------------------  -----------------------  -------------
 *   none         the guest        grow, restored, forget   commit                   none
 *   none + copy  the guest, and   restored                 stage, commit, forget,   none + copy
 *                maybe a tier                              maintain
 *   (staged)     the guest        stage; not in the index  commit, abort            vanishes
 *   same-filled  the index word   commit                   restored, forget         kept
 *   pool         the pool file    commit; maintain and     restored, forget,        kept
 *                                 write_back move it       write_back
 *   pool + copy  the pool, and    commit                   as pool; the copy may    pool
 *                maybe a tier                              be dropped at any time
 *   tier         a slab's slot    commit, write_back;      restored, forget         kept
 *                                 maintain moves it
 *   lost         unknown: reads   store_open, for a word   forget                   kept
 *                give -EBADMSG    that is damaged
 *
 * A copy stands in for a write only after it has been read back and compared with the page.
 * Everything else (free space, share counts, heat) is rebuilt from the index by store_open().
 *
 * The caller serialises commit, load, read_page, restored and forget for each frame. Background
 * moves run concurrently with all of them. Functions marked "fault path" do not allocate, make no
 * system call, and take only a priority-inheriting mutex that is never held across one.
 *
 * The pool is a sparse mapping: a process that calls mlockall() must pass MCL_ONFAULT.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>

#include "store/options.h"
#include "store/tiers.h"
#include "util/frame.h"

#define STORE_BATCH_FRAMES  512U
#define STORE_WINDOW_FRAMES 32U

typedef struct Store Store;
typedef struct StoreContext StoreContext;

/* The CPU time that a host's stores share for recompression that is in no hurry. Starts as zeros.
 */
typedef struct {
    _Atomic uint64_t frames; /* of all those stores */
    /* Work is paid for when it is done, so one store at a time has the turn, and with it the rest.
     */
    _Atomic bool is_taken;
    uint64_t paid_until_ns; /* the work done so far has used up the budget until then */
    uint64_t rests_until_ns;
} StorePace;

/* Life cycle. All of these block. */

/*
 * Makes a store of no frames in dir, which must exist and hold no store. The id names the VM in
 * messages. The options are copied. The store's files are all named "store.*".
 */
Store *store_create(const char *dir, const char *id, Tiers *tiers, const StoreOptions *options,
                    GError **error);
/*
 * Recovers a store, adding to tiers those that it uses and that are not there yet. A failure
 * leaves the store untouched; an unknown format gives VMTIER_ERROR_VERSION.
 */
Store *store_open(const char *dir, Tiers *tiers, const StoreOptions *options, GError **error);
/* Never shrinks. Other threads may use the store meanwhile. */
bool store_grow(Store *store, FrameCount frame_count, GError **error);
FrameCount store_frame_count(const Store *store);
/* Keeps every page for store_open(). */
void store_close(Store *store);
/* Closes the store and frees its files and its space on the tiers. The directory stays. */
void store_destroy(Store *store);
/* The same for a store that is not open, also a damaged or half-made one or none at all. */
bool store_remove(const char *dir, Tiers *tiers, GError **error);

/* Scratch space of one thread, for use with any store. */

typedef enum {
    STORE_CONTEXT_FAULT,  /* enough for store_load() */
    STORE_CONTEXT_WORKER, /* enough for everything */
} StoreContextKind;

StoreContext *store_context_new(StoreContextKind kind);
void store_context_free(StoreContext *context);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(StoreContext, store_context_free)

/* Looking. Lock-free. */

typedef enum {
    STORE_PLACE_NONE,
    STORE_PLACE_SAME_FILLED,
    STORE_PLACE_POOL, /* or lost */
    STORE_PLACE_TIER,
} StorePlace;

typedef struct {
    uint64_t same_filled_frames;
    uint64_t pool_frames; /* without the same-filled ones */
    uint64_t zstd_frames; /* the part of pool_frames that is recompressed */
    uint64_t tier_frames;
    uint64_t pool_bytes;     /* the RAM that the pool takes */
    uint64_t tier_bytes;     /* the space taken on tiers */
    uint64_t metadata_bytes; /* all other RAM, heap and files */
    /* Pages, since the store was opened. */
    uint64_t turned_down;
    uint64_t deduplicated;
    uint64_t written_back;
    uint64_t writes_saved; /* their copy on a tier was still valid */
    uint64_t demoted;
    uint64_t promoted;
    uint64_t bad_checksums;
    uint64_t tier_reads; /* requests, by store_read_begin() */
} StoreStats;

StorePlace store_place(const Store *store, FrameIndex frame);
void store_stats(const Store *store, StoreStats *stats);

/* Evicting. */

typedef enum {
    STORE_TO_POOL,
    STORE_TO_POOL_OR_DISK, /* what the pool turns down or has no room for goes to disk */
    STORE_TO_DISK,
} StoreTarget;

/* The pool takes every page, whatever its fill and however badly the page compresses. */
#define STORE_STAGE_FORCE 1U
/* Speed counts for more than density, which recompression will see to. */
#define STORE_STAGE_HURRIED 2U

#define STORE_STAGED      0
#define STORE_TURNED_DOWN 1

typedef struct {
    int status;       /* STORE_STAGED, STORE_TURNED_DOWN or -errno */
    StorePlace place; /* where a staged page is */
    uint64_t entry;   /* private */
} StoreTicket;

/*
 * Stores count pages, which lie one after another from the page-aligned address pages and must
 * not change during the call, without entering them in the index. Ascending frames are laid out
 * together. Each staged ticket must go to store_commit() or store_abort(). Blocks.
 */
void store_stage(Store *store, StoreContext *context, const FrameIndex *frames, const void *pages,
                 size_t count, StoreTarget target, unsigned flags, StoreTicket *tickets);
/* Replaces whatever the frame had. Fault path. */
void store_commit(Store *store, FrameIndex frame, const StoreTicket *ticket);
/* Does nothing for a ticket that is not staged. Fault path. */
void store_abort(Store *store, const StoreTicket *ticket);
/* How full the host's pools are. Admission tightens towards 1, and takes nothing above 1. */
void store_set_pool_fill(Store *store, double fraction);

/* Restoring. All of these are on the fault path. */

/* Fills page. Returns 0, -ENOENT, -EBADMSG, or -EREMOTE if the page is on a tier. */
int store_load(Store *store, StoreContext *context, FrameIndex frame, void *page);

typedef struct {
    /* The caller reads this into a page-aligned buffer of up to STORE_WINDOW_FRAMES pages. */
    int fd;
    uint64_t offset;
    uint32_t length;
    bool may_block; /* even to start it: FUSE waits once a dozen reads are under way */
    FrameRange window;
    uint32_t covered; /* bit i: the read covers frame window.first + i */
    /* Private. */
    uint32_t slab;
    uint32_t first_slot;
    uint64_t entries[STORE_WINDOW_FRAMES];
} StoreRead;

/*
 * Plans one read for the frame and those of the window that lie with it. Returns 0, after which
 * store_read_end() is due, or -EAGAIN if the frame is not on a tier (any more): load it again.
 */
int store_read_begin(Store *store, FrameIndex frame, FrameRange window, StoreRead *read);
/*
 * After a complete read, points *page at the frame's verified page in the buffer. Returns 0,
 * -ENOENT (not covered), -EAGAIN (moved or restored meanwhile: load it again) or -EBADMSG.
 */
int store_read_page(Store *store, const StoreRead *read, const void *buffer, FrameIndex frame,
                    const void **page);
/* The result is that of the read: bytes or -errno, and -ECANCELED if it was never made. */
void store_read_end(Store *store, const StoreRead *read, int result);
/* Load and read in one, for threads that may block. Returns 0, -ENOENT, -EBADMSG or -errno. */
int store_fetch(Store *store, StoreContext *context, FrameIndex frame, void *page);

/* The page is in the guest again; demanded is false for a prefetch or a release. */
void store_restored(Store *store, FrameIndex frame, bool demanded);
/* Drops all that is kept for the frame. */
void store_forget(Store *store, FrameIndex frame);

/* Background work. Both block, and may run beside each other and beside store_stage(). */

/* Moves about this much of the pool to the tiers. Returns the RAM freed, or -errno if none. */
int64_t store_write_back(Store *store, StoreContext *context, uint64_t pool_bytes);
/*
 * Does a few milliseconds of giving space back, compaction, recompression and moves between
 * tiers. Returns whether more is due now. Call it about once a second otherwise.
 */
bool store_maintain(Store *store, StoreContext *context, uint64_t now_ns);
/* Keeps the store within recompress-budget. Call it once, before store_maintain(). */
void store_join_pace(Store *store, StorePace *pace);
/* RAM is dear: for a while, pages are recompressed early. Never blocks. */
void store_hurry_recompression(Store *store);
