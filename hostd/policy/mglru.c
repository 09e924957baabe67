/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The multi-generation LRU baseline, after Linux's handling of anonymous pages. Frames only ever
 * join the youngest generation, so the generations are stretches of one queue.
 */
#include "policy/baseline.h"

#define MIN_GENERATIONS      2U
#define SLOTS_PER_GENERATION 512U
/* A region is worth scanning if it has an accessed frame per cache line of page-table entries. */
#define DENSE_ONE_IN 8U

enum {
    FILTER_CURRENT = 1, /* what the next ageing scans */
    FILTER_STARTED = 2, /* it has been scanned before; a missing filter passes everything */
};

typedef struct {
    Baseline baseline;
    uint32_t *first_slot; /* of each generation: a ring */
    uint32_t oldest, youngest;
} Mglru;

static uint32_t *first_slot(const Mglru *mglru, uint32_t generation)
{
    return &mglru->first_slot[generation % mglru->baseline.policy.options.generations];
}

static bool mglru_init(Policy *policy, GError **error)
{
    Mglru *mglru = (Mglru *)policy;
    unsigned wanted = policy->options.generations * SLOTS_PER_GENERATION;

    mglru->first_slot = g_new0(uint32_t, policy->options.generations);
    return baseline_init(&mglru->baseline, 1,
                         MIN(1U << g_bit_storage(wanted - 1), QUEUES_MAX_SLOTS), error);
}

static void mglru_clear(Policy *policy)
{
    g_free(((Mglru *)policy)->first_slot);
    baseline_clear(policy);
}

static void mglru_update(Policy *policy, RegionIndex index, const RegionChange *change)
{
    baseline_update((Baseline *)policy, index, change, true);
}

/* Moves the accessed frames of one word to the youngest generation, and returns how many. */
static unsigned promote(Baseline *baseline, RegionIndex index, unsigned word, uint64_t accessed)
{
    unsigned count = 0;

    for (; accessed; count++) {
        FrameIndex frame = region_frames(index).first + word * WORD_BITS + word_pop_bit(&accessed);

        baseline_test_and_clear(baseline, frame);
        queues_push(&baseline->queues, 0, frame);
    }
    return count;
}

static bool should_scan(Baseline *baseline, RegionIndex index)
{
    switch (baseline->policy.options.scan) {
    case MGLRU_SCAN_FILTER:
        return baseline_region(baseline, index)->filters != FILTER_STARTED;
    case MGLRU_SCAN_RANDOM:
        return policy_random(&baseline->policy) % 2;
    default:
        return baseline->policy.options.scan == MGLRU_SCAN_ALL;
    }
}

static void scan_region(Baseline *baseline, RegionIndex index)
{
    unsigned total = region_bits_count(&policy_region(&baseline->policy, index)->resident);
    unsigned young = 0;
    RegionBits accessed;

    baseline_accessed_frames(baseline, index, &accessed);
    for (unsigned w = 0; w < REGION_WORDS; w++)
        young += promote(baseline, index, w, accessed.words[w]);
    baseline_region(baseline, index)->filters =
        FILTER_STARTED | (young * DENSE_ONE_IN >= total ? FILTER_CURRENT : 0);
}

/* Having found an accessed frame, eviction looks at its neighbours too, and feeds the filter. */
static void look_around(Baseline *baseline, FrameIndex frame)
{
    RegionIndex index = frame / REGION_FRAMES;
    unsigned word = frame % REGION_FRAMES / WORD_BITS;
    RegionBits accessed;

    baseline_accessed_frames(baseline, index, &accessed);
    if ((1 + promote(baseline, index, word, accessed.words[word])) * DENSE_ONE_IN >= WORD_BITS)
        baseline_region(baseline, index)->filters |= FILTER_CURRENT;
}

static void drop_empty_generations(Mglru *mglru)
{
    uint32_t tail = mglru->baseline.queues.queue[0].tail;

    while (mglru->oldest != mglru->youngest &&
           (int32_t)(tail - *first_slot(mglru, mglru->oldest + 1)) >= 0)
        mglru->oldest++;
}

/* Linux's rule for 4 generations, which aims at equal sizes, extended to any number. */
static bool should_age(const Mglru *mglru)
{
    const Queues *queues = &mglru->baseline.queues;
    const Queue *queue = &queues->queue[0];
    uint64_t most = mglru->baseline.policy.options.generations;
    uint32_t count = mglru->youngest - mglru->oldest + 1;

    if (count <= MIN_GENERATIONS)
        return true;
    if (count >= most)
        return false;

    uint64_t young = queues_count(queues, 0, *first_slot(mglru, mglru->youngest), queue->head + 1);
    if (young * (most / 2) > queue->length)
        return true;
    return count == MIN_GENERATIONS + 1 &&
           queues_count(queues, 0, queue->tail, *first_slot(mglru, mglru->oldest + 1)) * most <
               queue->length;
}

static void age_if_due(Mglru *mglru)
{
    Baseline *baseline = &mglru->baseline;

    drop_empty_generations(mglru);
    if (!should_age(mglru))
        return;
    for (RegionIndex index = 0; index < baseline->policy.region_count; index++)
        if (should_scan(baseline, index))
            scan_region(baseline, index);
    if (queues_cut(&baseline->queues, 0))
        *first_slot(mglru, ++mglru->youngest) = baseline->queues.queue[0].head;
}

static FrameIndex take_victim(Baseline *baseline)
{
    for (;;) {
        FrameIndex frame = queues_pop(&baseline->queues, 0);

        if (!baseline_test_and_clear(baseline, frame))
            return frame;
        queues_push(&baseline->queues, 0, frame);
        look_around(baseline, frame);
    }
}

static size_t mglru_pick(Policy *policy, Warmth warmth, FrameIndex *frames, size_t max)
{
    if (warmth != WARMTH_IDLE)
        age_if_due((Mglru *)policy);
    return baseline_pick((Baseline *)policy, warmth, frames, max, take_victim);
}

const PolicyOps mglru_ops = {
    .size_bytes = sizeof(Mglru),
    .init = mglru_init,
    .clear = mglru_clear,
    .update = mglru_update,
    .pick = mglru_pick,
    BASELINE_COMMON_OPS,
};
