/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Samples a batch of regions: read, judge, pay, arm. When the guest's allowance runs out, reading
 * goes on and only arming waits. Arming is charged up front, as if every frame would be touched,
 * and what was not touched by the next sample is refunded: the guest never pays more than was
 * allowed.
 */
#include <errno.h>
#include <string.h>

#include "tracker/internal.h"
#include "util/clock.h"

#define BATCH_REGIONS 1024U
/* After a burst, this lets a server catch up. */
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
    if (tracker->sweep.traced || trials_want_sample(tracker, index) ||
        (policy_wants_sample(tracker->policy, index) && !trials_have_victims(tracker)))
        return true;
    if (!account_of(tracker, index)->owed || tracker->sweep.coarse)
        return false;
    if (tracker->guest.balance_ns > 0)
        return true;
    note_starved(&tracker->sweep, index);
    return false;
}

static bool is_present(const RegionUpdate *update)
{
    return region_bits_any(&update->resident) || region_bits_any(&update->evicted);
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
        if (scanning || !is_present(update) || !should_sample(tracker, index) ||
            !place_window(tracker->layout, index, window))
            continue;
        policy_armed_frames(tracker->policy, index, &armed);
        /* An engine may learn of a swap-in late, and its touch would show in a later pass. */
        for (unsigned w = 0; w < REGION_WORDS; w++)
            window->asked[w] = batch->traced ? update->resident.words[w] | update->evicted.words[w]
                                             : armed.words[w];
        batch->count++;
    }
    tracker_publish_counts(tracker);
}

/* A huge page faults once, however many of its frames are touched. */
static unsigned count_faults(const RegionUpdate *update, const RegionBits *frames)
{
    return update->huge ? region_bits_any(frames) : region_bits_count(frames);
}

static Allowance *payer_of(Tracker *tracker, const RegionAccount *account)
{
    return account->for_trial ? &tracker->trials.allowance : &tracker->guest;
}

/* Settles for the last arming of a region, and returns whether the next can be paid for. */
static bool pay_for_arming(Tracker *tracker, RegionIndex index, unsigned touched, unsigned wanted)
{
    RegionAccount *account = account_of(tracker, index);
    double cost_ns = (double)tracker->sampler->touch_cost_ns;
    unsigned unjudged = wanted > 0 && trials_are_short(tracker)
                            ? policy_region_use(tracker->policy, index).unjudged
                            : 0;
    bool for_trial = unjudged > 0 && tracker->trials.allowance.balance_ns > 0;

    payer_of(tracker, account)->balance_ns -= cost_ns * ((double)touched - account->prepaid_frames);
    account->owed = wanted > 0 && !for_trial && tracker->guest.balance_ns <= 0;
    account->prepaid_frames = account->owed ? 0 : wanted;
    if (account->prepaid_frames > 0) {
        account->for_trial = for_trial;
        tracker->trials.started += unjudged;
    }
    payer_of(tracker, account)->balance_ns -= cost_ns * account->prepaid_frames;
    if (account->owed)
        note_starved(&tracker->sweep, index);
    return !account->owed;
}

static void keep_only_probe(RegionIndex index, RegionBits *frames)
{
    unsigned first = (index * 2654435761U >> 16) % (REGION_FRAMES / PROBE_FRAMES) * PROBE_FRAMES;
    uint64_t word = frames->words[first / WORD_BITS];

    *frames = (RegionBits){0};
    frames->words[first / WORD_BITS] = word & ((UINT64_C(1) << PROBE_FRAMES) - 1)
                                                  << first % WORD_BITS;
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
        splitter_note(tracker, index);
        if (batch->traced) {
            /* A trace has to see every touch, whatever that costs. */
            trace_feed_add_touches(tracker->trace, index, &batch->updates[i], &touched);
            memcpy(window->arm, window->touched, sizeof window->arm);
            continue;
        }
        if (tracker->sweep.coarse && !batch->updates[i].huge)
            keep_only_probe(index, &granted[i]);

        unsigned faults = count_faults(&batch->updates[i], &granted[i]);

        if (!tracker->sampler ||
            !pay_for_arming(tracker, index, count_faults(&batch->updates[i], &touched), faults))
            granted[i] = (RegionBits){0};
        else
            batch->stall_ns += faults * tracker->sampler->touch_cost_ns;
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

    if (!batch->traced)
        payer_of(tracker, account_of(tracker, window_region(&batch->windows[0])))->balance_ns -=
            (double)sampler->disturbed_ns;
    sampler->disturbed_ns = 0;

    LOCK_SCOPE(&tracker->lock);
    for (size_t i = 0; i < batch->count; i++)
        policy_confirm_armed(tracker->policy, window_region(&batch->windows[i]),
                             &batch->granted[i]);
    return true;
}

BatchOutcome batch_sample_next(Tracker *tracker, bool scanning)
{
    Batch batch;
    BatchOutcome outcome = {.answered = read_batch(tracker, &batch, scanning)};

    outcome.answered &= arm_batch(tracker, &batch);
    outcome.stall_ns = is_paced(tracker) ? batch.stall_ns : 0;
    for (size_t i = 0; i < batch.count; i++)
        outcome.frames += bitmap_count(batch.windows[i].asked, WINDOW_WORDS);
    return outcome;
}

/* A trial that an eviction waits for is armed within about a period, however large it is. */
uint64_t batch_pause_ns(const Tracker *tracker)
{
    const Trials *trials = &tracker->trials;

    if (!tracker->sweep.trying)
        return PAUSE_NS;

    uint64_t pause_ns = (uint64_t)((double)PAUSE_NS / (2 * tracker_guest_scale(tracker)));
    uint64_t regions = trials->is_awaited ? trials->wanted / REGION_FRAMES : 0;

    return MIN(pause_ns, tracker->options.policy.period_ns / (regions * 3 / 2 + 1));
}

uint64_t tracker_sample_region(Tracker *tracker, RegionIndex index)
{
    Batch batch = {.count = 1};

    pthread_mutex_lock(&tracker->lock);
    tracker_update_region(tracker, index, &batch.updates[0], false);

    bool is_placed = place_window(tracker->layout, index, &batch.windows[0]);

    policy_armed_frames(tracker->policy, index, &batch.granted[0]);
    pthread_mutex_unlock(&tracker->lock);
    /* With frames armed, it is left to the sweep to read them. */
    if (!is_placed || !tracker->sampler || region_bits_any(&batch.granted[0]))
        return 0;
    judge(tracker, &batch, 0);
    arm_batch(tracker, &batch);
    return is_paced(tracker) ? batch_pause_ns(tracker) : 0;
}

/* Returns false if there is no sample to be had, or if the policy has to want one and does not. */
static bool read_alone(Tracker *tracker, RegionIndex index, bool if_wanted, RegionUpdate *update,
                       RegionBits *touched)
{
    Sampler *sampler = tracker->sampler;
    RegionBits armed;
    SampleWindow window;

    {
        LOCK_SCOPE(&tracker->lock);
        if (!sampler || !tracker->sweep.sampling || tracker->sweep.coarse || tracker->trace ||
            !place_window(tracker->layout, index, &window))
            return false;
        tracker_update_region(tracker, index, update, false);
        if (if_wanted && !(is_present(update) && policy_wants_sample(tracker->policy, index)))
            return false;
        policy_armed_frames(tracker->policy, index, &armed);
        memcpy(window.asked, &armed, sizeof window.asked);
    }
    if (!succeeded(tracker, sampler->ops->read(sampler, &window, 1)))
        return false;
    *touched = bits_of(window.touched);
    return true;
}

/* Arming is left to the sweep, since it would have to wait for QEMU. */
static void judge_alone(Tracker *tracker, RegionIndex index, const RegionUpdate *update,
                        const RegionBits *touched)
{
    LOCK_SCOPE(&tracker->lock);
    RegionBits wanted;

    policy_observe(tracker->policy, index, touched, &wanted);
    splitter_note(tracker, index);
    pay_for_arming(tracker, index, count_faults(update, touched), 0);
    account_of(tracker, index)->owed = region_bits_any(&wanted);
}

bool tracker_look_again(Tracker *tracker, RegionIndex index, RegionBits *touched)
{
    RegionUpdate update;

    if (!read_alone(tracker, index, false, &update, touched))
        return false;
    if (region_bits_any(touched))
        judge_alone(tracker, index, &update, touched);
    return true;
}

void tracker_read_region(Tracker *tracker, RegionIndex index)
{
    RegionUpdate update;
    RegionBits touched;

    if (read_alone(tracker, index, true, &update, &touched))
        judge_alone(tracker, index, &update, &touched);
}
