/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <errno.h>
#include <sys/eventfd.h>

#include "util/lock.h"
#include "util/size.h"
#include "vm/mover-internal.h"

/* Smaller batches cost more in system calls than they save in memory. */
#define SMALLEST_BATCH    32U
#define FRUITLESS_BATCHES 8U
/* A pool that turns so much down in a row will take little of the rest. */
#define FUTILE_BYTES (64 * MIB)
#define OVERDUE_NS   (2 * NS_PER_SECOND)
#define REFUSAL_NS   (10 * NS_PER_SECOND)
/* A thread that has used this much CPU time within HEAVY_WINDOW_NS could be felt by a guest. */
#define HEAVY_NS        (10 * NS_PER_MS)
#define HEAVY_WINDOW_NS (200 * NS_PER_MS)

/* The host's swap is as slow for an LC VM that would stand in, so there it pays to wait. */
#define SWAP_OVERDUE_NS (30 * NS_PER_SECOND)

void lane_end_batch(Mover *mover, Lane *lane)
{
    pthread_mutex_lock(&mover->lock);
    lane->busy_since_ns = 0;
}

/* Light work is spared the look at where LC guests run. Without the lock. */
static void lane_step_aside_if_heavy(const Mover *mover, Lane *lane)
{
    uint64_t now_ns = clock_now_ns();

    if (now_ns < lane->weighed_ns + HEAVY_NS)
        return;

    uint64_t cpu_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
    bool is_heavy = cpu_ns >= lane->weighed_cpu_ns + HEAVY_NS;

    if (is_heavy)
        courtesy_step_aside(mover->courtesy);
    if (is_heavy || now_ns >= lane->weighed_ns + HEAVY_WINDOW_NS) {
        lane->weighed_ns = now_ns;
        lane->weighed_cpu_ns = cpu_ns;
    }
}

void lane_begin_batch(Mover *mover, Lane *lane)
{
    lane->busy_since_ns = clock_now_ns();
    pthread_mutex_unlock(&mover->lock);
    lane_step_aside_if_heavy(mover, lane);
}

uint64_t mover_bytes_above_min(const Mover *mover)
{
    EngineStats stats;

    mover->engine->ops->stats(mover->engine, &stats);
    take_off(&stats.resident_bytes, mover->min_bytes);
    return stats.resident_bytes;
}

uint64_t mover_evicted_bytes(const Mover *mover)
{
    EngineStats stats;

    mover->engine->ops->stats(mover->engine, &stats);
    return stats.compressed_bytes + stats.disk_bytes;
}

static int reclaim_batch(Mover *mover, size_t count, EvictTarget target)
{
    lane_begin_batch(mover, &mover->evictor);

    int result = mover->engine->ops->reclaim(mover->engine, count, target);

    lane_end_batch(mover, &mover->evictor);
    return result;
}

int mover_evict_frames(Mover *mover, const FrameIndex *frames, size_t count, EvictTarget target)
{
    if (count == 0)
        return 0;
    if (mover->notifier)
        notifier_expect(mover->notifier, frames, count);
    lane_begin_batch(mover, &mover->evictor);

    int result = mover->engine->ops->evict(mover->engine, frames, count, target);

    (target == EVICT_ZEROS ? tracker_evicted_zeros : tracker_evicted)(mover->tracker, frames,
                                                                      count);
    lane_end_batch(mover, &mover->evictor);
    if (target == EVICT_TO_POOL || target == EVICT_TO_POOL_OR_DISK)
        mover_rouse_keeper(mover);
    if (mover->notifier)
        notifier_poke(mover->notifier, (FrameRange){frames[0], frames[count - 1] - frames[0] + 1});
    return result;
}

int mover_evict_batch(Mover *mover, uint64_t size_bytes, Warmth warmth, EvictTarget target,
                      size_t *offered)
{
    FrameIndex frames[ENGINE_BATCH_FRAMES];
    uint64_t wanted = (size_bytes + frame_size_bytes() - 1) / frame_size_bytes();
    size_t count =
        MIN(MIN(wanted, ENGINE_BATCH_FRAMES), mover_bytes_above_min(mover) / frame_size_bytes());

    /* A tracker that is at ease has to hear of this. */
    if (count == ENGINE_BATCH_FRAMES)
        mover->sample_due_ns = MIN(mover->sample_due_ns, clock_now_ns() + HEAVY_WINDOW_NS);
    if (mover->engine->ops->can.pick_victims) {
        *offered = count;
        return count > 0 ? reclaim_batch(mover, count, target) : 0;
    }
    lane_begin_batch(mover, &mover->evictor);
    *offered = count = count > 0 ? tracker_pick(mover->tracker, warmth, frames, count) : 0;
    lane_end_batch(mover, &mover->evictor);
    return mover_evict_frames(mover, frames, count, target);
}

/* A region at a time, even if the order is for less: those pages cost nothing to keep out. */
static void evict_zeros(Mover *mover)
{
    FrameIndex frames[ENGINE_BATCH_FRAMES];

    lane_begin_batch(mover, &mover->evictor);

    size_t count = tracker_pick_zeros(mover->tracker, frames);

    lane_end_batch(mover, &mover->evictor);
    count = MIN(count, mover_bytes_above_min(mover) / frame_size_bytes());

    int went = mover_evict_frames(mover, frames, count, EVICT_ZEROS);

    take_off(&mover->order.zero_bytes,
             count > 0 ? frames_to_bytes((uint64_t)MAX(went, 0)) : UINT64_MAX);
    if (mover->order.zero_bytes == 0)
        eventfd_write(mover->attention, 1);
}

static void reopen_holes(Mover *mover)
{
    mover->has_filled_holes = false;
    lane_begin_batch(mover, &mover->evictor);
    mover->engine->ops->reopen_holes(mover->engine);
    lane_end_batch(mover, &mover->evictor);
}

/* Whether others should stand in for this VM, after a batch of which nothing went. */
static bool is_stalled(Mover *mover, size_t offered, EvictTarget target)
{
    bool picks_victims = mover->engine->ops->can.pick_victims;

    mover->futile_bytes += frames_to_bytes(offered);
    /* Pages that the pool turns down are no stall while there is a disk: the order will change. */
    if (offered > 0 && target == EVICT_TO_POOL && !picks_victims)
        return mover->order.no_disk &&
               mover->futile_bytes >= MIN(mover_bytes_above_min(mover), FUTILE_BYTES);
    if (++mover->fruitless_batches < FRUITLESS_BATCHES)
        return false;
    mover->fruitless_batches = 0;
    if (target != EVICT_TO_POOL || !picks_victims || clock_now_ns() < mover->refusing_until_ns)
        return true;
    /* No census shows them for this engine, so the status does. */
    mover->refusing_until_ns = clock_now_ns() + REFUSAL_NS;
    mover->order.evict_bytes = 0;
    return false;
}

static void follow_order(Mover *mover)
{
    static const EvictTarget targets[] = {
        [DESTINATION_POOL] = EVICT_TO_POOL,
        [DESTINATION_POOL_OR_DISK] = EVICT_TO_POOL_OR_DISK,
        [DESTINATION_DISK] = EVICT_TO_DISK,
    };
    ArbiterOrder *order = &mover->order;
    EvictTarget target = targets[order->destination];
    size_t offered;
    int went = mover_evict_batch(mover, MAX(order->evict_bytes, frames_to_bytes(SMALLEST_BATCH)),
                                 order->warmth, target, &offered);

    if (went > 0) {
        mover->fruitless_batches = 0;
        mover->futile_bytes = 0;
        take_off(&order->evict_bytes, frames_to_bytes((uint64_t)went));
    } else if (went < 0 || is_stalled(mover, offered, target)) {
        mover->evictor.stalled_until_ns = clock_now_ns() + STALL_NS;
    }
    /* The census has moved on since the order; the next one will know. */
    if (offered == 0 || went < 0)
        order->evict_bytes = 0;
    else if (order->evict_bytes == 0)
        eventfd_write(mover->attention, 1);
}

static void sample(Mover *mover)
{
    const ArbiterOrder *order = &mover->order;
    const Job *job = &mover->job;
    bool is_reclaiming = job->kind == JOB_RECLAIM && !job->finished;
    Demand demand = is_reclaiming && job->is_partial ? DEMAND_SHORT : order->demand;

    tracker_set_need(mover->tracker,
                     &(TrackerNeed){order->trial_bytes + (is_reclaiming ? job->trial_bytes : 0),
                                    order->scout_bytes,
                                    job->kind == JOB_NONE ? order->spare_bytes : 0,
                                    mover->was_reclaimed});
    /* mover_order() sets this to 0 if the demand changes meanwhile. */
    mover->sample_due_ns = UINT64_MAX;
    pthread_mutex_unlock(&mover->lock);
    lane_step_aside_if_heavy(mover, &mover->evictor);

    uint64_t due_ns = tracker_step(mover->tracker, clock_now_ns(), demand);

    pthread_mutex_lock(&mover->lock);
    mover->sample_due_ns = MIN(mover->sample_due_ns, due_ns);
}

static void *run_evictor(void *data)
{
    Mover *mover = data;
    Lane *lane = &mover->evictor;

    LOCK_SCOPE(&mover->lock);
    while (!mover->stopping && !mover->released) {
        if (clock_now_ns() >= mover->sample_due_ns)
            sample(mover);
        if (mover->has_filled_holes)
            reopen_holes(mover);
        else if (mover_job_can_go_on(mover))
            mover_continue_job(mover);
        else if (mover->order.zero_bytes > 0)
            evict_zeros(mover);
        else if (mover->order.evict_bytes > 0 && clock_now_ns() >= lane->stalled_until_ns)
            follow_order(mover);
        else if (!mover->stopping)
            cond_wait_until(&lane->wake, &mover->lock, mover->sample_due_ns);
    }
    return NULL;
}

Mover *mover_new(Engine *engine, Tracker *tracker, Courtesy *courtesy, int attention, int changed)
{
    Mover *mover = g_new0(Mover, 1);

    mover->engine = engine;
    mover->tracker = tracker;
    mover->courtesy = courtesy;
    mover->attention = attention;
    mover->changed = changed;
    /* An earlier daemon may have evicted them at the operator's word. */
    mover->was_reclaimed = mover_evicted_bytes(mover) > 0;
    lock_init(&mover->lock);
    pthread_cond_init(&mover->evictor.wake, NULL);
    pthread_cond_init(&mover->keeper.wake, NULL);
    mover->evictor.thread = g_thread_new("evictor", run_evictor, mover);
    mover->keeper.thread = g_thread_new("keeper", mover_run_keeper, mover);
    return mover;
}

static void stop_lane(Lane *lane)
{
    pthread_cond_signal(&lane->wake);
    g_thread_join(lane->thread);
    pthread_cond_destroy(&lane->wake);
}

void mover_free(Mover *mover)
{
    pthread_mutex_lock(&mover->lock);
    mover->stopping = true;
    pthread_mutex_unlock(&mover->lock);
    stop_lane(&mover->evictor);
    stop_lane(&mover->keeper);
    pthread_mutex_destroy(&mover->lock);
    g_free(mover);
}

void mover_set_notifier(Mover *mover, Notifier *notifier)
{
    LOCK_SCOPE(&mover->lock);
    mover->notifier = notifier;
}

void mover_order(Mover *mover, const ArbiterOrder *order, uint64_t min_bytes)
{
    LOCK_SCOPE(&mover->lock);
    if (tracker_take_summons(mover->tracker) || order->demand > mover->order.demand ||
        (order->trial_bytes > 0 && mover->order.trial_bytes == 0))
        mover->sample_due_ns = 0;
    mover->was_reclaimed &= order->demand != DEMAND_SHORT;
    mover->order = *order;
    mover->min_bytes = min_bytes;
    if (order->zero_bytes + order->evict_bytes > 0 || mover->sample_due_ns == 0)
        pthread_cond_signal(&mover->evictor.wake);
    if (order->write_back_bytes > 0)
        pthread_cond_signal(&mover->keeper.wake);
}

void mover_reopen_holes(Mover *mover)
{
    LOCK_SCOPE(&mover->lock);
    mover->has_filled_holes = true;
    pthread_cond_signal(&mover->evictor.wake);
}

static uint64_t busy_ns(const Lane *lane, uint64_t now_ns)
{
    return lane->busy_since_ns != 0 && now_ns > lane->busy_since_ns ? now_ns - lane->busy_since_ns
                                                                    : 0;
}

void mover_status(Mover *mover, MoverStatus *status)
{
    uint64_t now_ns = clock_now_ns();

    LOCK_SCOPE(&mover->lock);

    uint64_t longest_ns = MAX(busy_ns(&mover->evictor, now_ns), busy_ns(&mover->keeper, now_ns));

    *status = (MoverStatus){
        .stalled = now_ns<mover->evictor.stalled_until_ns, .overdue = longest_ns>(
            mover->engine->ops->can.use_own_disk ? SWAP_OVERDUE_NS : OVERDUE_NS),
        .pool_refuses = now_ns < mover->refusing_until_ns,
        .busy_ns = longest_ns,
        .job = mover->job.kind,
        .job_finished = mover->job.finished,
        .job_failure = mover->job.failure,
        .job_done_bytes = mover->job.done_bytes,
        .job_total_bytes = mover->job.total_bytes,
    };
}
