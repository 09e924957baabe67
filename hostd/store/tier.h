/* SPDX-License-Identifier: GPL-2.0-or-later */
/* One tier, as the stores see it. A kind of tier hands out extents, each the size of a slab. */
#pragma once

#include "store/counter.h"
#include "store/entry.h"
#include "store/tiers.h"
#include "util/frame.h"
#include "util/lock.h"

#define MAX_TIERS 64U

typedef struct Tier Tier;

/* Who owns extents on a tier. */
typedef struct {
    uint64_t key;
    char file_name[64]; /* in a directory tier */
} TierOwner;

/* All but open return 0, a descriptor, or -errno. They block. */
typedef struct {
    /* Sets kind, direct, size_bytes and latency_ns. Unless known, it may set the tier up. */
    bool (*open)(Tier *tier, bool known, GError **error);
    void (*close)(Tier *tier);
    /* A descriptor through which the owner reads and writes its extents. */
    int (*attach)(Tier *tier, const TierOwner *owner, bool create);
    /* Frees all of the owner's extents. */
    void (*erase)(Tier *tier, const TierOwner *owner);
    int (*allocate)(Tier *tier, const TierOwner *owner, int fd, uint32_t slab, uint32_t *extent);
    void (*release)(Tier *tier, int fd, uint32_t extent);
    bool (*owns)(Tier *tier, const TierOwner *owner, uint32_t slab, uint32_t extent);
    /* Brings free_bytes up to date. May wait for the disk. */
    void (*measure)(Tier *tier);
} TierOps;

extern const TierOps tier_directory_ops;
extern const TierOps tier_device_ops;

/* Reads or writes that are under way on a tier. */
typedef struct {
    Counter count;
    Counter moved_ns; /* when the first began, or the last ended */
} TierTraffic;

/* Lives as long as its Tiers, also after it has been drained. */
struct Tier {
    const TierOps *ops;
    void *state;
    char *path;
    const char *kind;
    bool direct;
    uint64_t size_bytes;
    uint64_t latency_ns;
    uint64_t keep_free_bytes;
    double keep_free_share; /* of the file system, if the tier has no size */
    TierTraffic reads;
    TierTraffic writes;
    unsigned users; /* under the lock of the Tiers */
    _Atomic bool draining;
    _Atomic double price;
    Counter given_limit_bytes;
    Counter used_bytes;
    Counter free_bytes; /* what a shared file system had left for it, when last measured */
    Counter pages;      /* evicted ones, without copies */
    Counter peak_bytes;
    Counter written_bytes;
    Counter read_bytes;
    Counter errors;
    Counter failed_ns; /* when I/O last failed; 0 after a good write */
    Counter full_ns;   /* when a write last found no room; 0 after space was freed */
};

/* Fastest first. */
typedef struct {
    Tier *tiers[MAX_TIERS];
    unsigned count;
} TierList;

/* The tiers that are not draining. */
void tiers_writable(Tiers *tiers, TierList *list);
/* Keeps a tier open until tiers_put(). Fails if it is draining. */
bool tiers_get(Tiers *tiers, Tier *tier);
/* The same for the tier at a path that a store remembers, which is added if need be. */
Tier *tiers_recall(Tiers *tiers, const TierSpec *spec, GError **error);
void tiers_put(Tiers *tiers, Tier *tier);

static inline uint64_t slab_bytes(void)
{
    return frames_to_bytes(SLAB_SLOTS);
}

uint64_t tier_limit_bytes(const Tier *tier);
/* The limit, or less if other files leave it less. */
uint64_t tier_capacity_bytes(const Tier *tier);
/* Counts a slab as used. Unless forced, it fails at the limit. */
bool tier_charge(Tier *tier, bool force);
void tier_uncharge(Tier *tier);
/* Whether this share of the limit is in use, or the disk has just been found full. */
bool tier_is_above(const Tier *tier, unsigned percent);
/* By more than the error of the probe. */
bool tier_is_faster(const Tier *tier, const Tier *other);
bool tier_is_full(const Tier *tier);
void tier_note_error(Tier *tier);
/* Whether writes should stay away for now because of an error, or because it hangs. */
bool tier_is_resting(const Tier *tier);
/* These go around each wait for the disk. Fault path. */
void traffic_begin(TierTraffic *traffic);
void traffic_end(TierTraffic *traffic);
/* What it leaves free on its file system. */
uint64_t tier_floor_bytes(const Tier *tier);
const char *tier_health(const Tier *tier);
/* What is wrong with it and the fix, to be freed; or NULL. */
char *tier_problem(const Tier *tier);

/* Identify this host, and this boot of it: no store outlives a boot. */
uint64_t tier_host_id(void);
uint64_t tier_boot_id(void);
void tier_owner_init(TierOwner *owner, uint64_t key);

/* Zeroed and page-aligned; free it with free(). */
void *pages_new(size_t count);
/* The median time to read one of the first pages of fd, or a long time if that fails. */
uint64_t tier_probe_latency(int fd, unsigned pages);
