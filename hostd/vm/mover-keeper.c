/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The mover's second thread: it writes the pool back, does the store's upkeep, and brakes. */
#include <sys/eventfd.h>

#include "util/size.h"
#include "vm/mover-internal.h"

#define MAINTAIN_NS NS_PER_SECOND
/* With nothing to do, it looks ever more rarely. An eviction into the pool wakes it. */
#define LONGEST_REST_NS  (16 * NS_PER_SECOND)
#define WRITE_BACK_SLICE (2 * MIB)
/* Unless RAM is short, upkeep takes a tenth of a core at most. */
#define UPKEEP_REST_FACTOR 9U
/* And a fiftieth during a large cut, which may be short of CPU time. */
#define CUT_REST_FACTOR 49U
/* A brake is a size, so it holds between two updates. Each of those reads four files. */
#define REBRAKE_NS (100 * NS_PER_MS)

static void write_back(Mover *mover)
{
    uint64_t size_bytes = MIN(mover->order.write_back_bytes, WRITE_BACK_SLICE);

    lane_begin_batch(mover, &mover->keeper);

    int64_t freed = mover->engine->ops->write_back(mover->engine, size_bytes);

    lane_end_batch(mover, &mover->keeper);
    if (freed < 0)
        mover->keeper.stalled_until_ns = clock_now_ns() + STALL_NS;
    take_off(&mover->order.write_back_bytes, freed > 0 ? (uint64_t)freed : UINT64_MAX);
    if (freed > 0 && mover->order.write_back_bytes == 0)
        eventfd_write(mover->attention, 1);
}

/* Returns when to go on. */
static uint64_t maintain(Mover *mover)
{
    /* A large cut frees more with the same CPU time, so it goes first. */
    bool is_hurried = mover->order.tighten && !order_is_large(&mover->order);
    unsigned factor = order_is_large(&mover->order) ? CUT_REST_FACTOR : UPKEEP_REST_FACTOR;
    bool has_work = mover->rest_ns == 0;

    pthread_mutex_unlock(&mover->lock);
    /* One step can take milliseconds, however long it rests between them. */
    if (has_work)
        courtesy_step_aside(mover->courtesy);

    uint64_t start_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
    bool more = mover->engine->ops->maintain(mover->engine);
    uint64_t rest_ns =
        is_hurried || !more ? 0 : factor * (clock_read_ns(CLOCK_THREAD_CPUTIME_ID) - start_ns);

    pthread_mutex_lock(&mover->lock);
    mover->rest_ns = more ? 0 : CLAMP(2 * mover->rest_ns, MAINTAIN_NS, LONGEST_REST_NS);
    return clock_now_ns() + (more ? CLAMP(rest_ns, NS_PER_MS, MAINTAIN_NS) : mover->rest_ns);
}

void mover_rouse_keeper(Mover *mover)
{
    if (mover->rest_ns > MAINTAIN_NS) {
        mover->maintain_due_ns = MIN(mover->maintain_due_ns, clock_now_ns() + MAINTAIN_NS);
        pthread_cond_signal(&mover->keeper.wake);
    }
    mover->rest_ns = 0;
}

void mover_brake(Mover *mover, Brake brake)
{
    uint64_t now_ns = clock_now_ns();

    LOCK_SCOPE(&mover->lock);
    if (brake.is_on != mover->brake.is_on ||
        (brake.is_on && now_ns >= mover->braked_ns + REBRAKE_NS)) {
        mover->brake_is_due = true;
        mover->braked_ns = now_ns;
    }
    mover->brake = mover->job.kind == JOB_RELEASE ? (Brake){0} : brake;
    if (mover->brake_is_due)
        pthread_cond_signal(&mover->keeper.wake);
}

static void brake(Mover *mover)
{
    Brake wanted = mover->brake;

    mover->brake_is_due = false;
    pthread_mutex_unlock(&mover->lock);
    mover->engine->ops->brake(mover->engine, wanted);
    pthread_mutex_lock(&mover->lock);
}

void *mover_run_keeper(void *data)
{
    Mover *mover = data;
    Lane *lane = &mover->keeper;

    LOCK_SCOPE(&mover->lock);
    while (!mover->stopping) {
        if (mover->brake_is_due)
            brake(mover);
        if (clock_now_ns() >= mover->maintain_due_ns)
            mover->maintain_due_ns = maintain(mover);
        if (mover->order.write_back_bytes > 0 && clock_now_ns() >= lane->stalled_until_ns)
            write_back(mover);
        else if (!mover->stopping && !mover->brake_is_due)
            cond_wait_until(&lane->wake, &mover->lock, mover->maintain_due_ns);
    }
    return NULL;
}
