/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What a tracker may spend. The host's CPU budget is divided by RAM, and what one VM has no use for
 * goes to the fund, where a busy one finds it.
 */
#include "tracker/internal.h"

/* An allowance saves up for this long, so no 10 s ever see twice its rate. */
#define SAVINGS_NS       (8 * NS_PER_SECOND)
#define CPU_BUDGET_BYTES (16 * GIB)
/* Trials save up for less, since they would spend it all at once. */
#define TRIAL_SAVINGS_DIVISOR 4
/* A loop that nearly fits has taken ten sampling faults for each page moved, and half its speed. */
#define FAULTS_PER_SWAP_IN 2
/* An LC guest would rather take ten sampling faults than wait for the disk once. */
#define LC_FAULTS_PER_SWAP_IN 10
/* By default that leaves 62 faults a second, which few servers' p99 can show. */
#define THRIFT_DIVISOR 20

/* Returns what it had no room for. */
static double earn(Allowance *allowance, double rate, double top_rate, uint64_t elapsed_ns)
{
    double earned_ns = allowance->balance_ns + rate * (double)elapsed_ns;

    allowance->balance_ns = MIN(earned_ns, top_rate * (double)SAVINGS_NS);
    return earned_ns - allowance->balance_ns;
}

/* Pays in, up to most_ns in all, and then takes out up to wanted_ns. Returns how much that is. */
static uint64_t trade(TrackerFund *fund, uint64_t paid_ns, uint64_t most_ns, uint64_t wanted_ns)
{
    uint64_t before_ns = fund->spare_ns;
    uint64_t spare_ns;

    do
        spare_ns = MIN(before_ns + paid_ns, most_ns);
    while (!atomic_compare_exchange_weak(&fund->spare_ns, &before_ns,
                                         spare_ns - MIN(wanted_ns, spare_ns)));
    return MIN(wanted_ns, spare_ns);
}

/* Returns the rate of the tracker's own part. */
static double earn_cpu(Tracker *tracker, double budget, uint64_t ram_bytes, uint64_t elapsed_ns)
{
    ram_bytes = MAX(ram_bytes, 1);
    tracker->fund->ram_bytes += ram_bytes - tracker->funded_bytes;

    double host_bytes = (double)atomic_load(&tracker->fund->ram_bytes);
    double host_scale = MAX(host_bytes / (double)CPU_BUDGET_BYTES, 1);
    double own_part = (double)ram_bytes / host_bytes;
    double rate = budget * host_scale * own_part;
    double most_ns = own_part < 1 ? tracker->options.cpu_budget * host_scale * SAVINGS_NS : 0;
    double surplus_ns = earn(&tracker->cpu, rate, rate, elapsed_ns);
    double wanted_ns = tracker->cpu.balance_ns > 0 ? 0 : SLICE_NS - tracker->cpu.balance_ns;

    tracker->funded_bytes = ram_bytes;
    tracker->cpu.balance_ns +=
        (double)trade(tracker->fund, (uint64_t)surplus_ns, (uint64_t)most_ns, (uint64_t)wanted_ns);
    return rate;
}

/*
 * A guest pays more than the least only while it has swap-ins that samples may spare it. It can
 * save up for its top rate all the same: the first victims are chosen before any swap-in.
 */
static void earn_guest(Tracker *tracker, double swap_in_bytes_per_second, uint64_t elapsed_ns)
{
    const TrackerOptions *options = &tracker->options;
    bool is_lc = tracker->class == VM_CLASS_LC;
    double faults = (is_lc ? LC_FAULTS_PER_SWAP_IN : FAULTS_PER_SWAP_IN) *
                    swap_in_bytes_per_second / (double)frame_size_bytes();
    double worth = faults * (double)options->refault_cost_ns / (double)NS_PER_SECOND;
    double top_rate = is_lc ? options->lc_slowdown : options->be_slowdown;
    double least = options->lc_slowdown / (is_lc && tracker->ease.is_thrifty ? THRIFT_DIVISOR : 1);
    double rate = tracker->started ? MIN(MAX(worth, least), top_rate) : top_rate;

    earn(&tracker->guest, rate, top_rate, elapsed_ns);
}

double tracker_earn(Tracker *tracker, uint64_t now_ns, Demand demand, const EngineStats *stats)
{
    const TrackerOptions *options = &tracker->options;
    uint64_t elapsed_ns = tracker->started ? now_ns - tracker->stepped_ns : SAVINGS_NS;

    pthread_mutex_lock(&tracker->census_lock);
    bool lacks_cold =
        demand == DEMAND_SHORT && tracker->counts.cold == 0 && tracker->trials.has_prospects;
    double swap_in_rate = tracker->rates.swap_in_rate;
    pthread_mutex_unlock(&tracker->census_lock);
    if (atomic_exchange(&tracker->reached_warm, false) || lacks_cold)
        tracker->urgent_until_ns = now_ns + options->policy.period_ns;

    double budget = MAX(options->cpu_budget,
                        now_ns < tracker->urgent_until_ns ? options->urgent_cpu_budget : 0);

    if (tracker->trials.wanted > 0 && tracker->trials.has_prospects)
        budget = MAX(budget, options->trial_cpu_budget);

    double rate = earn_cpu(tracker, budget, stats->ram_bytes, elapsed_ns);
    double trial_rate = options->trial_slowdown * tracker_guest_scale(tracker);

    earn(&tracker->trials.allowance, trial_rate, trial_rate / TRIAL_SAVINGS_DIVISOR, elapsed_ns);
    earn_guest(tracker, swap_in_rate, elapsed_ns);
    if (!tracker->started)
        tracker->started_ns = now_ns;
    tracker->started = true;
    tracker->stepped_ns = now_ns;
    return rate;
}
