/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The disks that all stores of a daemon share. Any thread may call these functions. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#include "store/options.h"

typedef struct Tiers Tiers;

typedef struct {
    char *path;
    const char *kind;     /* "directory", "block" or "file" */
    const char *health;   /* "ok", "full", "failing" or "draining" */
    bool direct;          /* bypasses the host's page cache */
    uint64_t limit_bytes; /* the limit given, or else the size of the device or file system */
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
 * Adds a directory (made if missing), a block device, or an existing file such as one on a DAX
 * mount. A device or file must be blank or a tier already. A limit of 0 means all that fits.
 * Adding a tier again sets its limit and price, and ends a drain. Blocks for some disk reads.
 */
bool tiers_add(Tiers *tiers, const char *path, uint64_t limit_bytes, double price, GError **error);

/*
 * Stops writing to a tier, without waiting for it to empty. store_maintain() moves its pages to the
 * other tiers, and it leaves tiers_list() once it is empty. Refused if the others lack the room.
 */
bool tiers_drain(Tiers *tiers, const char *path, GError **error);

/* TierInfo pointers, fastest first; the array frees them. Never waits for a disk. */
GPtrArray *tiers_list(Tiers *tiers);

/* Whether some tier is likely to take a write now. Never waits for a disk. */
bool tiers_have_room(Tiers *tiers);
