/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Does the slow work for one VM, on two threads: one samples, evicts and restores; the other writes
 * the pool back and keeps the store in shape. A slow disk or a stuck QEMU thus holds up only the
 * VMs that depend on it. Nothing here blocks but mover_free().
 */
#pragma once

#include "engine/engine.h"
#include "notify/notifier.h"
#include "policy/arbiter.h"
#include "tracker/tracker.h"
#include "util/courtesy.h"

typedef struct Mover Mover;

typedef enum {
    JOB_NONE,
    JOB_RECLAIM,
    JOB_RELEASE, /* restores everything; after it, if it succeeds, nothing is evicted again */
} JobKind;

typedef struct {
    bool stalled;      /* its last attempts freed nothing */
    bool overdue;      /* one batch has been under way for a long time */
    bool pool_refuses; /* what an engine that picks its own victims last offered it */
    uint64_t busy_ns;  /* for how long the oldest batch has been under way */
    /* The current job, which stays here after its end until mover_collect_job(). */
    JobKind job;
    bool job_finished;
    int job_failure; /* 0 or -errno */
    uint64_t job_done_bytes;
    uint64_t job_total_bytes;
} MoverStatus;

/* It writes to the eventfd attention after each finished order, and to changed after each job. */
Mover *mover_new(Engine *engine, Tracker *tracker, Courtesy *courtesy, int attention, int changed);
/* Waits for the batch under way. */
void mover_free(Mover *mover);

/* Once this returns, the previous notifier is no longer used. May be NULL. */
void mover_set_notifier(Mover *mover, Notifier *notifier);
/* Replaces the last order. No order or job takes the VM below min_bytes. */
void mover_order(Mover *mover, const ArbiterOrder *order, uint64_t min_bytes);
/* For an engine that can reopen_holes, and has some to. */
void mover_reopen_holes(Mover *mover);
/* For an engine that can brake. A job that restores pages lifts the brake. */
void mover_brake(Mover *mover, Brake brake);

/* One job at a time. */
void mover_reclaim(Mover *mover, uint64_t size_bytes, uint64_t min_bytes, EvictTarget target);
void mover_release(Mover *mover);
/* The job then finishes with -ECANCELED. */
void mover_cancel_job(Mover *mover);
/* Makes room for the next job, once this one has finished. */
void mover_collect_job(Mover *mover);

void mover_status(Mover *mover, MoverStatus *status);
