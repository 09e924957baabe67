/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the tracker's files share. */
#pragma once

#include <stdatomic.h>

#include "policy/policy.h"
#include "policy/trace-format.h"
#include "tracker/tracker.h"
#include "util/arena.h"
#include "util/lock.h"

#define SLICE_NS (2 * NS_PER_MS)

typedef struct TraceFeed TraceFeed;

/* Time that may be spent, earned at a steady rate. It can go into debt. */
typedef struct {
    double balance_ns;
} Allowance;

/* What the guest's allowance has paid for in one region, and what it could not. */
typedef struct {
    uint16_t prepaid_frames : 15; /* armed at the last sample, and charged as if touched */
    uint16_t owed : 1;            /* has frames that wait to be armed */
} RegionAccount;

/* One sweep over the regions. Only tracker_step() touches it. */
typedef struct {
    Round number;
    bool sampling;
    bool traced; /* it is a pass of the trace */
    bool empty;  /* there was nothing to do */
    RegionIndex next;
    RegionIndex left;
    bool starved;
    RegionIndex starved_at; /* where the next sweep starts, so that every region gets its turn */
} Sweep;

typedef struct {
    uint16_t estimate;       /* of its frames that hold zeros and may go */
    uint16_t least_resident; /* since it was probed */
    uint32_t probed_s;
} ZeroRegion;

/* One pass over the regions, for those that need probing. */
typedef struct {
    RegionIndex next; /* 0 between passes */
    uint32_t begun_s;
    uint64_t arrived_frames; /* all that had become resident by then */
    Demand demand;
} ZeroSurvey;

/* The engine's counters, as of the last census, and the rates that follow from them. */
typedef struct {
    uint64_t time_ns;
    uint64_t swap_ins_pool, swap_ins_disk;
    uint64_t arrived_bytes;
    double swap_in_rate;
    double slow_swap_in_rate;
    double growth_rate;
} Rates;

struct Tracker {
    Engine *engine;
    Sampler *sampler; /* NULL if none works */
    TrackerOptions options;
    _Atomic VmClass class;
    _Atomic bool reached_warm; /* a pick has run out of cold frames since the last step */

    /* Never held across a system call that may block. */
    pthread_mutex_t lock;
    Policy *policy;
    EngineLayout *layout;
    RegionIndex catch_up_cursor;
    TraceFeed *trace;
    bool warned_of_growth;

    /* Only tracker_step() touches these. */
    Sweep sweep;
    Arena accounts;
    Allowance cpu;
    Allowance guest;
    TrackerFund *fund;
    TrackerFund own_fund;
    uint64_t funded_bytes; /* its part of the fund's RAM */
    bool started;
    bool was_scanning;
    bool warned_of_sampler;
    uint64_t started_ns;
    uint64_t stepped_ns;
    uint64_t urgent_until_ns;
    uint64_t burst_ns; /* what the arming since the last pause may cost the guest */
    uint64_t paused_until_ns;
    EngineStats swept_stats; /* as the last sweep began */

    /* Only tracker_step() and tracker_pick_zeros() change these. */
    Arena zero_regions;
    ZeroSurvey zero_survey;
    RegionIndex zero_cursor;
    _Atomic uint64_t zero_frames;

    /* Held for a few instructions only. Taken after lock. */
    pthread_mutex_t census_lock;
    PolicyCounts counts;
    uint64_t metadata_bytes;
    uint64_t cpu_ns;
    uint64_t sampled_frames;
    Rates rates;
    uint64_t wanted_from_ns, wanted_until_ns; /* by tracker_prepare() */
    unsigned sampled_sweeps;                  /* since it last rested */
};

/* For tracker_step(). Returns the rate at which the CPU allowance is being earned. */
double tracker_earn(Tracker *tracker, uint64_t now_ns, Demand demand, const EngineStats *stats);

/* For tracker_step(). Returns whether it has more to do now. */
bool tracker_survey_zeros(Tracker *tracker, uint64_t now_ns, Demand demand,
                          const EngineStats *stats);

/* These need the lock. */
void tracker_follow_layout(Tracker *tracker);
/* Tells the policy, and the trace, what the engine knows of a region. */
void tracker_update_region(Tracker *tracker, RegionIndex index, RegionUpdate *update,
                           bool scanning);
void tracker_publish_counts(Tracker *tracker);

/* These need the lock too, and do nothing without a trace. None blocks. */
void trace_feed_add_update(TraceFeed *feed, RegionIndex index, const RegionUpdate *update);
void trace_feed_add_touches(TraceFeed *feed, RegionIndex index, const RegionUpdate *update,
                            const RegionBits *touched);
void trace_feed_end_pass(TraceFeed *feed);
/* Sends what it can, and ends the trace if the recorder has left. Returns whether a pass is due. */
bool tracker_serve_trace(Tracker *tracker);
void trace_feed_free(TraceFeed *feed);
