/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A frame that has been swapped in is ranked by the next sweep, which may be many seconds away.
 * Most of them are cold by their past alone, and hold on to RAM for that long. So while memory is
 * short, a slow sweep is interleaved with glances, which rank those and sample nothing. A region
 * then costs a twentieth of its sample.
 */
#include "tracker/internal.h"

/* Glances take this part of the CPU allowance at most. */
#define GLANCE_DIVISOR 3
/* The guest gets so many rounds with a frame before it can go again. */
#define GLANCE_ROUNDS 2U
/* Under the lock at a time: about a quarter of a millisecond. */
#define SLICE_REGIONS 256U

static void glance_at_slice(Tracker *tracker)
{
    LOCK_SCOPE(&tracker->lock);
    Glance *glance = &tracker->glance;
    RegionUpdate update;

    if (glance->left == 0)
        *glance = (Glance){.left = policy_region_count(tracker->policy)};
    for (unsigned i = 0; i < SLICE_REGIONS && glance->left > 0; i++) {
        policy_settle(tracker->policy, --glance->left);
        tracker_update_region(tracker, glance->left, &update, false);
    }
    tracker_publish_counts(tracker);
}

uint64_t glance_step(Tracker *tracker, uint64_t now_ns, double cpu_rate)
{
    const Sweep *sweep = &tracker->sweep;
    Glance *glance = &tracker->glance;
    uint64_t round_ns = policy_round_ns(&tracker->options.policy);
    /* A sweep that keeps up with the rounds needs no help. */
    uint64_t due_ns =
        MAX(glance->due_ns, tracker->started_ns + (sweep->number - 1 + GLANCE_ROUNDS) * round_ns);

    if (sweep->left == 0 || !sweep->sampling || sweep->coarse || sweep->traced)
        return UINT64_MAX;
    if (glance->left == 0 && now_ns < due_ns)
        return due_ns;

    uint64_t start_ns = tracker_cpu_clock_ns(tracker);

    glance_at_slice(tracker);

    uint64_t spent_ns = tracker_cpu_clock_ns(tracker) - start_ns;

    tracker->cpu.balance_ns -= (double)spent_ns;
    glance->spent_ns += spent_ns;
    glance->due_ns = now_ns + MAX(GLANCE_ROUNDS * round_ns,
                                  (uint64_t)(GLANCE_DIVISOR * (double)glance->spent_ns / cpu_rate));

    LOCK_SCOPE(&tracker->census_lock);
    tracker->cpu_ns += spent_ns;
    return glance->left > 0 ? now_ns : glance->due_ns;
}
