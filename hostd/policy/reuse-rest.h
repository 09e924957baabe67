/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Which frames the reuse policy leaves unarmed, so that its budget goes to those in doubt. */
#pragma once

#include "policy/reuse.h"

/* Rests grow to this many periods only while sampling stays over its budget. */
#define CROWDED_PERIODS 4U
#define MAX_REST_ROUNDS 65536.0
/* About a quarter of an LC guest's budget, which is the same whatever its size. */
#define WAKINGS_PER_ROUND 64.0

static inline bool is_crowded(const Reuse *reuse)
{
    return reuse->rest_rounds > CROWDED_PERIODS * reuse->policy.options.rounds;
}

static inline bool is_evicting(const Reuse *reuse)
{
    return reuse->policy.round < reuse->victims_until;
}

static inline bool is_near_victims(const Reuse *reuse, unsigned bucket, unsigned octaves)
{
    return bucket < BUCKET_LEVEL_0 + reuse->victim_level + octaves * FORECAST_LEVELS_PER_OCTAVE;
}

/*
 * For each round. Hot frames rest for as long as it takes to leave some budget over. But while cold
 * frames are running out, they keep a part of it: some of them may have cooled.
 */
static inline void revise_rests(Reuse *reuse)
{
    const Policy *policy = &reuse->policy;
    double period = policy->options.rounds, longest = MAX_REST_ROUNDS;

    if (is_evicting(reuse) && is_near_victims(reuse, BUCKET_LEVEL_0 + reuse->warm_level - 1, 1))
        longest =
            CLAMP(policy->resident / WAKINGS_PER_ROUND, 2 * CROWDED_PERIODS * period, longest);
    reuse->rest_rounds *= policy->sampling == SAMPLING_STARVED ? 1.03 : 0.99;
    reuse->rest_rounds = CLAMP(reuse->rest_rounds, period, longest);
}

/* A few short waits are often luck, which a long rest would reward with RAM. */
static inline bool is_safely_warm(const Reuse *reuse, unsigned bucket, History history)
{
    unsigned octaves = is_crowded(reuse) && history.certainty < CERTAINTY_MAX ? 2 : 1;

    return history.certainty > 1 && !is_near_victims(reuse, bucket, octaves);
}

/*
 * Its next swap-in will tell as much as a sample. Arming all that passes through can take the whole
 * budget: rests would then last for hours, and frames that have cooled would stay for as long.
 */
static inline bool is_about_to_go(const Reuse *reuse, unsigned bucket, History history)
{
    if (!is_crowded(reuse) || !is_evicting(reuse) || history.certainty == 0)
        return false;
    if (bucket == BUCKET_FRESH)
        bucket = BUCKET_LEVEL_0 + forecast_level(&reuse->forecast, history);
    return reuse_is_cold_level(reuse, bucket) && is_near_victims(reuse, bucket, 1);
}

/*
 * For a frame that is not armed. Heat that is new is often brief, as where a server writes a hot
 * value to another place each time. So a frame that was out not long ago has no long rest.
 */
static inline bool is_worth_arming(const Reuse *reuse, unsigned bucket, History history,
                                   unsigned swap_ins)
{
    double mean_rounds = (double)span_value(history.mean_wait) / WAIT_UNITS_PER_ROUND;
    uint32_t age = span_value(history.age);

    if (!is_safely_warm(reuse, bucket, history))
        return !is_about_to_go(reuse, bucket, history);
    if (swap_ins > 0 && age >= CROWDED_PERIODS * reuse->policy.options.rounds)
        return true;
    return mean_rounds >= reuse->rest_rounds / 2 || age >= reuse->rest_rounds;
}
