/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A store's space on the tiers: slabs of 256 page slots, and a file that says where each lies.
 *
 * Functions named _locked need the store's lock and are fit for the fault path. The others take
 * it themselves, and may block.
 */
#pragma once

#include "store/file.h"
#include "store/volume.h"
#include "util/arena.h"
#include "util/bitmap.h"

#define SLABS_FILE STORE_FILE_PREFIX "slabs"

typedef enum {
    SLAB_STAYS,
    SLAB_SHEDS,  /* its copies are being dropped */
    SLAB_LEAVES, /* and its pages moved */
} SlabFate;

typedef struct {
    uint64_t taken[SLAB_SLOTS / WORD_BITS];
    Volume *volume; /* NULL while the slab is unused */
    uint64_t touched_ns;
    uint32_t extent;
    uint32_t readers; /* while there are any, no slot is given out again */
    uint16_t used;    /* slots */
    uint16_t pages;   /* the part of those that tier entries point to */
    _Atomic uint8_t fate;
    bool faulted; /* since the last look for slabs to promote */
} Slab;

typedef struct {
    pthread_mutex_t *lock;
    pthread_mutex_t
        resize_lock; /* around changes to slabs' places and to volumes; taken before lock */
    Tiers *tiers;
    const char *dir;
    uint64_t key;
    Table places;
    Arena arena;
    Slab *slabs;
    _Atomic uint32_t count;
    uint32_t first_unused;      /* none is before it; under resize_lock */
    uint32_t give_back_cursor;  /* under resize_lock */
    Volume *volumes[MAX_TIERS]; /* changed under both locks */
    Counter now_ns;             /* as last told */
    Counter size_bytes;
} Slabs;

/* Opens the volumes too. Changes nothing unless it creates. */
bool slabs_open(Slabs *slabs, pthread_mutex_t *lock, Tiers *tiers, const char *dir, uint64_t key,
                bool create, GError **error);
/* Safe on a zeroed Slabs. With erase, the space on the tiers is freed. */
void slabs_close(Slabs *slabs, bool erase);

/* Recovery: claim each entry's slot (false if it cannot be that entry's), then settle. */
bool slabs_claim(Slabs *slabs, SlotId slot);
void slabs_settle(Slabs *slabs);

/*
 * Takes up to most adjacent slots on the tier, and at least wanted unless space is short.
 * Returns how many, or -errno.
 */
int slabs_allocate(Slabs *slabs, Tier *tier, unsigned wanted, unsigned most, SlotId *first);
void slabs_release_locked(Slabs *slabs, SlotId slot);
/* Gives back some empty slabs, and leaves drained tiers. Returns whether more is due. */
bool slabs_give_back(Slabs *slabs);

static inline Slab *slab_of(const Slabs *slabs, SlotId slot)
{
    return &slabs->slabs[slot / SLAB_SLOTS];
}

/* The caller holds the slot, or is a reader of its slab. */
static inline uint64_t slot_offset(const Slabs *slabs, SlotId slot)
{
    return frames_to_bytes((uint64_t)slab_of(slabs, slot)->extent * SLAB_SLOTS + slot % SLAB_SLOTS);
}
