/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Its pauses stretch an LC guest's sweep over seconds, and over minutes at 64 GiB. All that is
 * swapped in meanwhile would stay unjudged, at the cost of other VMs' warm frames. So while memory
 * is short, the pauses are used for laps: rounds that read and judge, and leave the arming owed.
 */
#include "tracker/internal.h"

/* A lap of 4 GiB takes 20 ms, so this is about `cpu-budget`. That holds a larger VM to fewer. */
#define LAPS_PER_PERIOD 2U

static bool begin_if_due(Tracker *tracker, Round number)
{
    Lap *lap = &tracker->lap;
    Round rounds = MAX(tracker->options.policy.rounds / LAPS_PER_PERIOD, 1U);

    if (lap->left > 0 || number < MAX(lap->number, tracker->sweep.number) + rounds)
        return lap->left > 0;

    LOCK_SCOPE(&tracker->lock);
    policy_begin_round(tracker->policy, number, tracker->sweep.mode);
    *lap = (Lap){number, policy_region_count(tracker->policy)};
    return true;
}

bool lap_step(Tracker *tracker, Round number)
{
    const Sweep *sweep = &tracker->sweep;
    Lap *lap = &tracker->lap;

    if (sweep->left == 0 || !sweep->sampling || sweep->coarse || sweep->traced ||
        !tracker->trials.has_prospects || tracker->cpu.balance_ns <= 0 ||
        trials_have_victims(tracker) || !begin_if_due(tracker, number))
        return false;

    uint64_t start_ns = tracker_cpu_clock_ns(tracker), spent_ns = 0;

    for (; lap->left > 0 && spent_ns < SLICE_NS;
         spent_ns = tracker_cpu_clock_ns(tracker) - start_ns)
        for (unsigned i = 0; i < SAMPLER_MAX_WINDOWS && lap->left > 0; i++)
            tracker_read_region(tracker, --lap->left);
    tracker->cpu.balance_ns -= (double)spent_ns;

    LOCK_SCOPE(&tracker->lock);
    tracker_publish_counts(tracker);

    LOCK_SCOPE(&tracker->census_lock);
    tracker->cpu_ns += spent_ns;
    return lap->left > 0;
}
