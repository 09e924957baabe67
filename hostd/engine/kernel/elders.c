/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/kernel/elders.h"

#include <glib.h>
#include <math.h>

#include "util/clock.h"

/*
 * A read from flash stalls a guest about ten times as long as a fault on the pool, and writing a
 * page back frees two thirds as much as pooling one. So it pays from about this many times the
 * wait.
 */
#define STALE_FACTOR 16.0
/* With a full pool something goes to disk anyway, and the elders only have to be the colder. */
#define FULL_FACTOR 2.0
/* So elders that wait for an hour are stale even if the younger frames are idle too. */
#define LONGEST_YOUNG_WAIT_SECONDS 225.0
/* Fewer swap-ins may be one stray touch of a region, and tell nothing of the next victims. */
#define LEAST_YOUNG_SWAP_INS 64
/* The counts cover this part of the elders' age. */
#define MEMORY_DIVISOR 8.0
/* Elders that are less than this part of the pool are not worth waiting for. */
#define REMAINDER_DIVISOR 16U

static void add(CohortRecord *record, Cohort now, double seconds, double kept)
{
    record->swap_ins = record->swap_ins * kept + (double)(now.swap_ins - record->last.swap_ins);
    record->frame_seconds = record->frame_seconds * kept + (double)now.frames * seconds;
    record->last = now;
}

static double wait_seconds(const CohortRecord *record)
{
    return record->frame_seconds / (record->swap_ins + 1);
}

bool elders_follow(Elders *elders, Cohort old, Cohort young, uint64_t now_ns)
{
    uint64_t frames = old.frames + young.frames;
    uint64_t age_ns = now_ns - elders->chosen_ns;
    /* Otherwise most of a large cut would pass for young, and make those look idle. */
    bool is_filling = age_ns < elders->least_age_ns && frames > elders->chosen_frames * 5 / 4;

    if (is_filling || old.frames <= frames / REMAINDER_DIVISOR) {
        *elders =
            (Elders){elders->least_age_ns, now_ns, frames, now_ns, {.last = old}, {.last = young}};
        return frames > 0;
    }

    double passed_ns = (double)(now_ns - elders->followed_ns);
    double kept = exp(-passed_ns * MEMORY_DIVISOR / (double)MAX(age_ns, 1U));

    add(&elders->old, old, passed_ns / (double)NS_PER_SECOND, kept);
    add(&elders->young, young, passed_ns / (double)NS_PER_SECOND, kept);
    elders->followed_ns = now_ns;
    return false;
}

bool elders_are_stale(const Elders *elders, bool pool_is_full, bool is_crowded)
{
    double young_seconds = elders->young.swap_ins < LEAST_YOUNG_SWAP_INS
                               ? LONGEST_YOUNG_WAIT_SECONDS
                               : MIN(wait_seconds(&elders->young), LONGEST_YOUNG_WAIT_SECONDS);

    uint64_t least_age_ns = elders->least_age_ns / (is_crowded ? FULL_AGE_DIVISOR : 1);

    return elders->followed_ns - elders->chosen_ns >= least_age_ns &&
           wait_seconds(&elders->old) > (pool_is_full ? FULL_FACTOR : STALE_FACTOR) * young_seconds;
}
