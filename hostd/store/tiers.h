/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The disks that all stores of a daemon share. Any thread may call these functions. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#include "store/options.h"

typedef struct Tiers Tiers;

typedef struct {
    char *path;
    uint64_t limit_bytes; /* 0 for all that fits */
    double price;
} TierSpec;

typedef struct {
    char *path;
    const char *kind;     /* "directory", "block" or "file" */
    const char *health;   /* "ok", "full", "failing", "hung" or "draining" */
    char *problem;        /* what is wrong with it and the fix, or NULL */
    bool direct;          /* bypasses the host's page cache */
    uint64_t limit_bytes; /* the limit given, or else what it holds plus what still fits */
    uint64_t used_bytes;
    uint64_t peak_bytes;
    uint64_t written_bytes;
    uint64_t read_bytes;
    uint64_t errors;
    uint64_t latency_ns; /* of a one-page read, measured when the tier was added */
    double price;        /* per GiB; 0 if none was given */
    double cost;         /* peak use times price */
} TierInfo;

/* Copies the options. Having no tier is valid: evictions to disk then give -ENOSPC. */
Tiers *tiers_new(const StoreOptions *options);
/* All stores must be closed. */
void tiers_free(Tiers *tiers);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Tiers, tiers_free)

/*
 * From now on tiers_add() and tiers_drain() are kept in this file, and the drains that it names go
 * on. Returns the tiers that it names as added, for tiers_reopen(): TierSpec pointers, which the
 * array frees. Call it before any tier is opened.
 */
GPtrArray *tiers_keep_changes(Tiers *tiers, const char *file);

/*
 * Adds a directory (made if missing), a block device, or an existing file such as one on a DAX
 * mount. A device or file must be blank or a tier already. A limit of 0 means all that fits.
 * Adding a tier again sets its limit and price, and ends a drain. Blocks for some disk reads,
 * and holds up only those who want the same tier.
 */
bool tiers_add(Tiers *tiers, const char *path, uint64_t limit_bytes, double price, GError **error);
/* The same for a tier of the settings, except that one which has been drained stays so. */
bool tiers_configure(Tiers *tiers, const TierSpec *spec, GError **error);
/* The same for a tier that an earlier daemon has set up. One that is open is left as it is. */
bool tiers_reopen(Tiers *tiers, const TierSpec *spec, GError **error);

/*
 * Stops writing to a tier, without waiting for it to empty. store_maintain() moves its pages to the
 * other tiers, and it leaves tiers_list() once it is empty. Refused if the others lack the room.
 */
bool tiers_drain(Tiers *tiers, const char *path, GError **error);

/* Finds out how much room other files have left on the tiers' file systems. Blocks. */
void tiers_measure(Tiers *tiers);

/* TierInfo pointers, fastest first; the array frees them. Never waits for a disk. */
GPtrArray *tiers_list(Tiers *tiers);

/* Whether some tier is likely to take a write now. Never waits for a disk. */
bool tiers_have_room(Tiers *tiers);
