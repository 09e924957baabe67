/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What clock and mglru share: queues, and an accessed bit made of the sampler's state. A frame's
 * bit is set unless it is armed or waiting to be. While frames are being evicted, every round
 * samples every region, so the bit that they test is at most a round old.
 */
#pragma once

#include "policy/policy-ops.h"
#include "policy/queues.h"

typedef struct {
    RegionBits to_arm;
    RegionBits cold; /* still armed at the last sample */
    uint8_t filters; /* mglru's */
} BaselineRegion;

typedef struct {
    Policy policy;
    Queues queues;
    Arena regions;
    FrameCount cold;
    bool picked; /* since the last round */
} Baseline;

static inline BaselineRegion *baseline_region(const Baseline *baseline, RegionIndex index)
{
    return (BaselineRegion *)baseline->regions.base + index;
}

bool baseline_init(Baseline *baseline, unsigned queue_count, unsigned ring_slots, GError **error);
/* New frames go to the head of queue 0. */
void baseline_update(Baseline *baseline, RegionIndex index, const RegionChange *change,
                     bool faults_set_accessed);
void baseline_accessed_frames(const Baseline *baseline, RegionIndex index, RegionBits *accessed);
bool baseline_test_and_clear(Baseline *baseline, FrameIndex frame);
/* Picks by calling take_victim, which removes a frame from the queues. */
size_t baseline_pick(Baseline *baseline, Warmth warmth, FrameIndex *frames, size_t max,
                     FrameIndex (*take_victim)(Baseline *baseline));

/* These serve as PolicyOps. */
void baseline_clear(Policy *policy);
bool baseline_grow(Policy *policy, RegionIndex region_count, GError **error);
void baseline_begin_round(Policy *policy);
void baseline_observe(Policy *policy, RegionIndex index, const RegionBits *touched,
                      RegionBits *arm);
void baseline_armed(Policy *policy, RegionIndex index, const RegionBits *armed);
void baseline_evicted(Policy *policy, FrameIndex frame, bool gone);
void baseline_counts(const Policy *policy, PolicyCounts *counts);
uint8_t baseline_heat(const Policy *policy, FrameIndex frame);
uint64_t baseline_metadata_bytes(const Policy *policy);

#define BASELINE_COMMON_OPS                                                                        \
    .grow = baseline_grow, .begin_round = baseline_begin_round, .observe = baseline_observe,       \
    .armed = baseline_armed, .evicted = baseline_evicted, .counts = baseline_counts,               \
    .heat = baseline_heat, .metadata_bytes = baseline_metadata_bytes
