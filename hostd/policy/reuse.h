/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The state of the reuse policy. Private to its files. */
#pragma once

#include "policy/buckets.h"
#include "policy/forecast.h"
#include "policy/policy-ops.h"
#include "policy/quiet.h"
#include "policy/unseen.h"

enum {
    BUCKET_ABSENT,
    BUCKET_EVICTED,
    BUCKET_IDLE,
    BUCKET_UNUSED,   /* scanned, or prefetched and then untouched */
    BUCKET_REFUSED,  /* cold, but an eviction has failed once: it may yet go to disk */
    BUCKET_ON_TRIAL, /* never touched, and would be cold if it had been watched for longer */
    BUCKET_UNJUDGED, /* never sampled */
    BUCKET_UNASKED,  /* prefetched, and has a period to be touched in */
    BUCKET_FRESH,    /* came in this round or the last, and is probably in use */
    BUCKET_FRESH_UNASKED,
    BUCKET_HELD,    /* an eviction has failed */
    BUCKET_LEVEL_0, /* the rest are the levels of the forecast */
};

G_STATIC_ASSERT(BUCKET_LEVEL_0 + FORECAST_LEVELS <= BUCKET_COUNT);

typedef struct {
    Span age[REGION_FRAMES];
    Span mean_wait[REGION_FRAMES];
    Round held_until;
    uint16_t awaited; /* evicted frames, as of the last sample */
    Unseen unseen;
} ReuseRegion;

typedef struct {
    Policy policy;
    Buckets buckets; /* the spare bits hold each history's certainty */
    Arena regions;
    Forecast forecast;
    uint8_t order[BUCKET_COUNT]; /* the resident buckets, first victims first */
    uint8_t rank[BUCKET_COUNT];  /* each one's place in that */
    unsigned order_end[WARMTH_ANY + 1];
    unsigned warm_level; /* the lowest that is not cold */
    unsigned hot_level;  /* hit in more than one round of a period */
    unsigned victim_level;
    Round victims_until; /* that level counts as being evicted before this round */
    Quiet quiet[2];      /* of small pages, and of huge ones */
    QuietTimes quiet_times;
    UnseenTimes unseen_times;
    Round idle_rounds; /* 0 without proactive saving */
    Round revised;
    FrameCount awaited; /* in all regions */
    double rest_rounds;
} Reuse;

static inline ReuseRegion *reuse_region(const Reuse *reuse, RegionIndex index)
{
    return (ReuseRegion *)reuse->regions.base + index;
}

static inline bool reuse_is_cold_level(const Reuse *reuse, unsigned bucket)
{
    return bucket >= BUCKET_LEVEL_0 && bucket < BUCKET_LEVEL_0 + reuse->warm_level;
}

/* These serve as PolicyOps. */
void reuse_update(Policy *policy, RegionIndex index, const RegionChange *change);
void reuse_observe(Policy *policy, RegionIndex index, const RegionBits *touched, RegionBits *arm);
void reuse_settle(Policy *policy, RegionIndex index);
void reuse_armed(Policy *policy, RegionIndex index, const RegionBits *armed);
