/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The reuse policy. Every frame, resident or evicted, has a history of its touches and swap-ins.
 * The forecast turns that into a level, and victims come from the lowest bucket. Frames known to
 * be hot rest unarmed for a while, which leaves the sampling budget to those in doubt.
 */
#include "policy/buckets.h"
#include "policy/forecast.h"
#include "policy/policy_ops.h"

/* Swap-ins beyond this many lift a frame by a level each: the sampler may be missing its use. */
#define TOLERATED_SWAP_INS 3U
#define REVISION_ROUNDS    4U
#define HOLD_PERIODS       4U
#define MAX_REST_ROUNDS    65536.0

enum {
    BUCKET_ABSENT,
    BUCKET_EVICTED,
    BUCKET_IDLE,
    BUCKET_UNUSED,   /* came unasked, and stayed untouched */
    BUCKET_REFUSED,  /* cold, but an eviction has failed once: it may yet go to disk */
    BUCKET_UNJUDGED, /* never sampled */
    BUCKET_UNASKED,  /* came unasked, and has a period to be touched in */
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
} ReuseRegion;

typedef struct {
    Policy policy;
    Buckets buckets; /* the spare bits hold each history's certainty */
    Arena regions;
    Forecast forecast;
    uint8_t order[BUCKET_COUNT]; /* the resident buckets, first victims first */
    unsigned order_end[WARMTH_ANY + 1];
    unsigned warm_level; /* the lowest that is not cold */
    unsigned hot_level;  /* hit in more than one round of a period */
    unsigned victim_level;
    Round idle_rounds; /* 0 without proactive saving */
    Round revised;
    double rest_rounds;
} Reuse;

/* One look at one region. */
typedef struct {
    const Region *region;
    Round from, to;
    bool holding;
} Visit;

static ReuseRegion *reuse_region(const Reuse *reuse, RegionIndex index)
{
    return (ReuseRegion *)reuse->regions.base + index;
}

static History load_history(const Reuse *reuse, FrameIndex frame)
{
    const ReuseRegion *region = reuse_region(reuse, frame / REGION_FRAMES);

    return (History){region->age[frame % REGION_FRAMES], region->mean_wait[frame % REGION_FRAMES],
                     *buckets_byte(&reuse->buckets, frame) >> BUCKET_BITS};
}

static void store_history(Reuse *reuse, FrameIndex frame, History history)
{
    ReuseRegion *region = reuse_region(reuse, frame / REGION_FRAMES);
    uint8_t *byte = buckets_byte(&reuse->buckets, frame);

    region->age[frame % REGION_FRAMES] = history.age;
    region->mean_wait[frame % REGION_FRAMES] = history.mean_wait;
    *byte = (uint8_t)(*byte % BUCKET_COUNT | (unsigned)history.certainty << BUCKET_BITS);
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
    reuse->order[count++] = BUCKET_UNJUDGED;
    reuse->order[count++] = BUCKET_UNASKED;
    for (; level < reuse->hot_level; level++)
        reuse->order[count++] = (uint8_t)(BUCKET_LEVEL_0 + level);
    reuse->order[count++] = BUCKET_FRESH;
    reuse->order[count++] = BUCKET_FRESH_UNASKED;
    for (; level < FORECAST_LEVELS; level++)
        reuse->order[count++] = (uint8_t)(BUCKET_LEVEL_0 + level);
    reuse->order[count++] = BUCKET_HELD;
    reuse->order_end[WARMTH_ANY] = count;
}

static bool reuse_init(Policy *policy, GError **error)
{
    Reuse *reuse = (Reuse *)policy;
    const PolicyOptions *options = &policy->options;

    forecast_init(&reuse->forecast);
    reuse->warm_level = forecast_level_of_wait(policy_rounds_in(policy, options->cold_after_ns));
    reuse->hot_level = MAX(forecast_level_of_wait(options->rounds / 2.0), reuse->warm_level);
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
    unsigned period = policy->options.rounds;
    bool starved = policy->sampling == SAMPLING_STARVED;

    /* Hot frames rest for as long as it takes to leave some budget over. */
    reuse->rest_rounds =
        CLAMP(reuse->rest_rounds * (starved ? 1.03 : 0.99), period, MAX_REST_ROUNDS);
    if (policy->ageing ||
        (policy_wants_samples(policy) && policy->round - reuse->revised >= REVISION_ROUNDS)) {
        forecast_revise(&reuse->forecast);
        reuse->revised = policy->round;
    }
}

/* When, within so many rounds, a frame that was touched in them was first touched. */
static uint32_t units_to_first_touch(History history, Round rounds)
{
    uint64_t half = (uint64_t)MIN(rounds, span_value(SPAN_MAX)) * WAIT_UNITS_PER_ROUND / 2;
    uint64_t mean = span_value(history.mean_wait);

    /* A frame that was touched at the first look may be of any heat: assume much. */
    if (history.certainty == 0)
        return (uint32_t)(history.age == 0 ? MIN(half, 4 * WAIT_UNITS_PER_ROUND) : half);
    if (span_value(history.age) * WAIT_UNITS_PER_ROUND > mean + half)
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

static unsigned arrival_bucket(const Reuse *reuse, const RegionUpdate *update, FrameIndex frame)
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
    return unasked ? BUCKET_FRESH_UNASKED : BUCKET_FRESH;
}

static void reuse_update(Policy *policy, RegionIndex index, const RegionChange *change)
{
    Reuse *reuse = (Reuse *)policy;
    const RegionUpdate *update = change->update;
    FrameIndex first = region_frames(index).first;
    Round rounds = policy->round - policy_region(policy, index)->observed;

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
        if (!is_held(visit, bucket))
            bucket = level_bucket(reuse, visit, offset, history);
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

static void reuse_observe(Policy *policy, RegionIndex index, const RegionBits *touched,
                          RegionBits *arm)
{
    Reuse *reuse = (Reuse *)policy;
    const Region *region = policy_region(policy, index);
    FrameIndex first = region_frames(index).first;
    Visit visit = {region, region->observed, policy->round,
                   policy->round < reuse_region(reuse, index)->held_until};

    for (unsigned offset = 0; offset < REGION_FRAMES; offset++) {
        if (buckets_get(&reuse->buckets, first + offset) != BUCKET_ABSENT &&
            observe_frame(reuse, &visit, first + offset, bitmap_test(touched->words, offset)))
            bitmap_set(arm->words, offset);
    }
}

static void reuse_armed(Policy *policy, RegionIndex index, const RegionBits *armed)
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

        size_t found = buckets_list(&reuse->buckets, bucket, frames + count, max - count);
        if (found > 0 && bucket != BUCKET_HELD)
            reuse->victim_level = level_of_bucket(bucket);
        count += found;
    }
    return count;
}

static bool is_cold(const Reuse *reuse, unsigned bucket)
{
    return bucket == BUCKET_IDLE || bucket == BUCKET_UNUSED ||
           (bucket >= BUCKET_LEVEL_0 && bucket < BUCKET_LEVEL_0 + reuse->warm_level);
}

static void reuse_evicted(Policy *policy, FrameIndex frame, bool gone)
{
    Reuse *reuse = (Reuse *)policy;
    ReuseRegion *region = reuse_region(reuse, frame / REGION_FRAMES);
    bool cold = is_cold(reuse, buckets_get(&reuse->buckets, frame));

    if (gone) {
        buckets_move(&reuse->buckets, frame, BUCKET_EVICTED);
        return;
    }
    buckets_move(&reuse->buckets, frame, cold ? BUCKET_REFUSED : BUCKET_HELD);
    /* A region has one timer. It is not put back, or one pinned frame could hold the rest. */
    if (region->held_until <= policy->round)
        region->held_until = policy->round + HOLD_PERIODS * policy->options.rounds;
}

static void reuse_counts(const Policy *policy, PolicyCounts *counts)
{
    const Reuse *reuse = (const Reuse *)policy;
    const FrameCount *members = reuse->buckets.members;

    for (unsigned i = 0; i < reuse->order_end[WARMTH_COLD]; i++)
        counts->cold += members[reuse->order[i]];
    counts->idle = members[BUCKET_IDLE];
    counts->unjudged = members[BUCKET_UNJUDGED] + members[BUCKET_UNASKED];
    counts->held = members[BUCKET_HELD];
}

static uint8_t reuse_heat(const Policy *policy, FrameIndex frame)
{
    const Reuse *reuse = (const Reuse *)policy;
    unsigned bucket = buckets_get(&reuse->buckets, frame);

    if (bucket == BUCKET_IDLE || bucket == BUCKET_UNUSED || bucket == BUCKET_REFUSED)
        return 0;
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
    .pick = reuse_pick,
    .evicted = reuse_evicted,
    .counts = reuse_counts,
    .heat = reuse_heat,
    .metadata_bytes = reuse_metadata_bytes,
};
