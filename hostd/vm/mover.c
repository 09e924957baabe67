/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "vm/mover.h"

#include <errno.h>
#include <sys/eventfd.h>

#include "util/lock.h"

/* Smaller batches cost more in system calls than they save in memory. */
#define SMALLEST_BATCH    32U
#define FRUITLESS_BATCHES 8U
/* A pool that turns so much down in a row will take little of the rest. */
#define FUTILE_BYTES     (64 * MIB)
#define STALL_NS         (500 * NS_PER_MS)
#define OVERDUE_NS       (2 * NS_PER_SECOND)
#define REFUSAL_NS       (10 * NS_PER_SECOND)
#define MAINTAIN_NS      NS_PER_SECOND
#define WRITE_BACK_SLICE (2 * MIB)
#define RESTORE_SLICE    (4 * FRAME_ALIGNMENT)

/* The host's swap is as slow for an LC VM that would stand in, so there it pays to wait. */
#define SWAP_OVERDUE_NS (30 * NS_PER_SECOND)

typedef struct {
    GThread *thread;
    pthread_cond_t wake;
    uint64_t busy_since_ns; /* 0 between batches */
    uint64_t stalled_until_ns;
} Lane;

typedef struct {
    JobKind kind;
    bool finished;
    bool cancelled;
    int failure;
    uint64_t done_bytes;
    uint64_t total_bytes;
    EvictTarget target;    /* reclaim */
    bool awaits_samples;   /* reclaim: of a part, so it matters which frames go */
    uint64_t futile_bytes; /* reclaim: offered since anything last went */
    FrameIndex next_frame; /* release */
} Job;

/* The threads hold the lock except while they wait or call the engine or the tracker. */
struct Mover {
    Engine *engine;
    Tracker *tracker;
    int attention;
    int changed;

    pthread_mutex_t lock;
    Lane evictor;
    Lane keeper;
    bool stopping;
    bool released;
    bool has_filled_holes;
    Notifier *notifier;
    ArbiterOrder order; /* what is left of it */
    uint64_t min_bytes;
    uint64_t sample_due_ns;
    unsigned fruitless_batches;
    uint64_t futile_bytes; /* offered since anything last went */
    uint64_t refusing_until_ns;
    Job job;
};

static void begin_batch(Mover *mover, Lane *lane)
{
    lane->busy_since_ns = clock_now_ns();
    pthread_mutex_unlock(&mover->lock);
}

static void end_batch(Mover *mover, Lane *lane)
{
    pthread_mutex_lock(&mover->lock);
    lane->busy_since_ns = 0;
}

static void take_off(uint64_t *left_bytes, uint64_t done_bytes)
{
    *left_bytes -= MIN(*left_bytes, done_bytes);
}

static uint64_t bytes_above_min(const Mover *mover)
{
    EngineStats stats;

    mover->engine->ops->stats(mover->engine, &stats);
    take_off(&stats.resident_bytes, mover->min_bytes);
    return stats.resident_bytes;
}

static uint64_t evicted_bytes(const Mover *mover)
{
    EngineStats stats;

    mover->engine->ops->stats(mover->engine, &stats);
    return stats.compressed_bytes + stats.disk_bytes;
}

static int reclaim_batch(Mover *mover, size_t count, EvictTarget target)
{
    begin_batch(mover, &mover->evictor);

    int result = mover->engine->ops->reclaim(mover->engine, count, target);

    end_batch(mover, &mover->evictor);
    return result;
}

static int evict_frames(Mover *mover, const FrameIndex *frames, size_t count, EvictTarget target)
{
    if (count == 0)
        return 0;
    if (mover->notifier)
        notifier_expect(mover->notifier, frames, count);
    begin_batch(mover, &mover->evictor);

    int result = mover->engine->ops->evict(mover->engine, frames, count, target);

    (target == EVICT_ZEROS ? tracker_evicted_zeros : tracker_evicted)(mover->tracker, frames,
                                                                      count);
    end_batch(mover, &mover->evictor);
    if (mover->notifier)
        notifier_poke(mover->notifier, (FrameRange){frames[0], frames[count - 1] - frames[0] + 1});
    return result;
}

/* Returns how many frames went, or -errno. */
static int evict_batch(Mover *mover, uint64_t size_bytes, Warmth warmth, EvictTarget target,
                       size_t *offered)
{
    FrameIndex frames[ENGINE_BATCH_FRAMES];
    uint64_t wanted = (size_bytes + frame_size_bytes() - 1) / frame_size_bytes();
    size_t count =
        MIN(MIN(wanted, ENGINE_BATCH_FRAMES), bytes_above_min(mover) / frame_size_bytes());

    if (mover->engine->ops->can.pick_victims) {
        *offered = count;
        return count > 0 ? reclaim_batch(mover, count, target) : 0;
    }
    begin_batch(mover, &mover->evictor);
    *offered = count = count > 0 ? tracker_pick(mover->tracker, warmth, frames, count) : 0;
    end_batch(mover, &mover->evictor);
    return evict_frames(mover, frames, count, target);
}

/* A region at a time, even if the order is for less: those pages cost nothing to keep out. */
static void evict_zeros(Mover *mover)
{
    FrameIndex frames[ENGINE_BATCH_FRAMES];

    begin_batch(mover, &mover->evictor);

    size_t count = tracker_pick_zeros(mover->tracker, frames);

    end_batch(mover, &mover->evictor);
    count = MIN(count, bytes_above_min(mover) / frame_size_bytes());

    int went = evict_frames(mover, frames, count, EVICT_ZEROS);

    take_off(&mover->order.zero_bytes,
             count > 0 ? frames_to_bytes((uint64_t)MAX(went, 0)) : UINT64_MAX);
    if (mover->order.zero_bytes == 0)
        eventfd_write(mover->attention, 1);
}

static void reopen_holes(Mover *mover)
{
    mover->has_filled_holes = false;
    begin_batch(mover, &mover->evictor);
    mover->engine->ops->reopen_holes(mover->engine);
    end_batch(mover, &mover->evictor);
}

/* Whether others should stand in for this VM, after a batch of which nothing went. */
static bool is_stalled(Mover *mover, size_t offered, EvictTarget target)
{
    bool picks_victims = mover->engine->ops->can.pick_victims;

    mover->futile_bytes += frames_to_bytes(offered);
    /* Pages that the pool turns down are no stall while there is a disk: the order will change. */
    if (offered > 0 && target == EVICT_TO_POOL && !picks_victims)
        return mover->order.no_disk &&
               mover->futile_bytes >= MIN(bytes_above_min(mover), FUTILE_BYTES);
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
    int went = evict_batch(mover, MAX(order->evict_bytes, frames_to_bytes(SMALLEST_BATCH)),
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

static void continue_reclaim(Mover *mover, Job *job)
{
    size_t offered;
    int went =
        evict_batch(mover, job->total_bytes - job->done_bytes, WARMTH_ANY, job->target, &offered);

    if (went > 0) {
        job->done_bytes += frames_to_bytes((uint64_t)went);
        job->futile_bytes = 0;
    } else {
        job->futile_bytes += frames_to_bytes(offered);
    }
    job->failure = MIN(went, 0);
    job->finished = job->done_bytes >= job->total_bytes || offered == 0 || went < 0 ||
                    job->futile_bytes >= bytes_above_min(mover) + mover->min_bytes;
}

static void continue_release(Mover *mover, Job *job)
{
    g_autoptr(EngineLayout) layout = mover->engine->ops->layout(mover->engine);
    FrameRange slice = {job->next_frame, MIN(RESTORE_SLICE, layout->frame_count - job->next_frame)};

    begin_batch(mover, &mover->evictor);

    int result = mover->engine->ops->restore(mover->engine, slice);

    end_batch(mover, &mover->evictor);
    if (job->failure == 0)
        job->failure = result;
    job->next_frame += slice.count;
    job->done_bytes = job->total_bytes;
    take_off(&job->done_bytes, evicted_bytes(mover));
    job->finished = job->next_frame >= layout->frame_count;
    mover->released = job->finished && job->failure == 0;
}

static bool job_can_go_on(Mover *mover)
{
    Job *job = &mover->job;

    if (job->kind == JOB_NONE || job->finished)
        return false;
    if (job->awaits_samples)
        job->awaits_samples = !job->cancelled && !tracker_prepare(mover->tracker, clock_now_ns());
    return !job->awaits_samples;
}

static void continue_job(Mover *mover)
{
    Job *job = &mover->job;

    if (job->cancelled) {
        job->failure = -ECANCELED;
        job->finished = true;
    } else if (job->kind == JOB_RECLAIM) {
        continue_reclaim(mover, job);
    } else {
        continue_release(mover, job);
    }
    if (job->finished)
        eventfd_write(mover->changed, 1);
}

static void sample(Mover *mover)
{
    Demand demand = mover->order.demand;

    /* mover_order() sets this to 0 if the demand changes meanwhile. */
    mover->sample_due_ns = UINT64_MAX;
    pthread_mutex_unlock(&mover->lock);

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
        else if (job_can_go_on(mover))
            continue_job(mover);
        else if (mover->order.zero_bytes > 0)
            evict_zeros(mover);
        else if (mover->order.evict_bytes > 0 && clock_now_ns() >= lane->stalled_until_ns)
            follow_order(mover);
        else if (!mover->stopping)
            cond_wait_until(&lane->wake, &mover->lock, mover->sample_due_ns);
    }
    return NULL;
}

static void write_back(Mover *mover)
{
    uint64_t size_bytes = MIN(mover->order.write_back_bytes, WRITE_BACK_SLICE);

    begin_batch(mover, &mover->keeper);

    int64_t freed = mover->engine->ops->write_back(mover->engine, size_bytes);

    end_batch(mover, &mover->keeper);
    if (freed < 0)
        mover->keeper.stalled_until_ns = clock_now_ns() + STALL_NS;
    take_off(&mover->order.write_back_bytes, freed > 0 ? (uint64_t)freed : UINT64_MAX);
    if (freed > 0 && mover->order.write_back_bytes == 0)
        eventfd_write(mover->attention, 1);
}

static void *run_keeper(void *data)
{
    Mover *mover = data;
    Lane *lane = &mover->keeper;
    uint64_t maintain_due_ns = 0;

    LOCK_SCOPE(&mover->lock);
    while (!mover->stopping) {
        if (clock_now_ns() >= maintain_due_ns) {
            pthread_mutex_unlock(&mover->lock);

            bool more = mover->engine->ops->maintain(mover->engine);

            pthread_mutex_lock(&mover->lock);
            maintain_due_ns = clock_now_ns() + (more ? NS_PER_MS : MAINTAIN_NS);
        }
        if (mover->order.write_back_bytes > 0 && clock_now_ns() >= lane->stalled_until_ns)
            write_back(mover);
        else if (!mover->stopping)
            cond_wait_until(&lane->wake, &mover->lock, maintain_due_ns);
    }
    return NULL;
}

Mover *mover_new(Engine *engine, Tracker *tracker, int attention, int changed)
{
    Mover *mover = g_new0(Mover, 1);

    mover->engine = engine;
    mover->tracker = tracker;
    mover->attention = attention;
    mover->changed = changed;
    lock_init(&mover->lock);
    pthread_cond_init(&mover->evictor.wake, NULL);
    pthread_cond_init(&mover->keeper.wake, NULL);
    mover->evictor.thread = g_thread_new("evictor", run_evictor, mover);
    mover->keeper.thread = g_thread_new("keeper", run_keeper, mover);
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
    if (order->demand > mover->order.demand)
        mover->sample_due_ns = 0;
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

void mover_reclaim(Mover *mover, uint64_t size_bytes, uint64_t min_bytes, EvictTarget target)
{
    LOCK_SCOPE(&mover->lock);
    mover->min_bytes = min_bytes;

    uint64_t most_bytes = bytes_above_min(mover);

    mover->job =
        (Job){.kind = JOB_RECLAIM, .total_bytes = MIN(size_bytes, most_bytes), .target = target};
    mover->job.awaits_samples =
        size_bytes < most_bytes && !tracker_prepare(mover->tracker, clock_now_ns());
    mover->sample_due_ns = 0;
    pthread_cond_signal(&mover->evictor.wake);
}

void mover_release(Mover *mover)
{
    LOCK_SCOPE(&mover->lock);
    mover->job = (Job){.kind = JOB_RELEASE, .total_bytes = evicted_bytes(mover)};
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
