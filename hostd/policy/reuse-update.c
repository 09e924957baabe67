/* SPDX-License-Identifier: GPL-2.0-or-later */
/* How swap-ins, arrivals and changes of page size move a frame between buckets. */
#include "policy/reuse-history.h"

/* Over twice the longest trial, within which one touch counts as warm. */
#define INHERITED_COLD_AFTERS 5U

/* A frame that keeps coming straight back outranks the other fresh ones. */
static unsigned swap_in_bucket(const Reuse *reuse, FrameIndex frame)
{
    unsigned level = forecast_level(&reuse->forecast, load_history(reuse, frame));

    return level >= reuse->hot_level ? BUCKET_LEVEL_0 + level : BUCKET_FRESH;
}

static unsigned arrival_bucket(Reuse *reuse, const RegionUpdate *update, FrameIndex frame)
{
    unsigned offset = frame % REGION_FRAMES;
    bool unasked = bitmap_test(update->unasked.words, offset);

    if (bitmap_test(update->swapped_in.words, offset))
        return swap_in_bucket(reuse, frame);
    if (unasked && update->scanning)
        return BUCKET_UNUSED;
    /* Without steady rounds nothing says when it came, and nothing would end its freshness. */
    if (reuse->policy.round <= 1 || reuse->policy.sampling <= SAMPLING_COARSE)
        return BUCKET_UNJUDGED;
    if (!unasked)
        return BUCKET_FRESH;
    if (load_history(reuse, frame).certainty > 0)
        return BUCKET_FRESH_UNASKED;
    /* A growing guest may get to these only after many periods, which the forecast can learn. */
    store_history(reuse, frame, (History){.company = COMPANY_KINDS});
    return BUCKET_FRESH;
}

static unsigned rank_of(const Reuse *reuse, FrameIndex frame)
{
    return reuse->rank[buckets_get(&reuse->buckets, frame)];
}

/* A huge page is as hot as the last of its frames that would go. So an unjudged one makes it so. */
static void join(Reuse *reuse, RegionIndex index)
{
    FrameIndex first = region_frames(index).first;
    FrameIndex hottest = first;

    for (FrameIndex frame = first; frame < first + REGION_FRAMES; frame++)
        if (rank_of(reuse, frame) > rank_of(reuse, hottest))
            hottest = frame;
    store_history(reuse, first, load_history(reuse, hottest));
    buckets_move(&reuse->buckets, first, buckets_get(&reuse->buckets, hottest));
    spread_history(reuse, index);
    policy_region(&reuse->policy, index)->armed = (RegionBits){0};
}

/* That the whole was idle holds for each part. That it was in use says nothing of any. */
static void split(Reuse *reuse, RegionIndex index)
{
    Region *region = policy_region(&reuse->policy, index);

    FOR_EACH_BIT (offset, &region->resident) {
        FrameIndex frame = region_frames(index).first + offset;

        if (buckets_get(&reuse->buckets, frame) < BUCKET_LEVEL_0 + reuse->warm_level ||
            load_history(reuse, frame).certainty == 0)
            continue;
        store_history(reuse, frame, (History){0});
        buckets_move(&reuse->buckets, frame, BUCKET_UNJUDGED);
        bitmap_clear(region->armed.words, offset);
    }
}

/*
 * An earlier daemon took these for cold, and their ages went with it. From an age of 0, each that
 * comes back in the first minute would seem warm, and would push out other VMs' working sets.
 */
static void inherit_evicted(Reuse *reuse, RegionIndex index, const RegionBits *evicted)
{
    Span age = span_from((uint64_t)INHERITED_COLD_AFTERS * reuse->quiet_times.cold_after);

    FOR_EACH_BIT (offset, evicted) {
        reuse_region(reuse, index)->age[offset] = age;
        buckets_move(&reuse->buckets, region_frames(index).first + offset, BUCKET_EVICTED);
    }
}

void reuse_update(Policy *policy, RegionIndex index, const RegionChange *change)
{
    Reuse *reuse = (Reuse *)policy;
    const RegionUpdate *update = change->update;
    FrameIndex first = region_frames(index).first;
    Round rounds = policy->round - policy_region(policy, index)->observed;

    if (change->first)
        inherit_evicted(reuse, index, &update->evicted);
    if (change->resized && !update->huge)
        split(reuse, index);
    unseen_update(&reuse_region(reuse, index)->unseen, &reuse->unseen_times, policy->round,
                  &update->resident, &update->swapped_in);
    FOR_EACH_BIT (offset, &update->swapped_in) {
        History history = load_history(reuse, first + offset);

        if (history.certainty == 0)
            quiet_learn(&reuse->quiet[false], &reuse->quiet_times, history.age, rounds, 1, true);
        add_touch(reuse, &history, 1, rounds);
        store_history(reuse, first + offset, history);
    }
    FOR_EACH_BIT (offset, &change->arrived) {
        reuse_region(reuse, index)->age[offset] = 0;
        buckets_move(&reuse->buckets, first + offset,
                     arrival_bucket(reuse, update, first + offset));
    }
    FOR_EACH_BIT (offset, &change->left) {
        bool evicted = bitmap_test(update->evicted.words, offset);

        if (!evicted)
            store_history(reuse, first + offset, (History){0});
        buckets_move(&reuse->buckets, first + offset, evicted ? BUCKET_EVICTED : BUCKET_ABSENT);
    }
    if (update->huge)
        join(reuse, index);
}
