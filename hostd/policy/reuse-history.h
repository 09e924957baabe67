/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Where the reuse policy keeps each frame's history. */
#pragma once

#include <string.h>

#include "policy/reuse.h"

static inline History load_history(const Reuse *reuse, FrameIndex frame)
{
    const ReuseRegion *region = reuse_region(reuse, frame / REGION_FRAMES);

    return (History){.age = region->age[frame % REGION_FRAMES],
                     .mean_wait = region->mean_wait[frame % REGION_FRAMES],
                     .certainty = *buckets_byte(&reuse->buckets, frame) >> BUCKET_BITS};
}

static inline void store_history(Reuse *reuse, FrameIndex frame, History history)
{
    ReuseRegion *region = reuse_region(reuse, frame / REGION_FRAMES);

    region->age[frame % REGION_FRAMES] = history.age;
    region->mean_wait[frame % REGION_FRAMES] = history.mean_wait;
    buckets_mark(&reuse->buckets, frame, history.certainty);
}

/* When, within so many rounds, a frame that was touched in them was first touched. */
static inline uint32_t units_to_first_touch(History history, Round rounds)
{
    uint64_t half = (uint64_t)MIN(rounds, span_value(SPAN_MAX)) * WAIT_UNITS_PER_ROUND / 2;
    uint64_t mean = span_value(history.mean_wait);

    /* A frame that was touched at the first look may be of any heat: assume much. */
    if (history.certainty == 0)
        return (uint32_t)(history.age == 0 ? MIN(half, 4UL * WAIT_UNITS_PER_ROUND) : half);
    if ((uint64_t)span_value(history.age) * WAIT_UNITS_PER_ROUND > mean + half)
        return (uint32_t)half;
    return (uint32_t)MAX(half * mean / MAX(half + mean, 1), 1);
}

static inline void add_touch(Reuse *reuse, History *history, unsigned weight, Round rounds)
{
    uint32_t units = units_to_first_touch(*history, MAX(rounds, 1));

    forecast_learn(&reuse->forecast, *history, weight, units, true);
    history_add_touch(history, units, policy_random(&reuse->policy));
}

/* The frames of a huge page share the history of the first. */
static inline void spread_history(Reuse *reuse, RegionIndex index)
{
    ReuseRegion *region = reuse_region(reuse, index);

    memset(region->age, region->age[0], sizeof region->age);
    memset(region->mean_wait, region->mean_wait[0], sizeof region->mean_wait);
    buckets_spread(&reuse->buckets, index);
}
