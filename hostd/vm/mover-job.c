/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The operator's reclaim and release, which the evictor carries out a batch at a time. */
#include <errno.h>
#include <sys/eventfd.h>

#include "policy/region.h"
#include "util/size.h"
#include "vm/mover-internal.h"

#define RESTORE_SLICE (4 * FRAME_ALIGNMENT)

/*
 * Offers each frame once, a region at a time. The policy may rank one that has just come back below
 * one that has never left, and the job's count would then be reached with that one still there.
 * What stays is left to continue_reclaim().
 */
static void continue_sweep(Mover *mover, Job *job)
{
    g_autoptr(EngineLayout) layout = mover->engine->ops->layout(mover->engine);
    FrameRange range = {job->next_frame, REGION_FRAMES};
    FrameIndex frames[REGION_FRAMES];
    RegionBits resident;
    size_t count = 0;

    job->is_sweeping = range.first < layout->frame_count && mover->min_bytes == 0;
    if (!job->is_sweeping)
        return;
    job->next_frame += range.count;
    job->asked_bytes = 0;
    lane_begin_batch(mover, &mover->evictor);
    mover->engine->ops->read_bits(mover->engine, ENGINE_BITS_RESIDENT, range, resident.words);
    lane_end_batch(mover, &mover->evictor);
    FOR_EACH_BIT (offset, &resident)
        frames[count++] = range.first + offset;

    int went = mover_evict_frames(mover, frames, count, job->target);

    /* The few frames of a region may fail by chance. A failure that lasts shows in what follows. */
    job->is_sweeping = went >= 0;
    job->done_bytes += frames_to_bytes((uint64_t)MAX(went, 0));
    job->total_bytes = MAX(job->total_bytes, job->done_bytes);
}

static void continue_reclaim(Mover *mover, Job *job)
{
    /* A huge page may have been in the making when the job was given. */
    job->total_bytes = MAX(job->total_bytes, MIN(job->asked_bytes, mover_bytes_above_min(mover)));
    job->asked_bytes = 0;

    size_t offered;
    Warmth warmth = job->trial_bytes > 0 ? WARMTH_COLD : WARMTH_ANY;
    int went =
        mover_evict_batch(mover, job->total_bytes - job->done_bytes, warmth, job->target, &offered);

    if (went > 0) {
        job->done_bytes += frames_to_bytes((uint64_t)went);
        job->futile_bytes = 0;
    } else {
        job->futile_bytes += frames_to_bytes(offered);
    }
    job->failure = MIN(went, 0);
    job->finished = job->done_bytes >= job->total_bytes || (offered == 0 && warmth == WARMTH_ANY) ||
                    went < 0 ||
                    job->futile_bytes >= mover_bytes_above_min(mover) + mover->min_bytes;
}

static void continue_release(Mover *mover, Job *job)
{
    g_autoptr(EngineLayout) layout = mover->engine->ops->layout(mover->engine);
    FrameRange slice = {job->next_frame, MIN(RESTORE_SLICE, layout->frame_count - job->next_frame)};

    lane_begin_batch(mover, &mover->evictor);

    int result = mover->engine->ops->restore(mover->engine, slice);

    lane_end_batch(mover, &mover->evictor);
    if (job->failure == 0)
        job->failure = result;
    job->next_frame += slice.count;
    job->done_bytes = job->total_bytes;
    take_off(&job->done_bytes, mover_evicted_bytes(mover));
    job->finished = job->next_frame >= layout->frame_count;
    mover->released = job->finished && job->failure == 0;
}

bool mover_job_can_go_on(Mover *mover)
{
    Job *job = &mover->job;

    if (job->kind == JOB_NONE || job->finished)
        return false;
    if (job->awaits_samples)
        job->awaits_samples = !job->cancelled && !tracker_prepare(mover->tracker, clock_now_ns());
    if (job->awaits_samples || job->cancelled || !job->is_partial)
        return !job->awaits_samples;

    TrackerCensus tracked;

    tracker_census(mover->tracker, clock_now_ns(), &tracked);

    uint64_t cold_bytes = tracked.census.cold_bytes;
    uint64_t beyond_bytes = size_less(job->total_bytes - job->done_bytes, cold_bytes);

    job->trial_bytes = trial_would_help(&tracked.census, beyond_bytes) ? beyond_bytes : 0;
    return job->trial_bytes == 0 || cold_bytes > 0;
}

void mover_continue_job(Mover *mover)
{
    Job *job = &mover->job;

    if (job->cancelled) {
        job->failure = -ECANCELED;
        job->finished = true;
    } else if (job->is_sweeping) {
        continue_sweep(mover, job);
    } else if (job->kind == JOB_RECLAIM) {
        continue_reclaim(mover, job);
    } else {
        continue_release(mover, job);
    }
    if (job->finished)
        eventfd_write(mover->changed, 1);
}

void mover_reclaim(Mover *mover, uint64_t size_bytes, uint64_t min_bytes, EvictTarget target)
{
    LOCK_SCOPE(&mover->lock);
    mover->min_bytes = min_bytes;

    EngineStats stats;

    mover->engine->ops->stats(mover->engine, &stats);

    uint64_t most_bytes = size_less(stats.resident_bytes, min_bytes);

    mover->job = (Job){.kind = JOB_RECLAIM,
                       .total_bytes = MIN(size_bytes, most_bytes),
                       .asked_bytes = size_bytes,
                       .target = target};
    mover->was_reclaimed = true;
    mover->job.is_partial = size_bytes < most_bytes;
    mover->job.is_sweeping = size_bytes >= stats.ram_bytes && !mover->engine->ops->can.pick_victims;
    mover->job.awaits_samples =
        mover->job.is_partial && !tracker_prepare(mover->tracker, clock_now_ns());
    mover->sample_due_ns = 0;
    pthread_cond_signal(&mover->evictor.wake);
}

void mover_release(Mover *mover)
{
    LOCK_SCOPE(&mover->lock);
    mover->job = (Job){.kind = JOB_RELEASE, .total_bytes = mover_evicted_bytes(mover)};
    pthread_cond_signal(&mover->evictor.wake);
}

void mover_cancel_job(Mover *mover)
{
    LOCK_SCOPE(&mover->lock);
    mover->job.cancelled = true;
}

void mover_collect_job(Mover *mover)
{
    LOCK_SCOPE(&mover->lock);
    mover->job = (Job){0};
}
