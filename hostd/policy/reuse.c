/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The reuse policy. Every frame, resident or evicted, has a history of its touches and swap-ins.
 * The forecast turns that into a level, and victims come from the lowest bucket. Frames known to
 * be hot rest unarmed for a while, which leaves the sampling budget to those in doubt.
 */
#include "policy/reuse.h"

#include "policy/reuse-rest.h"
#include "util/clock.h"

#define REVISION_ROUNDS 4U
#define HOLD_PERIODS    4U
/* A frame in unseen use then costs one swap-in in this time. */
#define LONGEST_HOLD_NS (6UL * 3600 * NS_PER_SECOND)

G_STATIC_ASSERT(COLD_STEPS_PER_OCTAVE == FORECAST_LEVELS_PER_OCTAVE);

/* The level after the last that is tepid. */
static unsigned tepid_end(const Reuse *reuse)
{
    return MIN(reuse->warm_level + TEPID_STEPS, reuse->hot_level);
}

static void order_buckets(Reuse *reuse)
{
    unsigned count = 0;
    unsigned level = 0;

    reuse->order[count++] = BUCKET_IDLE;
    reuse->order_end[WARMTH_IDLE] = count;
    reuse->order[count++] = BUCKET_UNUSED;
    for (; level < reuse->warm_level; level++)
        reuse->order[count++] = (uint8_t)(BUCKET_LEVEL_0 + level);
    reuse->order_end[WARMTH_COLD] = count;
    reuse->order[count++] = BUCKET_REFUSED;
    reuse->order_end[WARMTH_REFUSED] = count;
    reuse->order[count++] = BUCKET_ON_TRIAL;
    reuse->order[count++] = BUCKET_UNJUDGED;
    reuse->order[count++] = BUCKET_UNASKED;
    reuse->order_end[WARMTH_TEPID] = count + tepid_end(reuse) - level;
    for (; level < reuse->hot_level; level++)
        reuse->order[count++] = (uint8_t)(BUCKET_LEVEL_0 + level);
    reuse->order[count++] = BUCKET_FRESH;
    reuse->order[count++] = BUCKET_FRESH_UNASKED;
    for (; level < FORECAST_LEVELS; level++)
        reuse->order[count++] = (uint8_t)(BUCKET_LEVEL_0 + level);
    reuse->order[count++] = BUCKET_HELD;
    reuse->order_end[WARMTH_ANY] = count;
    for (unsigned place = 0; place < count; place++)
        reuse->rank[reuse->order[place]] = (uint8_t)place;
}

static void revise_trials(Reuse *reuse)
{
    for (size_t i = 0; i < G_N_ELEMENTS(reuse->quiet); i++)
        quiet_revise(&reuse->quiet[i], &reuse->quiet_times, reuse->policy.round - reuse->revised);
}

static bool reuse_init(Policy *policy, GError **error)
{
    Reuse *reuse = (Reuse *)policy;
    const PolicyOptions *options = &policy->options;
    Round cold_after = policy_rounds_in(policy, options->cold_after_ns);

    forecast_init(&reuse->forecast);
    reuse->warm_level = forecast_level_of_wait(cold_after);
    reuse->hot_level = MAX(forecast_level_of_wait(options->rounds / 2.0), reuse->warm_level);
    reuse->quiet_times = (QuietTimes){options->rounds, cold_after};
    revise_trials(reuse);
    reuse->unseen_times = (UnseenTimes){.window = 2 * options->rounds,
                                        .first_hold = 2 * MAX(cold_after, options->rounds),
                                        .longest_hold = policy_rounds_in(policy, LONGEST_HOLD_NS)};
    if (options->idle_after_ns > 0)
        reuse->idle_rounds = policy_rounds_in(policy, options->idle_after_ns);
    reuse->rest_rounds = options->rounds;
    order_buckets(reuse);
    return buckets_init(&reuse->buckets, error) &&
           arena_init(&reuse->regions, (size_t)MAX_REGIONS * sizeof(ReuseRegion), error);
}

static void reuse_clear(Policy *policy)
{
    Reuse *reuse = (Reuse *)policy;

    buckets_clear(&reuse->buckets);
    arena_clear(&reuse->regions);
}

static bool reuse_grow(Policy *policy, RegionIndex region_count, GError **error)
{
    Reuse *reuse = (Reuse *)policy;

    return arena_grow(&reuse->regions, (size_t)region_count * sizeof(ReuseRegion), error) &&
           buckets_grow(&reuse->buckets, region_count, error);
}

static void reuse_begin_round(Policy *policy)
{
    Reuse *reuse = (Reuse *)policy;

    revise_rests(reuse);

    bool is_learning = policy_wants_samples(policy) || reuse->buckets.members[BUCKET_ON_TRIAL] > 0;

    if (policy->ageing || (is_learning && policy->round - reuse->revised >= REVISION_ROUNDS)) {
        forecast_revise(&reuse->forecast);
        revise_trials(reuse);
        reuse->revised = policy->round;
    }
}

static unsigned level_of_bucket(unsigned bucket)
{
    /* If even fresh frames have to go, no frame is safely hot. */
    if (bucket == BUCKET_FRESH || bucket == BUCKET_FRESH_UNASKED)
        return FORECAST_LEVELS;
    return bucket >= BUCKET_LEVEL_0 ? bucket - BUCKET_LEVEL_0 : 0;
}

static size_t reuse_pick(Policy *policy, Warmth warmth, FrameIndex *frames, size_t max)
{
    Reuse *reuse = (Reuse *)policy;
    size_t count = 0;

    for (unsigned i = 0; i < reuse->order_end[warmth] && count < max; i++) {
        unsigned bucket = reuse->order[i];

        if (bucket == BUCKET_HELD && count > 0)
            break;
        if (warmth == WARMTH_TEPID && i >= reuse->order_end[WARMTH_COLD] && bucket < BUCKET_LEVEL_0)
            continue;

        size_t found = buckets_list(&reuse->buckets, bucket, frames + count, max - count);
        if (found > 0 && bucket != BUCKET_HELD) {
            reuse->victim_level = level_of_bucket(bucket);
            reuse->victims_until = policy->round + policy->options.rounds;
        }
        count += found;
    }
    return count;
}

static bool is_cold(const Reuse *reuse, unsigned bucket)
{
    return bucket == BUCKET_IDLE || bucket == BUCKET_UNUSED || reuse_is_cold_level(reuse, bucket);
}

static void reuse_evicted(Policy *policy, FrameIndex frame, bool gone)
{
    Reuse *reuse = (Reuse *)policy;
    ReuseRegion *region = reuse_region(reuse, frame / REGION_FRAMES);
    bool cold = is_cold(reuse, buckets_get(&reuse->buckets, frame));

    if (gone) {
        if (cold || buckets_get(&reuse->buckets, frame) == BUCKET_REFUSED)
            unseen_left(&region->unseen, &reuse->unseen_times, policy->round,
                        frame % REGION_FRAMES);
        buckets_move(&reuse->buckets, frame, BUCKET_EVICTED);
        return;
    }
    buckets_move(&reuse->buckets, frame, cold ? BUCKET_REFUSED : BUCKET_HELD);
    /* A region has one timer. It is not put back, or one pinned frame could hold the rest. */
    if (region->held_until <= policy->round)
        region->held_until = policy->round + HOLD_PERIODS * policy->options.rounds;
}

/* Frames on trial have these levels too. While they are many, no pick should come here. */
static void count_tepid(const Reuse *reuse, FrameCount *tepid)
{
    FrameCount all = 0, touched = 0, usable = 0;

    for (unsigned step = 0; step < TEPID_STEPS; step++) {
        unsigned level = reuse->warm_level + step;

        if (level < tepid_end(reuse)) {
            all += reuse->buckets.members[BUCKET_LEVEL_0 + level];
            touched += reuse->buckets.marked[BUCKET_LEVEL_0 + level];
        }
        if (touched >= all - all / 8)
            usable = touched;
        tepid[step] = usable;
    }
}

static void reuse_counts(const Policy *policy, PolicyCounts *counts)
{
    const Reuse *reuse = (const Reuse *)policy;
    const FrameCount *members = reuse->buckets.members;

    counts->cold = members[BUCKET_IDLE] + members[BUCKET_UNUSED];
    for (unsigned step = MAX(reuse->warm_level, COLD_STEPS); step-- > 0;) {
        if (step < reuse->warm_level)
            counts->cold += members[BUCKET_LEVEL_0 + reuse->warm_level - 1 - step];
        if (step < COLD_STEPS)
            counts->colder[step] = counts->cold;
    }
    counts->idle = members[BUCKET_IDLE];
    counts->refused = members[BUCKET_REFUSED];
    count_tepid(reuse, counts->tepid);
    counts->awaited = MIN(reuse->awaited, members[BUCKET_EVICTED]);
    counts->unjudged = members[BUCKET_UNJUDGED] + members[BUCKET_UNASKED];
    counts->untouched = members[BUCKET_ON_TRIAL];
    for (unsigned bucket = BUCKET_LEVEL_0 + reuse->warm_level; bucket < BUCKET_COUNT; bucket++)
        counts->untouched += members[bucket] - reuse->buckets.marked[bucket];
    counts->held = members[BUCKET_HELD];
}

/* One touch proves little: it may be the one that filled the page. */
static bool reuse_is_in_use(const Policy *policy, FrameIndex frame)
{
    const Reuse *reuse = (const Reuse *)policy;

    return buckets_get(&reuse->buckets, frame) >= BUCKET_LEVEL_0 + reuse->warm_level &&
           *buckets_byte(&reuse->buckets, frame) >> BUCKET_BITS > 1;
}

static RegionUse reuse_region_use(const Policy *policy, RegionIndex index)
{
    const Reuse *reuse = (const Reuse *)policy;
    const uint8_t *bytes = buckets_byte(&reuse->buckets, region_frames(index).first);
    const Span *ages = reuse_region(reuse, index)->age;
    unsigned run = buckets_are_alike(&reuse->buckets, index) ? REGION_FRAMES : 1;
    unsigned warm = BUCKET_LEVEL_0 + reuse->warm_level;
    Round trial_rounds = reuse->quiet[policy_region(policy, index)->huge].trial_rounds;
    Span trial = span_from(trial_rounds);
    Round youngest = trial_rounds;
    RegionUse use = {0};

    for (unsigned i = 0; i < REGION_FRAMES; i += run) {
        unsigned bucket = bytes[i] % BUCKET_COUNT;
        bool touched = bytes[i] >= BUCKET_COUNT;

        use.in_use += bucket >= warm && touched ? run : 0;
        use.unjudged += bucket == BUCKET_UNJUDGED || bucket == BUCKET_UNASKED ? run : 0;
        if (bucket == BUCKET_ON_TRIAL || (bucket >= warm && !touched && ages[i] < trial)) {
            use.on_trial += run;
            youngest = MIN(youngest, span_value(ages[i]));
        }
    }
    /* The rule needs two samples in each quarter of the wait, and one at its end. */
    use.trial_step = MAX(MIN(youngest / 8, trial_rounds - youngest), policy->options.rounds / 4);
    return use;
}

static uint8_t reuse_heat(const Policy *policy, FrameIndex frame)
{
    const Reuse *reuse = (const Reuse *)policy;
    unsigned bucket = buckets_get(&reuse->buckets, frame);

    if (bucket == BUCKET_IDLE || bucket == BUCKET_UNUSED || bucket == BUCKET_REFUSED)
        return 0;
    if (bucket == BUCKET_ON_TRIAL)
        bucket = BUCKET_LEVEL_0 + reuse->warm_level;
    if (bucket < BUCKET_LEVEL_0)
        return POLICY_HEAT_UNKNOWN;

    /* One step is a halving of the expected wait. */
    unsigned below_top =
        (BUCKET_LEVEL_0 + FORECAST_LEVELS - 1 - bucket) / FORECAST_LEVELS_PER_OCTAVE;
    return (uint8_t)(POLICY_HEAT_MAX - MIN(below_top, POLICY_HEAT_MAX));
}

static uint64_t reuse_metadata_bytes(const Policy *policy)
{
    const Reuse *reuse = (const Reuse *)policy;

    return buckets_size_bytes(&reuse->buckets) + reuse->regions.size_bytes;
}

const PolicyOps reuse_ops = {
    .size_bytes = sizeof(Reuse),
    .init = reuse_init,
    .clear = reuse_clear,
    .grow = reuse_grow,
    .begin_round = reuse_begin_round,
    .update = reuse_update,
    .observe = reuse_observe,
    .armed = reuse_armed,
    .settle = reuse_settle,
    .pick = reuse_pick,
    .evicted = reuse_evicted,
    .counts = reuse_counts,
    .is_in_use = reuse_is_in_use,
    .region_use = reuse_region_use,
    .heat = reuse_heat,
    .metadata_bytes = reuse_metadata_bytes,
};
