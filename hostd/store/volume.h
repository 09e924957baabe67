/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A store's share of one tier. A record in the store's directory names the tier from before the
 * first byte is put there until after the last is gone.
 */
#pragma once

#include "store/tier.h"

typedef struct {
    Tier *tier;
    Tiers *tiers;
    const char *dir;
    unsigned number; /* of its record */
    TierOwner owner;
    int fd;
    bool direct;
    bool on_fuse;
    _Atomic bool fenced;
    uint64_t recorded_limit_bytes;
    double recorded_price;
    /* Under the store's lock. */
    uint32_t slabs;
    uint64_t used_slots;
    uint32_t cursor; /* the slab that took the last write */
} Volume;

/* Returns 0 or -errno. The dir must outlive the volume. */
int volume_create(Tiers *tiers, Tier *tier, const char *dir, unsigned number, uint64_t key,
                  Volume **volume);
bool volume_is_recorded(const char *dir, unsigned number);
/* Changes nothing. */
Volume *volume_open(Tiers *tiers, const char *dir, unsigned number, GError **error);
void volume_close(Volume *volume);
/* Closes the volume, and frees its space and its record. */
void volume_destroy(Volume *volume);
void volume_remove_record(const char *dir, unsigned number);
/* Brings the record up to date with the tier's limit and price. */
void volume_refresh(Volume *volume);

/*
 * Must succeed before the first write. A killed daemon's writes may still be in flight, to slots
 * that we take for free. They keep its open file alive, and with it the lock that this takes.
 * Waits for a moment, then gives -EBUSY.
 */
int volume_fence(Volume *volume);
