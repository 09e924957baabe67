/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The tracker's rounds. Each is a sweep over the regions, done in slices, within two allowances.
 * When the daemon's CPU runs out, the sweep pauses. When the guest's runs out, reading goes on and
 * only arming waits. Arming is charged up front, as if every frame would be touched, and what was
 * not touched by the next sample is refunded: the guest never pays more than was allowed.
 *
 * Hot frames are touched as soon as they are armed, so what a round costs the guest comes as one
 * stall. For an LC guest it is cut into bursts, with pauses between them.
 */
#include <errno.h>
#include <string.h>

#include "tracker/internal.h"
#include "util/clock.h"

#define BATCH_REGIONS   1024U
#define LONGEST_WAIT_NS NS_PER_SECOND
#define RETRY_NS        (5 * NS_PER_MS)
#define TRACE_POLL_NS   (5 * NS_PER_MS)

/* A burst ends once it may cost the guest this much. The pause lets a server catch up. */
#define BURST_NS (NS_PER_MS / 5)
#define PAUSE_NS (8 * NS_PER_MS)

G_STATIC_ASSERT(WINDOW_FRAMES == REGION_FRAMES);

typedef struct {
    size_t count;
    bool traced;
    SampleWindow windows[SAMPLER_MAX_WINDOWS];
    RegionUpdate updates[SAMPLER_MAX_WINDOWS];
    RegionBits granted[SAMPLER_MAX_WINDOWS];
    uint64_t stall_ns; /* if the guest touches all that is granted */
} Batch;

static RegionBits bits_of(const uint64_t *words)
{
    RegionBits bits;

    memcpy(bits.words, words, sizeof bits.words);
    return bits;
}

static RegionIndex window_region(const SampleWindow *window)
{
    return window->frames.first / REGION_FRAMES;
}

static RegionAccount *account_of(const Tracker *tracker, RegionIndex index)
{
    return (RegionAccount *)tracker->accounts.base + index;
}

/* False for a region in no block. */
static bool place_window(const EngineLayout *layout, RegionIndex index, SampleWindow *window)
{
    FrameIndex first = region_frames(index).first;

    for (unsigned i = 0; i < layout->blocks->len; i++) {
        const EngineBlock *block = &g_array_index(layout->blocks, EngineBlock, i);
        FrameCount offset = first - block->frames.first;

        if (first < block->frames.first || offset >= block->frames.count)
            continue;
        *window = (SampleWindow){
            .frames = {first, MIN(block->frames.count - offset, REGION_FRAMES)},
            .host_address = block->host_address + frames_to_bytes(offset),
        };
        return true;
    }
    return false;
}

static void note_starved(Sweep *sweep, RegionIndex index)
{
    if (!sweep->starved)
        sweep->starved_at = index;
    sweep->starved = true;
}

static bool should_sample(Tracker *tracker, RegionIndex index)
{
    if (!tracker->sweep.sampling)
        return false;
    if (tracker->sweep.traced || policy_wants_sample(tracker->policy, index))
        return true;
    if (!account_of(tracker, index)->owed)
        return false;
    if (tracker->guest.balance_ns > 0)
        return true;
    note_starved(&tracker->sweep, index);
    return false;
}

/* Adds windows until the batch has so many. */
static void gather(Tracker *tracker, Batch *batch, size_t count, bool scanning)
{
    LOCK_SCOPE(&tracker->lock);
    Sweep *sweep = &tracker->sweep;

    batch->traced = tracker->trace != NULL;
    for (unsigned seen = 0; seen < BATCH_REGIONS && sweep->left > 0 && batch->count < count;
         seen++) {
        RegionIndex index = sweep->next;
        RegionUpdate *update = &batch->updates[batch->count];
        SampleWindow *window = &batch->windows[batch->count];
        RegionBits armed;

        sweep->next = (index + 1) % policy_region_count(tracker->policy);
        sweep->left--;
        tracker_update_region(tracker, index, update, scanning);
        if (scanning ||
            !(region_bits_any(&update->resident) || region_bits_any(&update->evicted)) ||
            !should_sample(tracker, index) || !place_window(tracker->layout, index, window))
            continue;
        policy_armed_frames(tracker->policy, index, &armed);
        memcpy(window->asked, batch->traced ? &update->resident : &armed, sizeof window->asked);
        batch->count++;
    }
    tracker_publish_counts(tracker);
}

/* Settles for the last arming of a region, and returns whether the next can be paid for. */
static bool pay_for_arming(Tracker *tracker, RegionIndex index, unsigned touched, unsigned wanted)
{
    RegionAccount *account = account_of(tracker, index);
    double cost_ns = (double)tracker->sampler->touch_cost_ns;

    tracker->guest.balance_ns -= cost_ns * ((double)touched - account->prepaid_frames);
    account->owed = wanted > 0 && tracker->guest.balance_ns <= 0;
    account->prepaid_frames = account->owed ? 0 : wanted;
    tracker->guest.balance_ns -= cost_ns * account->prepaid_frames;
    if (account->owed)
        note_starved(&tracker->sweep, index);
    return !account->owed;
}

/* Hands the samples to the policy, and fills in each window what to arm and what to spare. */
static void judge(Tracker *tracker, Batch *batch, size_t first)
{
    LOCK_SCOPE(&tracker->lock);
    RegionBits *granted = batch->granted;

    for (size_t i = first; i < batch->count; i++) {
        SampleWindow *window = &batch->windows[i];
        RegionIndex index = window_region(window);
        RegionBits touched = bits_of(window->touched);
        RegionBits armed;

        policy_observe(tracker->policy, index, &touched, &granted[i]);
        if (batch->traced) {
            /* A trace has to see every touch, whatever that costs. */
            trace_feed_add_touches(tracker->trace, index, &batch->updates[i], &touched);
            memcpy(window->arm, window->touched, sizeof window->arm);
            continue;
        }
        if (!tracker->sampler || !pay_for_arming(tracker, index, region_bits_count(&touched),
                                                 region_bits_count(&granted[i])))
            granted[i] = (RegionBits){0};
        else
            batch->stall_ns += region_bits_count(&granted[i]) * tracker->sampler->touch_cost_ns;
        policy_armed_frames(tracker->policy, index, &armed);
        for (unsigned w = 0; w < REGION_WORDS; w++) {
            window->arm[w] = granted[i].words[w];
            window->spare[w] = batch->updates[i].resident.words[w] & ~armed.words[w];
        }
    }
    tracker_publish_counts(tracker);
}

/* A VM that is busy, slow or gone is no news to the operator; anything else is, once. */
static bool succeeded(Tracker *tracker, int status)
{
    bool passing = status == -EBUSY || status == -ETIMEDOUT || status == -ESRCH ||
                   status == -ENOTCONN || status == -EPIPE || status == -ECONNRESET;

    if (status < 0 && !passing && !tracker->warned_of_sampler) {
        g_warning("process %d: the %s sampler failed, and will keep trying: %s",
                  (int)tracker->engine->pid, tracker->sampler->ops->name, g_strerror(-status));
        tracker->warned_of_sampler = true;
    }
    return status == 0;
}

static bool is_paced(const Tracker *tracker)
{
    return tracker->class == VM_CLASS_LC && tracker->sampler && tracker->sampler->stalls &&
           !tracker->sweep.traced;
}

/* Fills the batch with judged windows. Returns false if the VM did not answer. */
static bool read_batch(Tracker *tracker, Batch *batch, bool scanning)
{
    Sampler *sampler = tracker->sampler;
    size_t step = is_paced(tracker) ? 1 : SAMPLER_MAX_WINDOWS;
    size_t first;

    batch->count = 0;
    batch->stall_ns = 0;
    do {
        first = batch->count;
        gather(tracker, batch, first + step, scanning);
        if (sampler && batch->count > first &&
            !succeeded(tracker,
                       sampler->ops->read(sampler, &batch->windows[first], batch->count - first))) {
            batch->count = first;
            return false;
        }
        judge(tracker, batch, first);
    } while (batch->count == first + step && batch->count < SAMPLER_MAX_WINDOWS &&
             batch->stall_ns < BURST_NS);
    return true;
}

/* Returns false if the VM did not answer. */
static bool arm_batch(Tracker *tracker, const Batch *batch)
{
    Sampler *sampler = tracker->sampler;

    if (!sampler || batch->count == 0)
        return true;
    if (!succeeded(tracker, sampler->ops->arm(sampler, batch->windows, batch->count))) {
        for (size_t i = 0; i < batch->count; i++) {
            account_of(tracker, window_region(&batch->windows[i]))->owed = true;
            note_starved(&tracker->sweep, window_region(&batch->windows[i]));
        }
        return false;
    }

    LOCK_SCOPE(&tracker->lock);
    for (size_t i = 0; i < batch->count; i++)
        policy_confirm_armed(tracker->policy, window_region(&batch->windows[i]),
                             &batch->granted[i]);
    return true;
}

static bool has_news(const EngineStats *now, const EngineStats *then)
{
    return now->resident_bytes != then->resident_bytes || now->prefetched != then->prefetched ||
           now->swap_ins_pool + now->swap_ins_disk != then->swap_ins_pool + then->swap_ins_disk ||
           now->evictions_pool + now->evictions_disk != then->evictions_pool + then->evictions_disk;
}

/* Needs the lock. */
static void begin_sweep(Tracker *tracker, Round number, Demand demand, const EngineStats *stats,
                        bool traced)
{
    Sweep last = tracker->sweep;
    bool sampling = !stats->scanning && (demand != DEMAND_PLENTIFUL || traced ||
                                         tracker->options.policy.idle_after_ns > 0);
    Sampling mode = last.starved ? SAMPLING_STARVED : SAMPLING_ON;

    tracker_follow_layout(tracker);
    policy_begin_round(tracker->policy, number, sampling ? mode : SAMPLING_OFF);

    bool needed = last.number == 0 || has_news(stats, &tracker->swept_stats) ||
                  (sampling && (traced || last.starved || policy_wants_samples(tracker->policy)));
    pthread_mutex_lock(&tracker->census_lock);
    tracker->sampled_sweeps = sampling ? tracker->sampled_sweeps + 1 : 0;
    pthread_mutex_unlock(&tracker->census_lock);
    tracker->swept_stats = *stats;
    tracker->sweep = (Sweep){
        .number = number,
        .sampling = sampling,
        .traced = traced && sampling,
        .empty = !needed,
        .next = last.starved ? last.starved_at : 0,
        .left = needed ? policy_region_count(tracker->policy) : 0,
    };
}

static uint64_t cpu_clock_ns(const Tracker *tracker)
{
    return tracker->sampler ? tracker->sampler->ops->cpu_ns(tracker->sampler)
                            : clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
}

/* Returns false if the VM did not answer. */
static bool sweep_slice(Tracker *tracker, uint64_t now_ns, bool scanning)
{
    uint64_t start_ns = cpu_clock_ns(tracker);
    uint64_t spent_ns = 0;
    uint64_t frames = 0;
    bool answered = true;
    Batch batch;

    while (tracker->sweep.left > 0 && spent_ns < SLICE_NS && answered &&
           now_ns >= tracker->paused_until_ns) {
        Sweep before = tracker->sweep;

        answered = read_batch(tracker, &batch, scanning);
        answered &= arm_batch(tracker, &batch);
        tracker->burst_ns += is_paced(tracker) ? batch.stall_ns : 0;
        if (tracker->burst_ns >= BURST_NS) {
            tracker->burst_ns = 0;
            tracker->paused_until_ns = now_ns + spent_ns + PAUSE_NS;
        }
        /* Frames left unarmed would show in the trace's next pass as touched again. */
        if (!answered && before.traced)
            tracker->sweep = before;
        for (size_t i = 0; i < batch.count; i++)
            frames += bitmap_count(batch.windows[i].asked, WINDOW_WORDS);
        spent_ns = cpu_clock_ns(tracker) - start_ns;
    }
    if (!tracker->sweep.traced)
        tracker->cpu.balance_ns -= (double)spent_ns;

    LOCK_SCOPE(&tracker->census_lock);
    tracker->cpu_ns += spent_ns;
    tracker->sampled_frames += frames;
    return answered;
}

static void begin_sweep_if_due(Tracker *tracker, Round number, Demand demand,
                               const EngineStats *stats)
{
    LOCK_SCOPE(&tracker->lock);
    bool traced = tracker_serve_trace(tracker) && !stats->scanning;

    /* A migration or a dump maps every frame, so what is armed would all seem touched. */
    if (tracker->was_scanning && !stats->scanning)
        policy_disarm_all(tracker->policy);
    tracker->was_scanning = stats->scanning;
    if ((traced && !tracker->sweep.traced) ||
        (tracker->sweep.left == 0 && number != tracker->sweep.number))
        begin_sweep(tracker, number, demand, stats, traced);
}

/* Returns whether a trace is on. */
static bool finish_traced_sweep(Tracker *tracker)
{
    LOCK_SCOPE(&tracker->lock);

    if (tracker->sweep.traced && (tracker->sweep.left == 0 || !tracker->trace)) {
        tracker->sweep.traced = false;
        trace_feed_end_pass(tracker->trace);
    }
    tracker_serve_trace(tracker);
    return tracker->trace != NULL;
}

/* A VM in which nothing happens is not woken for every round. */
static Round next_round(Tracker *tracker)
{
    LOCK_SCOPE(&tracker->lock);
    const Sweep *sweep = &tracker->sweep;

    return sweep->sampling && sweep->empty ? policy_next_ageing(tracker->policy)
                                           : sweep->number + 1;
}

uint64_t tracker_step(Tracker *tracker, uint64_t now_ns, Demand demand)
{
    uint64_t round_ns = policy_round_ns(&tracker->options.policy);
    const Sweep *sweep = &tracker->sweep;
    EngineStats stats;

    now_ns = MAX(now_ns, tracker->stepped_ns);
    tracker->engine->ops->stats(tracker->engine, &stats);

    pthread_mutex_lock(&tracker->census_lock);
    if (now_ns < tracker->wanted_until_ns)
        demand = DEMAND_SHORT;
    pthread_mutex_unlock(&tracker->census_lock);

    double cpu_rate = tracker_earn(tracker, now_ns, demand, &stats);
    Round number = (Round)((now_ns - tracker->started_ns) / round_ns + 1);
    begin_sweep_if_due(tracker, number, demand, &stats);
    bool answered = true;
    if (sweep->left > 0 && (sweep->traced || tracker->cpu.balance_ns > 0))
        answered = sweep_slice(tracker, now_ns, stats.scanning);

    uint64_t longest_ns = finish_traced_sweep(tracker) ? TRACE_POLL_NS : LONGEST_WAIT_NS;
    if (tracker_survey_zeros(tracker, now_ns, demand, &stats))
        longest_ns = demand == DEMAND_SHORT ? 0 : RETRY_NS;

    uint64_t wait_ns = longest_ns;
    if (sweep->left > 0 &&
        (sweep->traced || tracker->cpu.balance_ns > 0 || tracker->fund->spare_ns > 0))
        wait_ns = answered ? MAX(tracker->paused_until_ns, now_ns) - now_ns : RETRY_NS;
    else if (sweep->left > 0)
        wait_ns = (uint64_t)(((double)SLICE_NS - tracker->cpu.balance_ns) / cpu_rate);
    else if (sweep->sampling || stats.scanning)
        wait_ns = MAX(tracker->started_ns + (next_round(tracker) - 1) * round_ns, now_ns) - now_ns;
    return now_ns + MIN(wait_ns, longest_ns);
}
