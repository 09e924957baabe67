/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A store with its tiers in temporary directories, and a model of what it must hold. */
#pragma once

#include "store/private.h"

#define RIG_FRAMES 8192U
#define RIG_TIERS  3U

typedef enum {
    PAGE_ZERO,
    PAGE_FILLED,
    PAGE_SPARSE, /* shrinks to a tenth */
    PAGE_TEXT,   /* to about a half */
    PAGE_DENSE,  /* to three quarters */
    PAGE_RANDOM,
    PAGE_COMMON, /* one of a few pages that many frames have */
    PAGE_KINDS,
    PAGE_ANY = PAGE_KINDS,
} PageKind;

typedef enum {
    HELD_NOT,
    HELD_SURELY,
    HELD_MAYBE, /* a call that changes this is under way */
} Held;

typedef struct {
    uint32_t seed;
    uint8_t kind;
    _Atomic uint8_t held;
} ModelFrame;

typedef struct {
    char *dir;       /* on tmpfs */
    char *disk_root; /* holds the tiers */
    char *tier_paths[RIG_TIERS];
    StoreOptions options;
    Tiers *tiers;
    Store *store;
    StoreContext *context;
    ModelFrame *model; /* shared with child processes */
    uint64_t now_ns;
} Rig;

/* Called at every crash point, unless NULL. */
extern void (*rig_hook)(const char *name);

/* Has no tier and no store yet. */
Rig *rig_new(void);
/* With one tier and a store. */
Rig *rig_new_started(void);
void rig_free(Rig *rig);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Rig, rig_free)

/* Tier N is added after tier N - 1, and counts as slower. */
Tier *rig_add_tier(Rig *rig, unsigned number, uint64_t limit_bytes);
Tier *rig_tier(const Rig *rig, unsigned number);
void rig_create(Rig *rig);
/* Closes the store and forgets the tiers, as the end of a daemon does. */
void rig_stop(Rig *rig);
void rig_open(Rig *rig);
void rig_restart(Rig *rig);
/* Opens a store that may be damaged: warnings of lost frames are counted, and not fatal. */
unsigned rig_open_damaged(Rig *rig, GError **error);

void page_make(void *page, PageKind kind, uint32_t seed);
void model_page(const Rig *rig, FrameIndex frame, void *page);
/* Finds two seeds whose pages differ, though their checksums do not. */
void find_collision(const Rig *rig, PageKind kind,
                    uint32_t (*checksum)(const Rig *rig, const void *page), uint32_t seeds[2]);
/* The guest writes to frames that the store does not hold. */
void rig_write(Rig *rig, FrameRange range, PageKind kind);
/* Returns the first status that is not STORE_STAGED. */
int rig_evict_frames(Rig *rig, StoreContext *context, const FrameIndex *frames, size_t count,
                     StoreTarget target, unsigned flags);
int rig_evict(Rig *rig, FrameRange range, StoreTarget target, unsigned flags);
/* Writes and evicts, which must work. */
void rig_fill(Rig *rig, FrameRange range, PageKind kind, StoreTarget target);
void rig_check_frame(Rig *rig, StoreContext *context, FrameIndex frame);
void rig_restore_frame(Rig *rig, StoreContext *context, FrameIndex frame);
void rig_restore(Rig *rig, FrameRange range);
void rig_forget(Rig *rig, FrameRange range);
/* Lets time pass, and maintains until nothing is due. */
void rig_settle(Rig *rig, unsigned seconds);
/* Checks every frame, and the counts. */
void rig_verify(Rig *rig);
/* Forgets every frame, and checks that nothing has leaked. */
void rig_verify_empties(Rig *rig);
/* One random call of the store, on frames of the range. */
void rig_random_step(Rig *rig, StoreContext *context, GRand *random, FrameRange range);
void rig_random_background(Rig *rig, StoreContext *context, GRand *random);

StoreStats rig_stats(const Rig *rig);
FrameCount rig_count(const Rig *rig, FrameRange range, StorePlace place);
/* By the file system's count, of the files in dir whose names start with prefix. */
uint64_t allocated_bytes(const char *dir, const char *prefix);
/* Of the names and contents of all files in dir. */
char *dir_digest(const char *dir);
void remove_tree(const char *path);
/* Mounts a tmpfs that only this process sees, or marks the test as skipped. */
bool mount_small(const char *dir, uint64_t size_bytes);

#define FRAMES(first, count) ((FrameRange){first, count})

typedef struct {
    const char *name;
    GTestFunc run;
} NamedTest;

/* The table ends with an entry without a name. */
void add_tests(const char *prefix, const NamedTest *tests);
