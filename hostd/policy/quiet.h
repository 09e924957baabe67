/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Learns how long a trial must last, from when frames that were never touched get their first
 * touch. A hot set ten times as large takes ten times as long to show, so the rule has no time of
 * its own: it looks at the last quarter of the wait.
 */
#pragma once

#include <stdbool.h>

#include "policy/region.h"
#include "policy/span.h"

/* In rounds. */
typedef struct {
    Round period;
    Round cold_after;
} QuietTimes;

/* By the age halfway between two samples. */
typedef struct {
    float touches[SPAN_MAX + 1];
    float rounds[SPAN_MAX + 1];
    uint32_t recent_touches[SPAN_MAX + 1];
    uint64_t recent_rounds[SPAN_MAX + 1];
    Round trial_rounds; /* that a frame is watched for before it can be cold */
} Quiet;

/* Works trial_rounds out anew, so long after the last time: from a period to twice cold-after. */
void quiet_revise(Quiet *quiet, const QuietTimes *times, Round elapsed);

/* So many frames of this age were sampled again after so many rounds. */
static inline void quiet_learn(Quiet *quiet, const QuietTimes *times, Span age, Round rounds,
                               unsigned frames, bool touched)
{
    /* A long wait does not say when in it the touch came. */
    if (rounds > 2 * times->period && rounds > span_value(age))
        return;
    age = span_from(span_value(age) + rounds / 2);
    quiet->recent_rounds[age] += (uint64_t)frames * rounds;
    quiet->recent_touches[age] += touched ? frames : 0;
}
