/* SPDX-License-Identifier: GPL-2.0-or-later */
/* How samples change a frame's history and its bucket. */
#include "policy/reuse.h"

#include <string.h>

#include "policy/reuse-history.h"
#include "policy/reuse-rest.h"

/* A huge page is one witness to the forecast, and counts for more since a VM has so few. */
#define HUGE_WEIGHT 32U
/* Swap-ins beyond this many lift a frame by a level each: the sampler may be missing its use. */
#define TOLERATED_SWAP_INS 7U
/* A job is slowed by what it lacks, so a frame is awaited for this many of its usual waits. */
#define OVERDUE_WAITS  4U
#define COMPANY_FRAMES (1U << (COMPANY_KINDS - 1))

/* One look at one region. */
typedef struct {
    const Region *region;
    Round from, to;
    bool holding;
    Unseen *unseen;
    Quiet *quiet;
    unsigned weight;     /* of each frame, as evidence; 0 for a coarse look, and for the next */
    bool follows_coarse; /* the last look was a coarse one, and this is not */
} Visit;

static unsigned level_bucket(const Reuse *reuse, const Visit *visit, unsigned offset,
                             History history)
{
    unsigned level = forecast_level(&reuse->forecast, history);
    unsigned swap_ins = region_swap_ins(visit->region, offset);
    Round trial_rounds = visit->quiet->trial_rounds;

    if (swap_ins > TOLERATED_SWAP_INS)
        level = MIN(level + swap_ins - TOLERATED_SWAP_INS, FORECAST_LEVELS - 1);
    if (unseen_holds(visit->unseen, visit->to, offset))
        level = MAX(level, reuse->hot_level);
    /* One touch in a trial is no proof of heat, but the forecast knows too little to deny it. */
    if (history.certainty == 1 && span_value(history.age) < trial_rounds &&
        span_value(history.mean_wait) < 2 * trial_rounds * WAIT_UNITS_PER_ROUND)
        level = MAX(level, reuse->warm_level);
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
        region_swap_ins(visit->region, offset) <= TOLERATED_SWAP_INS &&
        !unseen_holds(visit->unseen, visit->to, offset))
        return BUCKET_IDLE;
    if (came_unasked(bucket))
        return bucket == BUCKET_UNUSED || age >= reuse->policy.options.rounds ? BUCKET_UNUSED
                                                                              : BUCKET_UNASKED;

    bucket = level_bucket(reuse, visit, offset, history);
    return history.certainty == 0 && age < visit->quiet->trial_rounds &&
                   bucket < BUCKET_LEVEL_0 + reuse->warm_level
               ? BUCKET_ON_TRIAL
               : bucket;
}

/* For all that is known, it has just been touched. */
static unsigned unwatched_bucket(const Reuse *reuse, const Visit *visit, unsigned offset,
                                 History history)
{
    history.age = 0;
    return history.certainty == 0 ? BUCKET_UNJUDGED : level_bucket(reuse, visit, offset, history);
}

/* The new bucket of a frame that is not armed, and so keeps what was known of it. */
static unsigned judge_unarmed(const Reuse *reuse, const Visit *visit, unsigned offset,
                              unsigned bucket, History history)
{
    if (bucket == BUCKET_FRESH_UNASKED)
        return history.age > 1 ? BUCKET_UNASKED : bucket;
    if (bucket == BUCKET_FRESH && history.age <= 1)
        return bucket;
    /* Its trial was broken off, and would count as under way until someone paid to arm it. */
    if (history.certainty == 0 &&
        (bucket == BUCKET_ON_TRIAL || bucket >= BUCKET_LEVEL_0 + reuse->warm_level))
        return BUCKET_UNJUDGED;
    if (is_held(visit, bucket) ||
        (bucket != BUCKET_FRESH && bucket != BUCKET_HELD && bucket != BUCKET_REFUSED))
        return bucket;
    return unwatched_bucket(reuse, visit, offset, history);
}

/* Coarse looks lie too far apart to tell a frame that is touched seldom from a hot one. */
static bool needs_retrial(const Reuse *reuse, unsigned bucket, History history, bool watched)
{
    return reuse_is_cold_level(reuse, bucket) &&
           (!watched || span_value(history.age) < reuse->quiet_times.cold_after);
}

static bool is_watched(const Visit *visit, unsigned offset)
{
    return bitmap_test(visit->region->armed.words, offset);
}

/* What a frame was before a look. */
typedef struct {
    History history;
    bool teaches; /* by its wait */
} Before;

static Before frame_before(const Reuse *reuse, const Visit *visit, FrameIndex frame)
{
    unsigned bucket = buckets_get(&reuse->buckets, frame);

    return (Before){load_history(reuse, frame),
                    is_watched(visit, frame % REGION_FRAMES) && !came_unasked(bucket)};
}

static inline void learn_wait(Reuse *reuse, const Visit *visit, Before before, unsigned frames,
                              bool touched)
{
    Round rounds = visit->to - visit->from;

    frames *= before.teaches ? visit->weight : 0;
    if (before.history.certainty == 0)
        quiet_learn(visit->quiet, &reuse->quiet_times, before.history.age, rounds, frames, touched);
    /* add_touch() tells it of the others. */
    if (!touched)
        forecast_learn(&reuse->forecast, before.history, frames,
                       MIN(rounds, span_value(SPAN_MAX)) * WAIT_UNITS_PER_ROUND, false);
}

/* Returns whether the frame should be armed. */
static bool observe_frame(Reuse *reuse, const Visit *visit, FrameIndex frame, bool touched)
{
    unsigned offset = frame % REGION_FRAMES;
    unsigned bucket = buckets_get(&reuse->buckets, frame);
    bool watched = is_watched(visit, offset);
    History history = load_history(reuse, frame);
    Round rounds = visit->to - visit->from;

    if (touched) {
        unseen_clear(visit->unseen, offset);
        /* The wait of a frame that came unasked began before its age did. */
        if (came_unasked(bucket) && history.certainty > 0)
            history.age = 0;
        else
            add_touch(reuse, &history, visit->weight, rounds);
        bucket = is_held(visit, bucket) ? BUCKET_HELD : level_bucket(reuse, visit, offset, history);
    } else {
        history.age = span_advance(history.age, visit->from, visit->to);
        if (!watched)
            bucket = judge_unarmed(reuse, visit, offset, bucket, history);
        else if (rounds > 0)
            bucket = judge_untouched(reuse, visit, offset, bucket, history);
    }
    if (visit->follows_coarse && needs_retrial(reuse, bucket, history, watched)) {
        history = (History){0};
        bucket = BUCKET_UNJUDGED;
    }
    store_history(reuse, frame, history);
    buckets_move(&reuse->buckets, frame, bucket);
    return (touched || !watched) &&
           is_worth_arming(reuse, bucket, history, region_swap_ins(visit->region, offset));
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

static void observe_huge(Reuse *reuse, Visit *visit, RegionIndex index, bool touched,
                         RegionBits *arm)
{
    RegionBits *marked = &visit->unseen->marked;
    FrameIndex first = region_frames(index).first;

    /* Its first frame stands for all. */
    memset(marked, region_bits_any(marked) && !touched ? 0xff : 0, sizeof *marked);
    visit->weight *= HUGE_WEIGHT;
    learn_wait(reuse, visit, frame_before(reuse, visit, first), 1, touched);
    if (observe_frame(reuse, visit, first, touched))
        memset(arm, 0xff, sizeof *arm);

    unsigned bucket = buckets_get(&reuse->buckets, first);

    /* A wrong guess here costs 512 swap-ins, so no forecast stands in for the trial. */
    if (reuse_is_cold_level(reuse, bucket) &&
        span_value(load_history(reuse, first).age) < visit->quiet->trial_rounds)
        buckets_move(&reuse->buckets, first, BUCKET_ON_TRIAL);
    spread_history(reuse, index);
}

/* All that the verdict on an untouched frame depends on. */
static uint32_t likeness(const Reuse *reuse, const Visit *visit, FrameIndex frame)
{
    const ReuseRegion *region = reuse_region(reuse, frame / REGION_FRAMES);
    unsigned offset = frame % REGION_FRAMES;

    return *buckets_byte(&reuse->buckets, frame) | region->age[offset] << 8 |
           region->mean_wait[offset] << 16 | region_swap_ins(visit->region, offset) << 24 |
           bitmap_test(visit->region->armed.words, offset) << 28 |
           bitmap_test(visit->unseen->marked.words, offset) << 29;
}

/* Untouched frames that were alike, and so get the verdict on the first of them. */
typedef struct {
    uint32_t likeness;
    unsigned count;
    Before before;
    History history;
    unsigned bucket;
    bool arm;
} Alike;

static bool observe_untouched(Reuse *reuse, const Visit *visit, FrameIndex frame, Alike *alike)
{
    uint32_t own = likeness(reuse, visit, frame);

    if (alike->count > 0 && own == alike->likeness) {
        store_history(reuse, frame, alike->history);
        buckets_move(&reuse->buckets, frame, alike->bucket);
        alike->count++;
        return alike->arm;
    }
    learn_wait(reuse, visit, alike->before, alike->count, false);
    *alike = (Alike){own, 1, .before = frame_before(reuse, visit, frame)};
    alike->arm = observe_frame(reuse, visit, frame, false);
    alike->history = load_history(reuse, frame);
    alike->bucket = buckets_get(&reuse->buckets, frame);
    return alike->arm;
}

/*
 * It only waits. Most frames of a VM under pressure are such, and few of them alike. Returns
 * whether it is awaited.
 */
static bool observe_evicted(Reuse *reuse, const Visit *visit, FrameIndex frame)
{
    History history = load_history(reuse, frame);

    learn_wait(reuse, visit, (Before){history, true}, 1, false);
    history.age = span_advance(history.age, visit->from, visit->to);
    reuse_region(reuse, frame / REGION_FRAMES)->age[frame % REGION_FRAMES] = history.age;
    return history.certainty > 0 &&
           span_value(history.age) <
               OVERDUE_WAITS * span_value(history.mean_wait) / WAIT_UNITS_PER_ROUND +
                   2 * reuse->quiet_times.cold_after;
}

static void observe_small(Reuse *reuse, const Visit *visit, RegionIndex index,
                          const RegionBits *touched, RegionBits *arm)
{
    Alike alike = {0};

    note_company(reuse, index);
    for (unsigned offset = 0; offset < REGION_FRAMES; offset++) {
        FrameIndex frame = region_frames(index).first + offset;
        bool is_touched = bitmap_test(touched->words, offset);
        unsigned bucket = buckets_get(&reuse->buckets, frame);

        if (bucket == BUCKET_EVICTED)
            reuse_region(reuse, index)->awaited += observe_evicted(reuse, visit, frame);
        if (bucket == BUCKET_ABSENT || bucket == BUCKET_EVICTED)
            continue;
        if (is_touched)
            learn_wait(reuse, visit, frame_before(reuse, visit, frame), 1, true);
        if (is_touched ? observe_frame(reuse, visit, frame, true)
                       : observe_untouched(reuse, visit, frame, &alike))
            bitmap_set(arm->words, offset);
    }
    learn_wait(reuse, visit, alike.before, alike.count, false);
}

static Visit visit_to(Reuse *reuse, RegionIndex index)
{
    const Policy *policy = &reuse->policy;
    const Region *region = policy_region(policy, index);
    ReuseRegion *own = reuse_region(reuse, index);
    bool is_fine = policy->sampling > SAMPLING_COARSE;
    bool was_coarse = policy->coarse_round > 0 && region->observed <= policy->coarse_round;

    return (Visit){.region = region,
                   .from = region->observed,
                   .to = policy->round,
                   .holding = policy->round < own->held_until,
                   .unseen = &own->unseen,
                   .quiet = &reuse->quiet[region->huge],
                   .weight = is_fine && !was_coarse,
                   .follows_coarse = is_fine && was_coarse};
}

void reuse_settle(Policy *policy, RegionIndex index)
{
    Reuse *reuse = (Reuse *)policy;
    Visit visit = visit_to(reuse, index);
    FrameIndex frame = region_frames(index).first, end = frame + REGION_FRAMES;

    for (; (frame = buckets_next_in(&reuse->buckets, BUCKET_FRESH, index, frame)) < end; frame++) {
        unsigned offset = frame % REGION_FRAMES;
        History history = load_history(reuse, frame);

        if (!is_watched(&visit, offset))
            buckets_move(&reuse->buckets, frame, unwatched_bucket(reuse, &visit, offset, history));
    }
}

void reuse_observe(Policy *policy, RegionIndex index, const RegionBits *touched, RegionBits *arm)
{
    Reuse *reuse = (Reuse *)policy;
    Visit visit = visit_to(reuse, index);
    const Region *region = visit.region;
    ReuseRegion *own = reuse_region(reuse, index);

    reuse->awaited -= own->awaited;
    own->awaited = 0;
    unseen_update(visit.unseen, &reuse->unseen_times, policy->round, &region->resident,
                  &(RegionBits){0});
    /* It may have lost frames to an eviction since its last update. */
    if (region->huge && region_bits_count(&region->resident) == REGION_FRAMES)
        observe_huge(reuse, &visit, index, region_bits_any(touched), arm);
    else
        observe_small(reuse, &visit, index, touched, arm);
    reuse->awaited += own->awaited;
}

void reuse_armed(Policy *policy, RegionIndex index, const RegionBits *armed)
{
    Reuse *reuse = (Reuse *)policy;
    FrameIndex first = region_frames(index).first;
    bool first_look = false;

    if (region_bits_count(armed) == REGION_FRAMES && buckets_are_alike(&reuse->buckets, index)) {
        memset(reuse_region(reuse, index)->age, 0, REGION_FRAMES);
        first_look = buckets_get(&reuse->buckets, first) < BUCKET_HELD;
    } else {
        FOR_EACH_BIT (offset, armed) {
            reuse_region(reuse, index)->age[offset] = 0;
            first_look |= buckets_get(&reuse->buckets, first + offset) < BUCKET_HELD;
        }
    }
    if (first_look)
        policy_watch(policy, index, 1);
}
