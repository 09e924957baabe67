/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Runs the daemon's tracker over a recorded trace, in a simulated VM of any capacity. */
#pragma once

#include "policy/trace-format.h"
#include "tracker/tracker.h"

typedef enum {
    EVENT_TOUCH,
    EVENT_ARRIVAL, /* it exists, though the guest has not touched it */
    EVENT_DISCARD,
} EventKind;

typedef struct {
    uint32_t frame : 30;
    uint32_t kind : 2;
} Event;

typedef struct {
    uint64_t time_ns; /* since the first */
    uint32_t end;     /* of its events */
} Pass;

/*
 * A trace, unpacked. Regions that never held a frame are left out of the numbering. A trace does
 * not say in which order the frames of one pass were touched, so they are shuffled, always alike.
 */
typedef struct {
    TraceHeader header;
    GArray *events; /* Event */
    GArray *passes; /* Pass */
    FrameCount frame_count;
    FrameCount touched_frames;
    FrameCount present_frames; /* the most at one time */
    uint64_t recorded_swap_ins;
    bool cut_short; /* it has no end record */
} Recording;

/* Fails rather than take more than memory_bytes to unpack and replay it. */
Recording *recording_parse(GBytes *bytes, uint64_t memory_bytes, GError **error);
void recording_free(Recording *recording);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Recording, recording_free)

typedef struct {
    TrackerOptions tracker;
    VmClass class;
    FrameCount capacity;     /* at least 1 */
    unsigned warm_up_passes; /* swap-ins in these are not counted */
} ReplaySetup;

typedef struct {
    uint64_t swap_ins;
    uint64_t guest_cost_ns; /* of sampling, by the sampler's allowance for a touch */
    uint64_t cpu_ns;        /* of sampling, by a model */
} ReplayResult;

bool replay_run(const Recording *recording, const ReplaySetup *setup, ReplayResult *result,
                GError **error);

/* The swap-ins of Belady's policy, which evicts the frame whose next touch is furthest off. */
uint64_t replay_optimum(const Recording *recording, FrameCount capacity, unsigned warm_up_passes);
