/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The tracker's rounds. Each is a sweep over the regions, done in slices. When the daemon's CPU
 * allowance runs out, the sweep pauses.
 *
 * Hot frames are touched as soon as they are armed, so what a round costs the guest comes as one
 * stall. For an LC guest it is cut into bursts, with pauses between them.
 */
#include "tracker/internal.h"
#include "util/clock.h"

#define LONGEST_WAIT_NS NS_PER_SECOND
#define EASE_PERIODS    10U
#define LONGEST_EASE_NS (30 * NS_PER_SECOND)
#define RETRY_NS        (5 * NS_PER_MS)
#define TRACE_POLL_NS   (5 * NS_PER_MS)

static bool has_news(const EngineStats *now, const EngineStats *then)
{
    return now->resident_bytes != then->resident_bytes || now->huge_bytes != then->huge_bytes ||
           engine_returns(now) != engine_returns(then) ||
           engine_evictions(now) != engine_evictions(then);
}

/* Needs the lock. */
static void begin_sweep(Tracker *tracker, Round number, Demand demand, const EngineStats *stats,
                        bool traced)
{
    Sweep last = tracker->sweep;
    bool fine = demand != DEMAND_PLENTIFUL || traced || tracker->options.policy.idle_after_ns > 0;
    bool sampling =
        !stats->scanning && (fine || (tracker->sampler && policy_holds_trials(tracker->policy)));
    Sampling mode = !fine ? SAMPLING_COARSE : last.starved ? SAMPLING_STARVED : SAMPLING_ON;

    tracker->trials.takes_dense =
        trials_are_short(tracker) && (tracker->trials.takes_dense || tracker->trials.started == 0);
    tracker_follow_layout(tracker);
    policy_ease(tracker->policy, tracker->ease.is_on);
    policy_begin_round(tracker->policy, number, sampling ? mode : SAMPLING_OFF);

    bool trying = sampling && fine && tracker->trials.wanted > 0;
    bool needed =
        last.number == 0 || trying || has_news(stats, &tracker->swept_stats) ||
        (sampling && (traced || (fine && last.starved) || policy_wants_samples(tracker->policy)));
    pthread_mutex_lock(&tracker->census_lock);
    tracker->sampled_sweeps = sampling && fine ? tracker->sampled_sweeps + 1 : 0;
    pthread_mutex_unlock(&tracker->census_lock);
    tracker->swept_stats = *stats;
    tracker->trials.started = 0;
    tracker->lap.left = 0;
    tracker->sweep = (Sweep){
        .number = number,
        .sampling = sampling,
        .mode = mode,
        .coarse = !fine,
        .traced = traced && sampling,
        .empty = !needed,
        .trying = trying,
        .untouched = policy_counts(tracker->policy).untouched,
        .next = last.starved ? last.starved_at : 0,
        .left = needed ? policy_region_count(tracker->policy) : 0,
    };
}

uint64_t tracker_cpu_clock_ns(const Tracker *tracker)
{
    return tracker->sampler ? tracker->sampler->ops->cpu_ns(tracker->sampler)
                            : clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
}

/* Returns false if the VM did not answer. */
static bool sweep_slice(Tracker *tracker, uint64_t now_ns, bool scanning)
{
    uint64_t start_ns = tracker_cpu_clock_ns(tracker);
    uint64_t spent_ns = 0;
    uint64_t frames = 0;
    bool answered = true;

    while (tracker->sweep.left > 0 && spent_ns < SLICE_NS && answered &&
           now_ns >= tracker->paused_until_ns) {
        Sweep before = tracker->sweep;
        BatchOutcome outcome = batch_sample_next(tracker, scanning);

        answered = outcome.answered;
        frames += outcome.frames;
        tracker->burst_ns += outcome.stall_ns;
        if (tracker->burst_ns >= BURST_NS) {
            tracker->burst_ns = 0;
            tracker->paused_until_ns = now_ns + spent_ns + batch_pause_ns(tracker);
        }
        /* Frames left unarmed would show in the trace's next pass as touched again. */
        if (!answered && before.traced)
            tracker->sweep = before;
        spent_ns = tracker_cpu_clock_ns(tracker) - start_ns;
    }
    if (!tracker->sweep.traced)
        tracker->cpu.balance_ns -= (double)spent_ns;

    LOCK_SCOPE(&tracker->census_lock);
    tracker->cpu_ns += spent_ns;
    tracker->sampled_frames += frames;
    return answered;
}

static void begin_sweep_if_due(Tracker *tracker, Round number, Demand demand,
                               const EngineStats *stats)
{
    LOCK_SCOPE(&tracker->lock);
    /* A trace is to tell frames apart, so it waits until the huge pages are split. */
    bool traced = tracker_serve_trace(tracker) && !stats->scanning &&
                  splitter_is_ready_for_trace(tracker->splitter);

    /* A migration or a dump maps every frame, so what is armed would all seem touched. */
    if (tracker->was_scanning && !stats->scanning)
        policy_disarm_all(tracker->policy);
    tracker->was_scanning = stats->scanning;
    if ((traced && !tracker->sweep.traced) ||
        (tracker->sweep.coarse && demand != DEMAND_PLENTIFUL) ||
        (tracker->sweep.left == 0 && number != tracker->sweep.number))
        begin_sweep(tracker, number, demand, stats, traced);
}

/* Returns whether a trace is on. */
static bool finish_traced_sweep(Tracker *tracker)
{
    LOCK_SCOPE(&tracker->lock);

    if (tracker->sweep.traced && (tracker->sweep.left == 0 || !tracker->trace)) {
        tracker->sweep.traced = false;
        trace_feed_end_pass(tracker->trace);
    }
    tracker_serve_trace(tracker);
    return tracker->trace != NULL;
}

/* A VM in which nothing happens is not woken for every round. */
static Round next_round(Tracker *tracker)
{
    LOCK_SCOPE(&tracker->lock);
    const Sweep *sweep = &tracker->sweep;

    if (tracker->ease.is_on)
        return MIN(sweep->number + EASE_PERIODS * tracker->options.policy.rounds,
                   policy_next_ageing(tracker->policy));
    return sweep->sampling && sweep->empty ? policy_next_ageing(tracker->policy)
                                           : sweep->number + 1;
}

uint64_t tracker_step(Tracker *tracker, uint64_t now_ns, Demand demand)
{
    uint64_t round_ns = policy_round_ns(&tracker->options.policy);
    const Sweep *sweep = &tracker->sweep;
    EngineStats stats;

    now_ns = MAX(now_ns, tracker->stepped_ns);
    tracker->engine->ops->stats(tracker->engine, &stats);
    tracker_review_sampler(tracker, now_ns);

    TrackerNeed need = trials_follow_need(tracker, now_ns, &stats);

    pthread_mutex_lock(&tracker->census_lock);
    if (now_ns < tracker->wanted_until_ns || need.trial_bytes > 0)
        demand = DEMAND_SHORT;
    pthread_mutex_unlock(&tracker->census_lock);

    uint64_t idle_ns = ease_follow(tracker, now_ns, &stats)
                           ? MAX(EASE_PERIODS * tracker->options.policy.period_ns, LONGEST_WAIT_NS)
                           : LONGEST_WAIT_NS;
    double cpu_rate = tracker_earn(tracker, now_ns, demand, &stats);
    Round number = (Round)((now_ns - tracker->started_ns) / round_ns + 1);
    begin_sweep_if_due(tracker, number, demand, &stats);
    bool answered = true;
    if (sweep->left > 0 && (sweep->traced || tracker->cpu.balance_ns > 0))
        answered = sweep_slice(tracker, now_ns, stats.scanning);

    uint64_t longest_ns =
        finish_traced_sweep(tracker) ? TRACE_POLL_NS : MIN(idle_ns, LONGEST_EASE_NS);
    if (demand == DEMAND_SHORT && !stats.scanning) {
        uint64_t glance_ns = glance_step(tracker, now_ns, cpu_rate) - now_ns;

        longest_ns = MIN(longest_ns, glance_ns);
        if (now_ns < tracker->paused_until_ns && lap_step(tracker, number))
            longest_ns = 0;
    }
    if (tracker_survey_zeros(tracker, now_ns, demand, &stats))
        longest_ns = demand == DEMAND_SHORT ? 0 : RETRY_NS;
    if (!stats.scanning) {
        uint64_t splitter_ns = splitter_step(tracker, now_ns, demand, &need);

        longest_ns = MIN(longest_ns, splitter_ns);
    }

    uint64_t wait_ns = longest_ns;
    if (sweep->left > 0 &&
        (sweep->traced || tracker->cpu.balance_ns > 0 || tracker->fund->spare_ns > 0))
        wait_ns = answered ? MAX(tracker->paused_until_ns, now_ns) - now_ns : RETRY_NS;
    else if (sweep->left > 0)
        wait_ns = (uint64_t)(((double)SLICE_NS - tracker->cpu.balance_ns) / cpu_rate);
    else if ((sweep->sampling && !sweep->coarse) || stats.scanning)
        wait_ns = MAX(tracker->started_ns + (next_round(tracker) - 1) * round_ns, now_ns) - now_ns;
    return now_ns + MIN(wait_ns, longest_ns);
}
