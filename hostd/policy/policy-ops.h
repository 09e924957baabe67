/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the frame policies share, and what each of them supplies. Private to this folder. */
#pragma once

#include "policy/policy.h"
#include "util/arena.h"

#define SWAP_INS_MAX 15U

typedef struct {
    RegionBits resident;
    RegionBits armed; /* part of resident */
    uint8_t swap_ins[REGION_FRAMES / 2];
    Round observed;      /* when it was last sampled */
    Round watched_until; /* it is sampled in every round before this one */
    uint32_t half_lives; /* that swap_ins has been halved for */
    bool updated;        /* ever */
    bool huge;
} Region;

/* An update, as it differs from what was known. */
typedef struct {
    const RegionUpdate *update;
    RegionBits arrived; /* resident now, and not before or only after a swap-in */
    RegionBits left;
    bool resized; /* it has become one huge page, or has ceased to be one */
    bool first;   /* so evicted frames are from before this policy, as after a restart */
} RegionChange;

typedef struct {
    size_t size_bytes; /* of the policy's struct */
    bool (*init)(Policy *policy, GError **error);
    /* Also called on a policy whose init failed. */
    void (*clear)(Policy *policy);
    bool (*grow)(Policy *policy, RegionIndex region_count, GError **error);
    void (*begin_round)(Policy *policy);
    /* Called after the Region has been brought up to date. */
    void (*update)(Policy *policy, RegionIndex index, const RegionChange *change);
    /* Called while the Region still has the touched frames armed, and the old observed. */
    void (*observe)(Policy *policy, RegionIndex index, const RegionBits *touched, RegionBits *arm);
    /* May be NULL. */
    void (*armed)(Policy *policy, RegionIndex index, const RegionBits *armed);
    /* May be NULL. */
    void (*settle)(Policy *policy, RegionIndex index);
    /* In any order. */
    size_t (*pick)(Policy *policy, Warmth warmth, FrameIndex *frames, size_t max);
    void (*evicted)(Policy *policy, FrameIndex frame, bool gone);
    /* Fills all but resident. */
    void (*counts)(const Policy *policy, PolicyCounts *counts);
    /* May be NULL: then only swap-ins tell. */
    bool (*is_in_use)(const Policy *policy, FrameIndex frame);
    /* May be NULL. Fills all but unobserved. */
    RegionUse (*region_use)(const Policy *policy, RegionIndex index);
    uint8_t (*heat)(const Policy *policy, FrameIndex frame);
    uint64_t (*metadata_bytes)(const Policy *policy);
} PolicyOps;

/* The first member of every policy's own struct. */
struct Policy {
    const PolicyOps *ops;
    PolicyOptions options;
    Arena regions;
    RegionIndex region_count;
    FrameCount resident;
    Round round;
    Round coarse_round; /* the last that was coarse, or 0 */
    Sampling sampling;
    Round watched_until; /* the latest of the regions' */
    Round aged;          /* when the last ageing pass began */
    Round ageing_rounds; /* between two passes */
    bool ageing;         /* this round samples every region */
    bool evicting;       /* since the last ageing pass */
    bool is_at_ease;
    uint64_t random_state;
};

extern const PolicyOps reuse_ops;
extern const PolicyOps clock_ops;
extern const PolicyOps mglru_ops;

static inline Region *policy_region(const Policy *policy, RegionIndex index)
{
    return (Region *)policy->regions.base + index;
}

static inline unsigned region_swap_ins(const Region *region, unsigned offset)
{
    return (region->swap_ins[offset / 2] >> (offset % 2 * 4)) & SWAP_INS_MAX;
}

/* Seeded the same every time, so that a replay can be repeated. */
static inline uint32_t policy_random(Policy *policy)
{
    policy->random_state = policy->random_state * 6364136223846793005U + 1442695040888963407U;
    return (uint32_t)(policy->random_state >> 32);
}

/* Has a region sampled in this round and the next so many. */
void policy_watch(Policy *policy, RegionIndex index, Round rounds);
