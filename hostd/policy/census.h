/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What is known about the use of one VM's memory: the input of the arbiter. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* The warmest frames that may be taken. Each value includes those before it, but see tepid. */
typedef enum {
    WARMTH_IDLE,    /* untouched for long enough to be saved without pressure */
    WARMTH_COLD,    /* not expected to be used again soon */
    WARMTH_REFUSED, /* cold, but the pool has turned it down */
    WARMTH_TEPID,   /* cold, or warm and expected after a quarter of that time; none refused */
    WARMTH_ANY,
} Warmth;

/* How badly samples are needed. */
typedef enum {
    DEMAND_PLENTIFUL,
    DEMAND_NEAR, /* the host is near its budget, or the VM near its max */
    DEMAND_SHORT,
} Demand;

/* Each step is a wait a third of an octave longer than the last, from cold-after to hours. */
#define COLD_STEPS            30U
#define COLD_STEPS_PER_OCTAVE 3U
/* And so many lead down from there. */
#define TEPID_STEPS (2 * COLD_STEPS_PER_OCTAVE)

/*
 * Cold, refused, unjudged and warm add up to the resident bytes. Other frames that an eviction has
 * lately failed to move count as warm.
 */
typedef struct {
    uint64_t cold_bytes;
    uint64_t refused_bytes;  /* cold, and can only go to disk */
    uint64_t unjudged_bytes; /* not seen in use, or only as part of a huge page; and not known to be
                                cold */
    uint64_t warm_bytes;
    uint64_t idle_bytes; /* the part of cold that is WARMTH_IDLE; 0 without proactive saving */
    uint64_t zero_bytes; /* pages of zeros that are not known to be in use; part of the four */
    /* The part of cold that is not expected for so many steps more. 0 where that is unknown. */
    uint64_t colder_bytes[COLD_STEPS];
    /* The part of warm that is up to so many steps from cold, and one more. */
    uint64_t tepid_bytes[TEPID_STEPS];
    uint64_t awaited_bytes;          /* evicted, and not yet overdue: what the VM lacks */
    double swap_in_bytes_per_second; /* over the last few seconds; those from the pool weigh less */
    double swap_in_bytes_per_minute; /* over the last minute */
    double swap_in_bytes_per_hour;   /* and the last hour */
    double growth_bytes_per_second;  /* all that became resident, over the last second */
    bool can_hold_trial; /* sampling would soon tell which of the unjudged frames are cold */
} Census;

/* A few new frames are always there. Less than this part of a VM is not worth scouting for. */
#define SCOUTED_DIVISOR 32

/* Whether to put off evicting so much that is not cold. No, if most of it will be warm anyway. */
static inline bool trial_would_help(const Census *census, uint64_t size_bytes)
{
    return census->can_hold_trial && size_bytes > 0 && 2 * census->unjudged_bytes >= size_bytes;
}
