/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the mover's two threads share. */
#pragma once

#include "util/lock.h"
#include "vm/mover.h"

#define STALL_NS (500 * NS_PER_MS)

typedef struct {
    GThread *thread;
    pthread_cond_t wake;
    uint64_t busy_since_ns; /* 0 between batches */
    uint64_t stalled_until_ns;
    /* The thread's own: when it last took stock, and its CPU time then. */
    uint64_t weighed_ns, weighed_cpu_ns;
} Lane;

typedef struct {
    JobKind kind;
    bool finished;
    bool cancelled;
    int failure;
    uint64_t done_bytes;
    uint64_t total_bytes;
    uint64_t asked_bytes; /* reclaim: until its first batch */
    EvictTarget target;   /* reclaim */
    bool is_partial;      /* reclaim: so it matters which frames go */
    bool is_sweeping;     /* reclaim: of everything, and some frames have yet to be offered */
    bool awaits_samples;
    uint64_t trial_bytes;  /* reclaim: what waits for a trial */
    uint64_t futile_bytes; /* reclaim: offered since anything last went */
    FrameIndex next_frame; /* release, and a sweep */
} Job;

/* The threads hold the lock except while they wait or call the engine or the tracker. */
struct Mover {
    Engine *engine;
    Tracker *tracker;
    Courtesy *courtesy;
    int attention;
    int changed;

    pthread_mutex_t lock;
    Lane evictor;
    Lane keeper;
    bool stopping;
    bool released;
    bool has_filled_holes;
    Brake brake;
    uint64_t braked_ns;
    bool brake_is_due;  /* the engine has yet to hear of that */
    bool was_reclaimed; /* by the operator, and memory has not been short since */
    Notifier *notifier;
    ArbiterOrder order; /* what is left of it */
    uint64_t min_bytes;
    uint64_t sample_due_ns;
    uint64_t maintain_due_ns;
    uint64_t rest_ns; /* the keeper's last, if it had nothing to do */
    unsigned fruitless_batches;
    uint64_t futile_bytes; /* offered since anything last went */
    uint64_t refusing_until_ns;
    Job job;
};

static inline void take_off(uint64_t *left_bytes, uint64_t done_bytes)
{
    *left_bytes -= MIN(*left_bytes, done_bytes);
}

/* A batch runs without the lock: the first drops it, and the second takes it again. */
void lane_begin_batch(Mover *mover, Lane *lane);
void lane_end_batch(Mover *mover, Lane *lane);

/* These six need the lock. */
uint64_t mover_bytes_above_min(const Mover *mover);
uint64_t mover_evicted_bytes(const Mover *mover);
/* These return how many frames went, or -errno. The second has the policy choose them. */
int mover_evict_frames(Mover *mover, const FrameIndex *frames, size_t count, EvictTarget target);
int mover_evict_batch(Mover *mover, uint64_t size_bytes, Warmth warmth, EvictTarget target,
                      size_t *offered);

bool mover_job_can_go_on(Mover *mover);
void mover_continue_job(Mover *mover);

void *mover_run_keeper(void *data);
/* Under the lock: there may be upkeep to do soon. */
void mover_rouse_keeper(Mover *mover);
