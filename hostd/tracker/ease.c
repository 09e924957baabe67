/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A VM is at ease while it has little traffic, and far more frames that are known to be cold than
 * that traffic calls for. Finer samples would change no choice then, so it is left alone for
 * several periods at a time, or until its counts move.
 */
#include "tracker/internal.h"
#include "util/size.h"

/* Its cold frames must last for this many periods. */
#define LASTING_PERIODS 8U
/* In one period: a few, and one for each 256 MiB. That is 90 a second for 64 GiB. */
#define FEW_SWAP_INS      16U
#define BYTES_PER_SWAP_IN (256 * MIB)
#define SMALL_PART        32U

static bool has_enough_cold(const Tracker *tracker, const EngineStats *now, const EngineStats *then)
{
    const PolicyCounts *counts = &tracker->counts;
    uint64_t grown = size_less(now->resident_bytes, then->resident_bytes) / frame_size_bytes();

    return (engine_evictions(now) - engine_evictions(then) + grown) * LASTING_PERIODS <=
               counts->cold &&
           (counts->unjudged + counts->untouched <= counts->resident / SMALL_PART ||
            counts->cold >= counts->resident / SMALL_PART) &&
           tracker->trials.wanted == 0 && policy_holds_trials(tracker->policy);
}

static bool is_quiet(const Tracker *tracker, uint64_t now_ns, const EngineStats *now)
{
    const Ease *ease = &tracker->ease;
    uint64_t periods = size_less(now_ns, ease->noted_ns) / tracker->options.policy.period_ns;

    return engine_returns(now) - engine_returns(&ease->stats) <=
               (FEW_SWAP_INS + now->ram_bytes / BYTES_PER_SWAP_IN) * MAX(periods, 1) &&
           !now->scanning && now->huge_bytes == ease->stats.huge_bytes;
}

bool ease_is_disturbed(const Tracker *tracker, uint64_t now_ns, const EngineStats *stats)
{
    const Ease *ease = &tracker->ease;

    return ease->is_on && now_ns >= ease->noted_ns + tracker->options.policy.period_ns &&
           (!is_quiet(tracker, now_ns, stats) || !has_enough_cold(tracker, stats, &ease->stats) ||
            stats->resident_bytes >= ease->stats.resident_bytes + frames_to_bytes(REGION_FRAMES));
}

bool ease_follow(Tracker *tracker, uint64_t now_ns, const EngineStats *stats)
{
    LOCK_SCOPE(&tracker->census_lock);
    const PolicyOptions *options = &tracker->options.policy;
    Ease *ease = &tracker->ease;

    bool has_cold =
        now_ns >= tracker->wanted_until_ns && has_enough_cold(tracker, stats, &ease->stats);

    ease->is_thrifty = has_cold && tracker->counts.cold >= tracker->counts.resident / SMALL_PART;
    if (!has_cold || !is_quiet(tracker, now_ns, stats) ||
        (tracker->sweep.starved && !ease->is_thrifty))
        ease->stirred_ns = now_ns;
    if (now_ns >= ease->noted_ns + options->period_ns) {
        ease->noted_ns = now_ns;
        ease->stats = *stats;
    }
    ease->is_on = now_ns >= ease->stirred_ns + 2 * options->period_ns;
    return ease->is_on;
}
