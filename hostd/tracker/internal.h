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
/* A burst of arming ends once it may cost the guest this much. */
#define BURST_NS (NS_PER_MS / 5)
/* While memory is plentiful, so many frames in a row stand for a region of small pages. */
#define PROBE_FRAMES 8U

typedef struct TraceFeed TraceFeed;

/* Time that may be spent, earned at a steady rate. It can go into debt. */
typedef struct {
    double balance_ns;
} Allowance;

/* What the guest's allowance has paid for in one region, and what it could not. */
typedef struct {
    uint16_t prepaid_frames : 14; /* armed at the last sample, and charged as if touched */
    uint16_t owed : 1;            /* has frames that wait to be armed */
    uint16_t for_trial : 1;       /* the trials' allowance pays for its touches */
} RegionAccount;

/* One sweep over the regions. Only tracker_step() touches it. */
typedef struct {
    Round number;
    bool sampling;
    Sampling mode; /* if so */
    bool coarse;   /* memory is plentiful: of a region of small pages it arms only a few frames */
    bool traced;   /* it is a pass of the trace */
    bool empty;    /* there was nothing to do */
    bool trying;   /* memory is wanted, so it starts and follows trials */
    FrameCount untouched; /* as it began */
    RegionIndex next;
    RegionIndex left;
    bool starved;
    RegionIndex starved_at; /* where the next sweep starts, so that every region gets its turn */
} Sweep;

/* A round within a sweep that is slow. */
typedef struct {
    Round number;
    RegionIndex left;
} Lap;

/* A pass that samples nothing. */
typedef struct {
    RegionIndex left;
    uint64_t spent_ns;
    uint64_t due_ns; /* of the next */
} Glance;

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

/* The search for cold frames among the unjudged, while memory is wanted. */
typedef struct {
    FrameCount wanted;   /* frames that should be on trial; 0 while there is no search */
    FrameCount started;  /* armed for it in this sweep, and so not yet counted as on trial */
    bool is_awaited;     /* by an eviction */
    bool has_prospects;  /* that, or a good part of the VM is not judged yet */
    bool takes_dense;    /* the regions whose few judged frames are mostly cold have not sufficed */
    Allowance allowance; /* of the guest's time */
    uint64_t progress_ns; /* when an eviction last ceased to wait, or a frame went */
    uint64_t evictions;   /* the engine's count then */
    uint64_t reviewed_ns; /* for idle-after */
} Trials;

typedef struct {
    bool is_on;
    bool is_thrifty; /* many frames are known to be cold, so there is no hurry to find more */
    uint64_t stirred_ns;
    uint64_t noted_ns;
    EngineStats stats; /* as they were then */
} Ease;

typedef struct Splitter Splitter;

/* The engine's counters, as of the last census, and the rates that follow from them. */
typedef struct {
    uint64_t time_ns;
    uint64_t swap_ins_pool, swap_ins_disk, prefetched;
    uint64_t arrived_bytes;
    double swap_in_rate;
    double slow_swap_in_rate;
    double lasting_swap_in_rate;
    double growth_rate;
} Rates;

struct Tracker {
    Engine *engine;
    Sampler *sampler; /* NULL if none works. tracker_step() changes it, under census_lock */
    TrackerOptions options;
    _Atomic VmClass class;
    _Atomic bool reached_warm; /* a pick has run out of cold frames since the last step */
    _Atomic bool is_summoned;
    bool chooses_sampler;

    /* Never held across a system call that may block. */
    pthread_mutex_t lock;
    Policy *policy;
    EngineLayout *layout;
    RegionIndex catch_up_cursor;
    Round loses_warm_until; /* cold-after from when any but cold frames last went */
    TraceFeed *trace;
    Splitter *splitter; /* NULL unless huge pages can be split and judged */
    bool warned_of_growth;

    /* Only tracker_step() touches these. */
    Sweep sweep;
    Lap lap;
    Glance glance;
    Arena accounts;
    Allowance cpu;
    Allowance guest;
    Trials trials;
    Ease ease;
    uint64_t module_instance; /* when the sampler was chosen */
    uint64_t module_checked_ns;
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
    FrameCount promising; /* in warm huge pages that may be mostly cold inside */
    TrackerNeed need;
    uint64_t given_up_until_ns; /* trials have led nowhere */
};

/* For tracker_step(). Returns the rate at which the CPU allowance is being earned. */
double tracker_earn(Tracker *tracker, uint64_t now_ns, Demand demand, const EngineStats *stats);

typedef struct {
    bool answered;     /* the VM did */
    uint64_t frames;   /* that were read */
    uint64_t stall_ns; /* if the guest touches all that was armed; 0 unless it is paced */
} BatchOutcome;

/* batch.c, for tracker_step(): samples the sweep's next regions; and the pause after a burst. */
BatchOutcome batch_sample_next(Tracker *tracker, bool scanning);
uint64_t batch_pause_ns(const Tracker *tracker);

/* For tracker_step(): samples one region now. Returns how long the guest needs to catch up. */
uint64_t tracker_sample_region(Tracker *tracker, RegionIndex index);

/* For tracker_pick(): reads one region now. Returns false if that cannot be done. */
bool tracker_look_again(Tracker *tracker, RegionIndex index, RegionBits *touched);

/* For a lap: samples one region if the policy wants that, and arms nothing. */
void tracker_read_region(Tracker *tracker, RegionIndex index);

/* glance.c, for tracker_step() while memory is short. Returns when it has more to do. */
uint64_t glance_step(Tracker *tracker, uint64_t now_ns, double cpu_rate);

/* lap.c, for tracker_step(), in a pause of the sweep. Returns whether it has more to do now. */
bool lap_step(Tracker *tracker, Round number);

/* A guest has about one vCPU for each 4 GiB, and its allowances grow with those. */
static inline double tracker_guest_scale(const Tracker *tracker)
{
    return MAX((double)tracker->funded_bytes / (double)(4 * GIB), 1);
}

/* Ten minutes by default. To try a huge page again costs a split and a join, about 1 ms. */
static inline uint64_t verdict_life_ns(const PolicyOptions *options)
{
    return MIN(30 * options->cold_after_ns,
               options->idle_after_ns ? 3 * options->idle_after_ns : UINT64_MAX);
}

/* The clock by which its work is charged. */
uint64_t tracker_cpu_clock_ns(const Tracker *tracker);

/* For tracker_step(). Follows the host module's coming and going. */
void tracker_review_sampler(Tracker *tracker, uint64_t now_ns);

/* For tracker_step(). Returns whether the VM is at ease. */
bool ease_follow(Tracker *tracker, uint64_t now_ns, const EngineStats *stats);
/* Under census_lock. Whether tracker_step() should come before its time. */
bool ease_is_disturbed(const Tracker *tracker, uint64_t now_ns, const EngineStats *stats);

/* trials.c, for tracker_step(). The first returns the need, and the others need the lock. */
TrackerNeed trials_follow_need(Tracker *tracker, uint64_t now_ns, const EngineStats *stats);
/* Whether more frames should be put on trial. */
bool trials_are_short(const Tracker *tracker);
/* Whether the CPU is better spent on evicting what they have found, while the rest wait longer. */
bool trials_have_victims(const Tracker *tracker);
bool trials_want_sample(const Tracker *tracker, RegionIndex index);

/* splitter.c. All but the first two and the last need the lock, and take NULL. */
Splitter *splitter_new(GError **error);
void splitter_free(Splitter *splitter);
bool splitter_grow(Splitter *splitter, RegionIndex count, GError **error);
/* After a region has been sampled; after the policy has had an update of it. */
void splitter_note(Tracker *tracker, RegionIndex index);
void splitter_note_update(Tracker *tracker, RegionIndex index, const RegionUpdate *update);
FrameCount splitter_promising_frames(const Splitter *splitter);
bool splitter_is_ready_for_trace(const Splitter *splitter);
size_t splitter_size_bytes(const Splitter *splitter);
/* For tracker_step(). Splits or joins a few regions, and returns how long it can then wait. */
uint64_t splitter_step(Tracker *tracker, uint64_t now_ns, Demand demand, const TrackerNeed *need);

/* For tracker_step(). Returns whether it has more to do now. */
bool tracker_survey_zeros(Tracker *tracker, uint64_t now_ns, Demand demand,
                          const EngineStats *stats);

/* These need the lock. */
void tracker_follow_layout(Tracker *tracker);
/* Tells the policy, and the trace, what the engine knows of a region. */
void tracker_update_region(Tracker *tracker, RegionIndex index, RegionUpdate *update,
                           bool scanning);
void tracker_publish_counts(Tracker *tracker);
void tracker_note_warm_loss(Tracker *tracker);

/* These need the lock too, and do nothing without a trace. None blocks. */
void trace_feed_add_update(TraceFeed *feed, RegionIndex index, const RegionUpdate *update);
void trace_feed_add_touches(TraceFeed *feed, RegionIndex index, const RegionUpdate *update,
                            const RegionBits *touched);
void trace_feed_end_pass(TraceFeed *feed);
/* Sends what it can, and ends the trace if the recorder has left. Returns whether a pass is due. */
bool tracker_serve_trace(Tracker *tracker);
void trace_feed_free(TraceFeed *feed);
