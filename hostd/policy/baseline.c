/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "policy/baseline.h"

bool baseline_init(Baseline *baseline, unsigned queue_count, unsigned ring_slots, GError **error)
{
    return queues_init(&baseline->queues, queue_count, ring_slots, error) &&
           arena_init(&baseline->regions, (size_t)MAX_REGIONS * sizeof(BaselineRegion), error);
}

void baseline_clear(Policy *policy)
{
    Baseline *baseline = (Baseline *)policy;

    queues_clear(&baseline->queues);
    arena_clear(&baseline->regions);
}

bool baseline_grow(Policy *policy, RegionIndex region_count, GError **error)
{
    Baseline *baseline = (Baseline *)policy;

    return arena_grow(&baseline->regions, (size_t)region_count * sizeof(BaselineRegion), error) &&
           queues_grow(&baseline->queues, region_count, error);
}

void baseline_begin_round(Policy *policy)
{
    Baseline *baseline = (Baseline *)policy;

    policy->ageing |= baseline->picked;
    baseline->picked = false;
}

static void forget_frame(Baseline *baseline, FrameIndex frame)
{
    BaselineRegion *region = baseline_region(baseline, frame / REGION_FRAMES);

    baseline->cold -= bitmap_test(region->cold.words, frame % REGION_FRAMES);
    bitmap_clear(region->cold.words, frame % REGION_FRAMES);
    bitmap_clear(region->to_arm.words, frame % REGION_FRAMES);
    queues_remove(&baseline->queues, frame);
}

void baseline_update(Baseline *baseline, RegionIndex index, const RegionChange *change,
                     bool faults_set_accessed)
{
    FrameIndex first = region_frames(index).first;

    FOR_EACH_BIT (offset, &change->left)
        forget_frame(baseline, first + offset);
    FOR_EACH_BIT (offset, &change->arrived) {
        forget_frame(baseline, first + offset);
        queues_push(&baseline->queues, 0, first + offset);
        if (!faults_set_accessed || !bitmap_test(change->update->swapped_in.words, offset))
            bitmap_set(baseline_region(baseline, index)->to_arm.words, offset);
    }
}

void baseline_observe(Policy *policy, RegionIndex index, const RegionBits *touched, RegionBits *arm)
{
    Baseline *baseline = (Baseline *)policy;
    BaselineRegion *region = baseline_region(baseline, index);

    baseline->cold -= region_bits_count(&region->cold);
    for (unsigned w = 0; w < REGION_WORDS; w++)
        region->cold.words[w] = policy_region(policy, index)->armed.words[w] & ~touched->words[w];
    baseline->cold += region_bits_count(&region->cold);
    *arm = region->to_arm;
}

void baseline_armed(Policy *policy, RegionIndex index, const RegionBits *armed)
{
    BaselineRegion *region = baseline_region((Baseline *)policy, index);

    for (unsigned w = 0; w < REGION_WORDS; w++)
        region->to_arm.words[w] &= ~armed->words[w];
    if (region_bits_any(armed))
        policy_watch(policy, index, 1);
}

void baseline_accessed_frames(const Baseline *baseline, RegionIndex index, RegionBits *accessed)
{
    const Region *region = policy_region(&baseline->policy, index);
    const RegionBits *to_arm = &baseline_region(baseline, index)->to_arm;

    for (unsigned w = 0; w < REGION_WORDS; w++)
        accessed->words[w] =
            region->resident.words[w] & ~region->armed.words[w] & ~to_arm->words[w];
}

bool baseline_test_and_clear(Baseline *baseline, FrameIndex frame)
{
    RegionIndex index = frame / REGION_FRAMES;
    unsigned offset = frame % REGION_FRAMES;
    uint64_t *to_arm = baseline_region(baseline, index)->to_arm.words;

    if (bitmap_test(policy_region(&baseline->policy, index)->armed.words, offset) ||
        bitmap_test(to_arm, offset))
        return false;
    bitmap_set(to_arm, offset);
    return true;
}

size_t baseline_pick(Baseline *baseline, Warmth warmth, FrameIndex *frames, size_t max,
                     FrameIndex (*take_victim)(Baseline *baseline))
{
    if (warmth == WARMTH_IDLE)
        return 0;

    size_t count = MIN(max, baseline->policy.resident);
    if (warmth != WARMTH_ANY)
        count = MIN(count, baseline->cold);
    baseline->picked = true;
    for (size_t i = 0; i < count; i++)
        frames[i] = take_victim(baseline);
    for (size_t i = 0; i < count; i++)
        queues_push(&baseline->queues, 0, frames[i]);
    return count;
}

/* As in Linux, a frame that cannot be evicted is activated. */
void baseline_evicted(Policy *policy, FrameIndex frame, bool gone)
{
    Baseline *baseline = (Baseline *)policy;

    forget_frame(baseline, frame);
    if (gone)
        return;
    bitmap_clear(policy_region(policy, frame / REGION_FRAMES)->armed.words, frame % REGION_FRAMES);
    queues_push(&baseline->queues, baseline->queues.queue_count - 1, frame);
}

void baseline_counts(const Policy *policy, PolicyCounts *counts)
{
    counts->cold = ((const Baseline *)policy)->cold;
}

uint8_t baseline_heat(const Policy *policy, FrameIndex frame)
{
    const Baseline *baseline = (const Baseline *)policy;
    const BaselineRegion *region = baseline_region(baseline, frame / REGION_FRAMES);
    unsigned queue;
    double position;

    if (!queues_find(&baseline->queues, frame, &queue, &position))
        return POLICY_HEAT_UNKNOWN;
    if (!bitmap_test(region->cold.words, frame % REGION_FRAMES))
        return POLICY_HEAT_MAX;
    return (uint8_t)((queue + position) / baseline->queues.queue_count * POLICY_HEAT_MAX / 2);
}

uint64_t baseline_metadata_bytes(const Policy *policy)
{
    const Baseline *baseline = (const Baseline *)policy;

    return queues_size_bytes(&baseline->queues) + baseline->regions.size_bytes;
}
