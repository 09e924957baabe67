/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A frame policy ranks the frames of one VM. It does no I/O, reads no clock and takes no lock.
 *
 * A frame is armed when the sampler has cleared its accessed state, so that the next touch shows.
 * Arming is what costs the guest, so the policy chooses the frames. In each round the caller:
 *
 *   policy_begin_round();
 *   for each region:
 *       policy_update();
 *       if (policy_wants_sample()) {
 *           read policy_armed_frames() from the sampler;
 *           policy_observe();
 *           arm what it can afford of the frames asked for, and policy_confirm_armed();
 *       }
 */
#pragma once

#include <glib.h>

#include "policy/census.h"
#include "policy/options.h"
#include "policy/region.h"

typedef struct Policy Policy;

#define POLICY_HEAT_UNKNOWN 0xff
#define POLICY_HEAT_MAX     15

/* What the engine knows of a region. */
typedef struct {
    RegionBits resident;
    RegionBits evicted;
    RegionBits swapped_in; /* since the last update */
    RegionBits unasked;    /* since the last update: mapped, but not touched */
    bool scanning;         /* the unasked frames were read by a migration or a dump */
    bool huge; /* one page: all of it is resident, and a touch of any frame shows in all */
} RegionUpdate;

typedef struct {
    FrameCount resident;
    FrameCount cold;
    FrameCount colder[COLD_STEPS]; /* as in Census */
    FrameCount idle;               /* part of cold */
    FrameCount refused;            /* cold, and offered in vain; not part of cold */
    FrameCount tepid[TEPID_STEPS]; /* as in Census */
    FrameCount awaited;            /* likewise; no part of resident */
    FrameCount unjudged;
    FrameCount
        untouched;   /* sampled and never seen in use, but not yet for long enough to be cold */
    FrameCount held; /* offered in vain; neither cold nor unjudged */
} PolicyCounts;

/* What samples have shown of one region's resident frames. */
typedef struct {
    unsigned in_use;   /* touched, and not cold */
    unsigned unjudged; /* never armed */
    unsigned on_trial; /* untouched so far, but not for long enough to tell */
    Round trial_step;  /* after so many rounds unobserved, those on trial need a sample */
} RegionUse;

typedef enum {
    SAMPLING_OFF,    /* this round brings updates only */
    SAMPLING_COARSE, /* ageing passes only, at long intervals */
    SAMPLING_ON,
    SAMPLING_STARVED, /* the last round could not afford all the arming asked for */
} Sampling;

Policy *policy_new(const PolicyOptions *options, GError **error);
void policy_free(Policy *policy);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Policy, policy_free)

/* At least 1. */
Round policy_rounds_in(const Policy *policy, uint64_t duration_ns);

/* Never shrinks. */
bool policy_grow(Policy *policy, RegionIndex region_count, GError **error);
RegionIndex policy_region_count(const Policy *policy);

/* The first round is 1. Later ones may be skipped, or begun again. */
void policy_begin_round(Policy *policy, Round round, Sampling sampling);
/* At ease, ageing passes lie further apart, and picks do not bring the next one forward. */
void policy_ease(Policy *policy, bool is_at_ease);
/* Returns how many frames have been evicted without its knowledge. */
unsigned policy_update(Policy *policy, RegionIndex index, const RegionUpdate *update);
/* Whether any region may want a sample in this round, should no update bring news. */
bool policy_wants_samples(const Policy *policy);
/* The later round in which the next ageing pass is due, if no frame is picked until then. */
Round policy_next_ageing(const Policy *policy);
bool policy_wants_sample(const Policy *policy, RegionIndex index);
void policy_armed_frames(const Policy *policy, RegionIndex index, RegionBits *armed);
/* Touches of frames that are not armed are ignored. Fills arm. */
void policy_observe(Policy *policy, RegionIndex index, const RegionBits *touched, RegionBits *arm);
void policy_confirm_armed(Policy *policy, RegionIndex index, const RegionBits *armed);
/* Ranks the frames that earlier updates have brought, by their past alone. Armed ones wait. */
void policy_settle(Policy *policy, RegionIndex index);
/* Something other than the guest has touched all frames. */
void policy_disarm_all(Policy *policy);

/* Fills frames in ascending order; returns 0 only if there is none of that warmth. */
size_t policy_pick(Policy *policy, Warmth warmth, FrameIndex *frames, size_t max);
/* The outcome for a frame that was picked. */
void policy_evicted(Policy *policy, FrameIndex frame, bool gone);

PolicyCounts policy_counts(const Policy *policy);
/* Whether it tells unjudged frames from judged ones, and so has policy_region_use(). */
bool policy_holds_trials(const Policy *policy);
RegionUse policy_region_use(const Policy *policy, RegionIndex index);
/* Rounds since it was last sampled. */
Round policy_unobserved(const Policy *policy, RegionIndex index);
/* Whether it has been swapped in lately, or sampled in use again and again. */
bool policy_is_in_use(const Policy *policy, FrameIndex frame);
uint8_t policy_heat(const Policy *policy, FrameIndex frame);
uint8_t policy_swap_ins(const Policy *policy, FrameIndex frame);
uint64_t policy_metadata_bytes(const Policy *policy);
