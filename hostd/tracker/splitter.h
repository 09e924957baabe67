/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What splitter.c, waves.c and joiner.c know of each region's page size. */
#pragma once

#include "tracker/internal.h"

/* A share of a region's frames. */
#define ALL 255U

typedef enum {
    VERDICT_NONE,
    VERDICT_DUE, /* to be split */
    VERDICT_AWAITED,
    VERDICT_DENSE, /* to be joined */
    VERDICT_GIVEN,
} Verdict;

typedef struct {
    Round since;   /* its split, or the last try to join it */
    uint8_t spare; /* the share that is not in use, if is_known */
    uint8_t promise;
    uint8_t verdict;
    uint16_t present; /* frames, resident or evicted; plus 1, so that 0 is unknown */
    bool is_huge : 1;
    bool is_whole : 1;     /* resident */
    bool is_filling : 1;   /* it has had a first touch since its last discard */
    bool was_tried : 1;    /* to be joined, in vain, and is as it was then */
    bool has_resisted : 1; /* its last split, which failed or was undone by the host */
    bool is_known : 1;
    bool is_warm : 1; /* a huge page that is in use */
    bool is_hot : 1;  /* and touched in most rounds, as it was when it was split */
    bool is_hopeless : 1;
    bool is_counted : 1; /* as promising */
    bool is_put_off : 1; /* dense, and to be joined once the VM has stopped losing warm frames */
} HugeRegion;

struct Splitter {
    Arena regions;
    RegionIndex count;
    RegionIndex promising;
    RegionIndex pending; /* due or dense */
    RegionIndex cursor;
    uint8_t best_promise;
    Round surveyed;
    FrameCount cold;          /* then */
    RegionIndex trace_cursor; /* the regions before it are split for the trace that is on */
    RegionIndex join_cursor;
    bool may_have_joins; /* a region has changed since the last search for them began */
    bool has_put_off;
    uint64_t next_split_ns;
    uint64_t retry_ns; /* of the joins that have failed */
    uint64_t calm_ns;  /* when memory will not have been short for a while */
    uint64_t next_join_ns;
};

static inline HugeRegion *region_at(const Splitter *splitter, RegionIndex index)
{
    return (HugeRegion *)splitter->regions.base + index;
}

static inline void recount(Splitter *splitter, HugeRegion *region)
{
    bool promising = region->is_warm && (region->verdict == VERDICT_DUE ||
                                         (region->verdict == VERDICT_NONE && !region->is_hopeless));

    splitter->promising += (RegionIndex)promising - region->is_counted;
    region->is_counted = promising;
}

static inline void set_verdict(Splitter *splitter, HugeRegion *region, Verdict verdict)
{
    splitter->pending -= region->verdict == VERDICT_DUE || region->verdict == VERDICT_DENSE;
    splitter->pending += verdict == VERDICT_DUE || verdict == VERDICT_DENSE;
    region->verdict = (uint8_t)verdict;
    recount(splitter, region);
}

static inline unsigned count_frames(const Tracker *tracker, EngineBits which, RegionIndex index)
{
    RegionBits bits;

    tracker->engine->ops->read_bits(tracker->engine, which, region_frames(index), bits.words);
    return region_bits_count(&bits);
}

/* Needs the lock. Marks the next wave as due, if one is wanted. */
void waves_plan(Tracker *tracker);
/* For tracker_step(), without the lock. The second returns how long it can then wait. */
void splitter_resize(Tracker *tracker, RegionIndex index, bool huge, Verdict verdict);
uint64_t joiner_step(Tracker *tracker, uint64_t now_ns, const TrackerNeed *need);
