/* SPDX-License-Identifier: GPL-2.0-or-later */
/* How samples and swap-ins change a frame's history and its bucket. */
#include "policy/reuse.h"

/* Swap-ins beyond this many lift a frame by a level each: the sampler may be missing its use. */
#define TOLERATED_SWAP_INS 7U
#define COMPANY_FRAMES     (1U << (COMPANY_KINDS - 1))

/* One look at one region. */
typedef struct {
    const Region *region;
    Round from, to;
    bool holding;
} Visit;

static History load_history(const Reuse *reuse, FrameIndex frame)
{
    const ReuseRegion *region = reuse_region(reuse, frame / REGION_FRAMES);

    return (History){.age = region->age[frame % REGION_FRAMES],
                     .mean_wait = region->mean_wait[frame % REGION_FRAMES],
                     .certainty = *buckets_byte(&reuse->buckets, frame) >> BUCKET_BITS};
}

static void store_history(Reuse *reuse, FrameIndex frame, History history)
{
    ReuseRegion *region = reuse_region(reuse, frame / REGION_FRAMES);

    region->age[frame % REGION_FRAMES] = history.age;
    region->mean_wait[frame % REGION_FRAMES] = history.mean_wait;
    buckets_mark(&reuse->buckets, frame, history.certainty);
}

/* When, within so many rounds, a frame that was touched in them was first touched. */
static uint32_t units_to_first_touch(History history, Round rounds)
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

static void add_touch(Reuse *reuse, History *history, Round rounds)
{
    uint32_t units = units_to_first_touch(*history, MAX(rounds, 1));

    forecast_learn(&reuse->forecast, *history, units, true);
    history_add_touch(history, units, policy_random(&reuse->policy));
}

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
    if (reuse->policy.round <= 1 || reuse->policy.sampling == SAMPLING_OFF)
        return BUCKET_UNJUDGED;
    if (!unasked)
        return BUCKET_FRESH;
    if (load_history(reuse, frame).certainty > 0)
        return BUCKET_FRESH_UNASKED;
    /* A growing guest may get to these only after many periods, which the forecast can learn. */
    store_history(reuse, frame, (History){.company = COMPANY_KINDS});
    return BUCKET_FRESH;
}

void reuse_update(Policy *policy, RegionIndex index, const RegionChange *change)
{
    Reuse *reuse = (Reuse *)policy;
    const RegionUpdate *update = change->update;
    FrameIndex first = region_frames(index).first;
    Round rounds = policy->round - policy_region(policy, index)->observed;

    /* Otherwise they would not age, and each would seem hot at its first swap-in. */
    if (change->first) {
        FOR_EACH_BIT (offset, &update->evicted)
            buckets_move(&reuse->buckets, first + offset, BUCKET_EVICTED);
    }
    FOR_EACH_BIT (offset, &update->swapped_in) {
        History history = load_history(reuse, first + offset);

        add_touch(reuse, &history, rounds);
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
}

static unsigned level_bucket(const Reuse *reuse, const Visit *visit, unsigned offset,
                             History history)
{
    unsigned level = forecast_level(&reuse->forecast, history);
    unsigned swap_ins = region_swap_ins(visit->region, offset);

    if (swap_ins > TOLERATED_SWAP_INS)
        level = MIN(level + swap_ins - TOLERATED_SWAP_INS, FORECAST_LEVELS - 1);
    return BUCKET_LEVEL_0 + level;
}

static bool is_held(const Visit *visit, unsigned bucket)
{
    return visit->holding && (bucket == BUCKET_REFUSED || bucket == BUCKET_HELD);
}

static bool came_unasked(unsigned bucket)
{
    return bucket == BUCKET_FRESH_UNASKED || bucket == BUCKET_UNASKED || bucket == BUCKET_UNUSED;
}

/* The new bucket of an armed frame that has not been touched. */
static unsigned judge_untouched(const Reuse *reuse, const Visit *visit, unsigned offset,
                                unsigned bucket, History history)
{
    uint32_t age = span_value(history.age);

    if (is_held(visit, bucket))
        return bucket;
    if (reuse->idle_rounds > 0 && age >= reuse->idle_rounds &&
        region_swap_ins(visit->region, offset) <= TOLERATED_SWAP_INS)
        return BUCKET_IDLE;
    if (came_unasked(bucket))
        return bucket == BUCKET_UNUSED || age >= reuse->policy.options.rounds ? BUCKET_UNUSED
                                                                              : BUCKET_UNASKED;
    return level_bucket(reuse, visit, offset, history);
}

/* The new bucket of a frame that is not armed, and so keeps what was known of it. */
static unsigned judge_unarmed(const Reuse *reuse, const Visit *visit, unsigned offset,
                              unsigned bucket, History history)
{
    if (bucket == BUCKET_FRESH_UNASKED)
        return history.age > 1 ? BUCKET_UNASKED : bucket;
    if (bucket == BUCKET_FRESH && history.age <= 1)
        return bucket;
    if (is_held(visit, bucket) ||
        (bucket != BUCKET_FRESH && bucket != BUCKET_HELD && bucket != BUCKET_REFUSED))
        return bucket;
    if (history.certainty == 0)
        return BUCKET_UNJUDGED;
    history.age = 0;
    return level_bucket(reuse, visit, offset, history);
}

static bool may_rest(const Reuse *reuse, unsigned bucket, History history)
{
    double mean_rounds = (double)span_value(history.mean_wait) / WAIT_UNITS_PER_ROUND;

    return bucket >= BUCKET_LEVEL_0 + reuse->victim_level + FORECAST_LEVELS_PER_OCTAVE &&
           history.certainty > 1 && mean_rounds < reuse->rest_rounds / 2 &&
           span_value(history.age) < reuse->rest_rounds;
}

/* Returns whether the frame should be armed. */
static bool observe_frame(Reuse *reuse, const Visit *visit, FrameIndex frame, bool touched)
{
    unsigned offset = frame % REGION_FRAMES;
    unsigned bucket = buckets_get(&reuse->buckets, frame);
    bool watched = bucket == BUCKET_EVICTED || bitmap_test(visit->region->armed.words, offset);
    History history = load_history(reuse, frame);
    Round rounds = visit->to - visit->from;

    if (touched) {
        /* The wait of a frame that came unasked began before its age did. */
        if (came_unasked(bucket) && history.certainty > 0)
            history.age = 0;
        else
            add_touch(reuse, &history, rounds);
        bucket = is_held(visit, bucket) ? BUCKET_HELD : level_bucket(reuse, visit, offset, history);
    } else {
        if (watched && !came_unasked(bucket))
            forecast_learn(&reuse->forecast, history,
                           MIN(rounds, span_value(SPAN_MAX)) * WAIT_UNITS_PER_ROUND, false);
        history.age = span_advance(history.age, visit->from, visit->to);
        if (!watched)
            bucket = judge_unarmed(reuse, visit, offset, bucket, history);
        else if (bucket != BUCKET_EVICTED && rounds > 0)
            bucket = judge_untouched(reuse, visit, offset, bucket, history);
    }
    store_history(reuse, frame, history);
    buckets_move(&reuse->buckets, frame, bucket);
    return (touched || !watched) && !may_rest(reuse, bucket, history);
}

/* Memory is allocated in runs, so an untouched frame among touched ones may be in use too. */
static void note_company(Reuse *reuse, RegionIndex index)
{
    const uint8_t *bytes = buckets_byte(&reuse->buckets, region_frames(index).first);
    Span *company = reuse_region(reuse, index)->mean_wait;

    for (unsigned first = 0; first < REGION_FRAMES; first += COMPANY_FRAMES) {
        unsigned touched = 0;

        for (unsigned i = first; i < first + COMPANY_FRAMES; i++)
            touched += bytes[i] >> BUCKET_BITS != 0;

        Span kind = touched == 0 || touched == COMPANY_FRAMES ? 0 : (Span)g_bit_storage(touched);
        for (unsigned i = first; i < first + COMPANY_FRAMES; i++) {
            Span origin = company[i] >= COMPANY_KINDS ? COMPANY_KINDS : 0;

            company[i] = bytes[i] >> BUCKET_BITS ? company[i] : origin + kind;
        }
    }
}

void reuse_observe(Policy *policy, RegionIndex index, const RegionBits *touched, RegionBits *arm)
{
    Reuse *reuse = (Reuse *)policy;
    const Region *region = policy_region(policy, index);
    FrameIndex first = region_frames(index).first;
    Visit visit = {region, region->observed, policy->round,
                   policy->round < reuse_region(reuse, index)->held_until};

    note_company(reuse, index);
    for (unsigned offset = 0; offset < REGION_FRAMES; offset++) {
        if (buckets_get(&reuse->buckets, first + offset) != BUCKET_ABSENT &&
            observe_frame(reuse, &visit, first + offset, bitmap_test(touched->words, offset)))
            bitmap_set(arm->words, offset);
    }
}

void reuse_armed(Policy *policy, RegionIndex index, const RegionBits *armed)
{
    Reuse *reuse = (Reuse *)policy;
    FrameIndex first = region_frames(index).first;
    bool first_look = false;

    FOR_EACH_BIT (offset, armed) {
        reuse_region(reuse, index)->age[offset] = 0;
        first_look |= buckets_get(&reuse->buckets, first + offset) < BUCKET_HELD;
    }
    if (first_look)
        policy_watch(policy, index, 1);
}
