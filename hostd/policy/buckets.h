/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Sorts frames into 64 buckets with no node per frame: a byte for each frame, and masks that say
 * which buckets have members in each region and in each group of regions.
 */
#pragma once

#include <glib.h>

#include "policy/region.h"
#include "util/arena.h"

#define BUCKET_COUNT  64U
#define BUCKET_BITS   6U
#define GROUP_REGIONS 64U

typedef struct {
    Arena frames; /* the bucket in the low bits of each byte; the high bits are the user's */
    Arena region_masks;
    Arena group_masks;
    RegionIndex region_count;
    FrameCount members[BUCKET_COUNT];
    FrameCount marked[BUCKET_COUNT]; /* the members whose high bits are not 0 */
    FrameIndex cursors[BUCKET_COUNT];
} Buckets;

bool buckets_init(Buckets *buckets, GError **error);
void buckets_clear(Buckets *buckets);
/* New frames are in bucket 0. */
bool buckets_grow(Buckets *buckets, RegionIndex region_count, GError **error);
uint64_t buckets_size_bytes(const Buckets *buckets);

/* Lists members in address order, going on from where the last call for this bucket stopped. */
size_t buckets_list(Buckets *buckets, unsigned bucket, FrameIndex *frames, size_t max);

/* The first member at or after frame in its region, or that region's end. */
FrameIndex buckets_next_in(const Buckets *buckets, unsigned bucket, RegionIndex region,
                           FrameIndex frame);

/* Gives all frames of a region the bucket and the user's bits of its first. */
void buckets_spread(Buckets *buckets, RegionIndex region);
/* Whether they have those already. */
bool buckets_are_alike(const Buckets *buckets, RegionIndex region);

static inline uint8_t *buckets_byte(const Buckets *buckets, FrameIndex frame)
{
    return (uint8_t *)buckets->frames.base + frame;
}

static inline unsigned buckets_get(const Buckets *buckets, FrameIndex frame)
{
    return *buckets_byte(buckets, frame) % BUCKET_COUNT;
}

/* Sets the user's bits. */
static inline void buckets_mark(Buckets *buckets, FrameIndex frame, unsigned mark)
{
    uint8_t *byte = buckets_byte(buckets, frame);
    unsigned bucket = *byte % BUCKET_COUNT;

    buckets->marked[bucket] += (FrameCount)(mark != 0) - (*byte >= BUCKET_COUNT);
    *byte = (uint8_t)(bucket | mark << BUCKET_BITS);
}

static inline void buckets_move(Buckets *buckets, FrameIndex frame, unsigned bucket)
{
    uint8_t *byte = buckets_byte(buckets, frame);
    unsigned old = *byte % BUCKET_COUNT;
    RegionIndex region = frame / REGION_FRAMES;

    if (old == bucket)
        return;
    *byte = (uint8_t)(*byte - old + bucket);
    buckets->members[old]--;
    buckets->members[bucket]++;
    buckets->marked[old] -= *byte >= BUCKET_COUNT;
    buckets->marked[bucket] += *byte >= BUCKET_COUNT;
    /* The old bucket's bits stay set until a search finds that they are stale. */
    ((uint64_t *)buckets->region_masks.base)[region] |= bitmap_mask(bucket);
    ((uint64_t *)buckets->group_masks.base)[region / GROUP_REGIONS] |= bitmap_mask(bucket);
}
