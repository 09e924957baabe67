/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Learns how one VM uses its frames and names the coldest, by joining its engine, a sampler and a
 * frame policy. Any thread may call these, with one tracker_step() at a time.
 */
#pragma once

#include <glib.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "engine/engine.h"
#include "policy/census.h"
#include "policy/options.h"
#include "sample/sampler.h"
#include "util/option.h"

typedef struct Tracker Tracker;

typedef enum {
    SAMPLER_CHOICE_AUTO,
    SAMPLER_CHOICE_EPT,
    SAMPLER_CHOICE_REFAULT,
} SamplerChoice;

typedef struct {
    PolicyOptions policy;
    SamplerChoice sampler;
    double cpu_budget;        /* of one core, for each 16 GiB of guest RAM, and at least once */
    double urgent_cpu_budget; /* the same, while memory is short and no cold frame is known */
    double lc_slowdown;       /* of the guest's time, lost to sampling */
    double be_slowdown;
    double trial_cpu_budget;  /* as cpu_budget, while an eviction waits for a trial */
    double trial_slowdown;    /* of one vCPU for each 4 GiB of RAM, and at least once */
    uint64_t refault_cost_ns; /* the guest's time that one fault of the refault sampler takes */
    uint64_t range_cost_ns;   /* and that each of its ranges takes from each vCPU */
} TrackerOptions;

extern const OptionSpec tracker_option_table[];

typedef struct {
    Census census;
    /* As last sampled, however long ago, and with each huge page judged as a whole. */
    uint64_t last_cold_bytes;
    uint64_t last_warm_bytes;
    const char *sampler; /* static text: "ept", "refault" or "none" */
    const char *source;  /* static text, or NULL: where ept gets its bits */
    const char *policy;  /* static text */
    uint64_t metadata_bytes;
    uint64_t cpu_ns; /* spent in tracker_step() */
    uint64_t sampled_frames;
} TrackerCensus;

#define TRACKER_HEAT_UNKNOWN 0xff
#define TRACKER_HEAT_MAX     15

typedef struct {
    uint8_t heat;     /* 0 (coldest) to TRACKER_HEAT_MAX, or unknown if absent or not sampled */
    uint8_t swap_ins; /* 0 to 15, decaying */
} TrackerFrame;

/* Copies the options. The engine must outlive the tracker. */
Tracker *tracker_new(Engine *engine, VmClass class, const TrackerOptions *options, GError **error);
/* The same with a sampler of the caller's, which it takes. */
Tracker *tracker_new_with_sampler(Engine *engine, Sampler *sampler, VmClass class,
                                  const TrackerOptions *options, GError **error);
void tracker_free(Tracker *tracker);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Tracker, tracker_free)

/* The CPU budget that the trackers of a host share. It starts zeroed, and outlives them. */
typedef struct {
    _Atomic uint64_t ram_bytes;
    _Atomic uint64_t spare_ns; /* CPU time that trackers left unused, for the others to take */
} TrackerFund;

/* Before the first step. Otherwise a tracker has the budget of a host to itself. */
void tracker_join_fund(Tracker *tracker, TrackerFund *fund);

void tracker_set_class(Tracker *tracker, VmClass class);

/* As in ArbiterOrder. */
typedef struct {
    uint64_t trial_bytes;
    uint64_t scout_bytes;
    uint64_t spare_bytes;
    bool keeps_evicted; /* the operator wants evicted frames to stay out, although there is room */
} TrackerNeed;

/* It holds from the next step on. Never blocks. */
void tracker_set_need(Tracker *tracker, const TrackerNeed *need);

/*
 * Does a few milliseconds of sampling, or splits or joins huge pages, and returns when to call
 * again, on the clock of now_ns: at most a second later. An earlier call, as when the demand rises,
 * is harmless. Blocks.
 */
uint64_t tracker_step(Tracker *tracker, uint64_t now_ns, Demand demand);

/*
 * Asks for samples although memory may be plentiful, and returns whether they are recent enough to
 * tell hot from cold. Asked again and again, it says yes within a few seconds. Never blocks.
 */
bool tracker_prepare(Tracker *tracker, uint64_t now_ns);

/* Never blocks. The rates stay fresh however rarely tracker_step() runs. */
void tracker_census(Tracker *tracker, uint64_t now_ns, TrackerCensus *census);

/*
 * Fills frames, in ascending order, with up to max (at most ENGINE_BATCH_FRAMES) of the coldest
 * resident frames. Fewer than max does not mean that there are no more; 0 does. Follow each pick
 * with tracker_evicted(). Only on the thread that calls tracker_step().
 */
size_t tracker_pick(Tracker *tracker, Warmth warmth, FrameIndex *frames, size_t max);

/*
 * Reports the frames of a pick, whether they went or not. Those still resident are held back for
 * some seconds. WARMTH_ANY offers them again once there is nothing else, so a caller that evicts
 * everything stops when it has been offered as many frames as are resident and none went.
 */
void tracker_evicted(Tracker *tracker, const FrameIndex *frames, size_t count);

/*
 * Fills frames, which has room for ENGINE_BATCH_FRAMES, with unused frames of one region that
 * mostly holds zeros; 0 means that none is known. Not while tracker_step() runs. Blocks.
 */
size_t tracker_pick_zeros(Tracker *tracker, FrameIndex *frames);
/* Reports the frames of such a pick. Those that stayed are judged as before. */
void tracker_evicted_zeros(Tracker *tracker, const FrameIndex *frames, size_t count);

/* Fills frames[0] to frames[range.count - 1]. Any range will do. */
void tracker_read_frames(Tracker *tracker, FrameRange range, TrackerFrame *frames);

/*
 * Serves a trace, as policy/trace-format.h describes, on a duplicate of this SOCK_SEQPACKET socket.
 * The trace ends when the peer closes it. One at a time.
 */
bool tracker_trace_start(Tracker *tracker, int fd, GError **error);

/* Returns true once after a trace or tracker_prepare() has begun: the next step is due now. */
bool tracker_take_summons(Tracker *tracker);
