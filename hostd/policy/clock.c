/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The clock baseline: an active and an inactive list, with a second chance at the tail of each.
 * As in Linux, the fault that brings a frame in is not enough to activate it.
 */
#include "policy/baseline.h"

#define RING_SLOTS 1024U

enum {
    INACTIVE,
    ACTIVE,
};

static bool clock_init(Policy *policy, GError **error)
{
    return baseline_init((Baseline *)policy, 2, RING_SLOTS, error);
}

static void clock_update(Policy *policy, RegionIndex index, const RegionChange *change)
{
    baseline_update((Baseline *)policy, index, change, false);
}

static void refill_inactive(Baseline *clock)
{
    Queues *queues = &clock->queues;
    double ratio = clock->policy.options.inactive_ratio;

    while (queues->queue[INACTIVE].length < ratio * queues->queue[ACTIVE].length) {
        FrameIndex frame = queues_pop(queues, ACTIVE);

        queues_push(queues, baseline_test_and_clear(clock, frame) ? ACTIVE : INACTIVE, frame);
    }
}

static FrameIndex take_victim(Baseline *clock)
{
    for (;;) {
        refill_inactive(clock);

        FrameIndex frame = queues_pop(&clock->queues, INACTIVE);
        if (!baseline_test_and_clear(clock, frame))
            return frame;
        queues_push(&clock->queues, ACTIVE, frame);
    }
}

static size_t clock_pick(Policy *policy, Warmth warmth, FrameIndex *frames, size_t max)
{
    return baseline_pick((Baseline *)policy, warmth, frames, max, take_victim);
}

const PolicyOps clock_ops = {
    .size_bytes = sizeof(Baseline),
    .init = clock_init,
    .clear = baseline_clear,
    .update = clock_update,
    .pick = clock_pick,
    BASELINE_COMMON_OPS,
};
