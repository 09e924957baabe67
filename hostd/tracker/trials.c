/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A sampling fault costs a tenth of a wrong eviction. So when memory is wanted and no cold frame is
 * known, unjudged frames are put on trial: armed at once, on an allowance of their own, and watched
 * until the policy can tell. No more are tried than the need calls for.
 */
#include "tracker/internal.h"
#include "util/size.h"

/* Some of the frames on trial will yet be touched. */
#define MARGIN 1.25
/* The share of an evicted page that the pool keeps, until that is known; and the most assumed. */
#define GUESSED_KEPT 0.5
#define MOST_KEPT    0.7
#define KNOWN_BYTES  (16 * MIB)
/* What one core evicts in half a second, which is several rounds. */
#define VICTIMS_IN_HAND 32768U

void tracker_set_need(Tracker *tracker, const TrackerNeed *need)
{
    LOCK_SCOPE(&tracker->census_lock);
    tracker->need = *need;
}

static double frames_for_each_freed(const Tracker *tracker, const EngineStats *stats)
{
    uint64_t pooled_bytes = stats->compressed_bytes - stats->same_filled_bytes;
    double kept = pooled_bytes < KNOWN_BYTES ? GUESSED_KEPT
                                             : (double)stats->pool_bytes / (double)pooled_bytes;

    return MARGIN / (1 - (tracker->class == VM_CLASS_LC ? MIN(kept, MOST_KEPT) : 0));
}

/* The longest trial ends at twice cold-after. Whatever keeps one from ending must not keep the
 * budget. */
static void give_up_if_stuck(Tracker *tracker, uint64_t now_ns, const EngineStats *stats)
{
    const PolicyOptions *options = &tracker->options.policy;
    uint64_t patience_ns = 3 * MAX(options->cold_after_ns, 2 * options->period_ns);
    uint64_t evictions = engine_evictions(stats);
    Trials *trials = &tracker->trials;

    if (tracker->need.trial_bytes == 0 || evictions != trials->evictions || !tracker->started)
        trials->progress_ns = now_ns;
    trials->evictions = evictions;
    if (now_ns > trials->progress_ns + patience_ns)
        tracker->given_up_until_ns = now_ns + patience_ns;
}

/* idle-after asks for the idle frames inside warm huge pages too, with or without a need. */
static uint64_t idle_scout_bytes(Tracker *tracker, uint64_t now_ns)
{
    const PolicyOptions *options = &tracker->options.policy;

    if (options->idle_after_ns == 0 || !tracker->splitter)
        return 0;
    if (now_ns >= tracker->trials.reviewed_ns + verdict_life_ns(options))
        tracker->trials.reviewed_ns = now_ns;
    /* The verdicts that have expired make their regions promising again. */
    return frames_to_bytes(
        MAX(tracker->promising, now_ns < tracker->trials.reviewed_ns + options->period_ns));
}

TrackerNeed trials_follow_need(Tracker *tracker, uint64_t now_ns, const EngineStats *stats)
{
    LOCK_SCOPE(&tracker->census_lock);
    const PolicyCounts *counts = &tracker->counts;
    TrackerNeed need = tracker->need;
    uint64_t idle_bytes = idle_scout_bytes(tracker, now_ns);

    need.scout_bytes = MAX(need.scout_bytes, idle_bytes);

    double bytes =
        (double)MAX(need.trial_bytes, need.scout_bytes) * frames_for_each_freed(tracker, stats);

    give_up_if_stuck(tracker, now_ns, stats);
    tracker->trials.wanted = 0;
    tracker->trials.is_awaited = need.trial_bytes > 0;
    tracker->trials.has_prospects =
        need.trial_bytes > 0 ||
        frames_to_bytes(counts->unjudged + counts->untouched + tracker->promising) >=
            stats->resident_bytes / SCOUTED_DIVISOR;
    if (!tracker->trials.has_prospects && (stats->huge_bytes == 0 || !tracker->splitter))
        return need;
    if (bytes > 0 && tracker->sampler && policy_holds_trials(tracker->policy))
        tracker->trials.wanted =
            (FrameCount)MIN(bytes / (double)frame_size_bytes() + REGION_FRAMES, VM_MAX_FRAMES);
    return need;
}

bool trials_are_short(const Tracker *tracker)
{
    return tracker->sweep.trying &&
           tracker->sweep.untouched + tracker->trials.started < tracker->trials.wanted;
}

bool trials_have_victims(const Tracker *tracker)
{
    /* What was cold before the first sweep may be in use by now. */
    return tracker->sweep.trying && tracker->trials.is_awaited && tracker->sampled_sweeps >= 2 &&
           tracker->counts.cold >= MAX(tracker->trials.wanted / 16, VICTIMS_IN_HAND);
}

bool trials_want_sample(const Tracker *tracker, RegionIndex index)
{
    Round unobserved = policy_unobserved(tracker->policy, index);
    bool may_start = trials_are_short(tracker) && tracker->trials.allowance.balance_ns > 0;

    if (!may_start && (!tracker->sweep.trying || trials_have_victims(tracker) ||
                       unobserved < tracker->options.policy.rounds / 4))
        return false;

    RegionUse use = policy_region_use(tracker->policy, index);
    bool seems_dense = use.in_use >= PROBE_FRAMES * 3 / 4 &&
                       use.in_use + use.unjudged >= REGION_FRAMES - PROBE_FRAMES / 4;

    if (use.unjudged > 0 && may_start && (!seems_dense || tracker->trials.takes_dense))
        return true;
    return use.on_trial > 0 && unobserved >= use.trial_step;
}
