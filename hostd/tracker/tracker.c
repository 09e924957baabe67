/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <math.h>

#include "sample/module.h"
#include "tracker/internal.h"
#include "util/clock.h"

/* Enough for two looks at every frame; and the longest that anyone waits for them. */
#define PREPARE_SWEEPS 6U
#define PREPARE_NS     (5 * NS_PER_SECOND)

#define RATE_STEP_NS         (10 * NS_PER_MS)
#define GROWTH_SECONDS       0.5
#define SWAP_IN_SECONDS      2.0
#define SLOW_SWAP_IN_SECONDS 60.0
#define HOUR_SECONDS         3600.0
/* About what a swap-in from the pool costs the guest, against one from a fast disk. */
#define POOL_SWAP_IN_WEIGHT 0.25

G_STATIC_ASSERT(TRACKER_HEAT_UNKNOWN == POLICY_HEAT_UNKNOWN && TRACKER_HEAT_MAX == POLICY_HEAT_MAX);

static int drop_mappings(void *engine, const FrameRange *ranges, size_t count)
{
    return ((Engine *)engine)->ops->drop_mappings(engine, ranges, count);
}

/* A VM is managed even if no sampler works: its swap-ins still tell hot from cold. */
static Sampler *choose_sampler(Engine *engine, const TrackerOptions *options)
{
    g_autoptr(GError) error = NULL;
    Sampler *sampler = NULL;

    if (options->sampler != SAMPLER_CHOICE_REFAULT || !engine->ops->can.drop_mappings)
        sampler = ept_sampler_new(engine->pid, &error);
    if (!sampler && engine->ops->can.drop_mappings) {
        if (options->sampler == SAMPLER_CHOICE_EPT)
            g_warning("process %d: using the refault sampler instead of ept: %s", (int)engine->pid,
                      error->message);
        g_clear_error(&error);
        sampler = refault_sampler_new(engine->pid, drop_mappings, engine, options->refault_cost_ns,
                                      options->range_cost_ns, &error);
    }
    if (!sampler)
        g_warning("process %d: judging frames by their swap-ins alone: %s", (int)engine->pid,
                  error->message);
    return sampler;
}

Tracker *tracker_new(Engine *engine, VmClass class, const TrackerOptions *options, GError **error)
{
    if (options->policy.idle_after_ns > 0 && options->policy.kind != POLICY_REUSE)
        g_warning("idle-after has no effect with %s; set replacement = reuse",
                  policy_names[options->policy.kind]);

    uint64_t instance = module_instance();
    Tracker *tracker =
        tracker_new_with_sampler(engine, choose_sampler(engine, options), class, options, error);

    if (tracker) {
        tracker->chooses_sampler = true;
        tracker->module_instance = instance;
    }
    return tracker;
}

void tracker_review_sampler(Tracker *tracker, uint64_t now_ns)
{
    if (!tracker->chooses_sampler || now_ns < tracker->module_checked_ns + NS_PER_SECOND)
        return;
    tracker->module_checked_ns = now_ns;

    uint64_t instance = module_instance();

    if (instance == tracker->module_instance)
        return;
    tracker->module_instance = instance;

    g_autoptr(Sampler) old = tracker->sampler;
    Sampler *sampler = choose_sampler(tracker->engine, &tracker->options);

    LOCK_SCOPE(&tracker->lock);
    policy_disarm_all(tracker->policy);
    /* A trace names one sampler. */
    g_clear_pointer(&tracker->trace, trace_feed_free);
    pthread_mutex_lock(&tracker->census_lock);
    tracker->sampler = sampler;
    pthread_mutex_unlock(&tracker->census_lock);
}

Tracker *tracker_new_with_sampler(Engine *engine, Sampler *sampler, VmClass class,
                                  const TrackerOptions *options, GError **error)
{
    g_autoptr(Tracker) tracker = g_new0(Tracker, 1);

    tracker->engine = engine;
    tracker->sampler = sampler;
    tracker->options = *options;
    tracker->class = class;
    tracker->fund = &tracker->own_fund;
    lock_init(&tracker->lock);
    lock_init(&tracker->census_lock);
    tracker->policy = policy_new(&options->policy, error);
    if (!tracker->policy ||
        !arena_init(&tracker->accounts, MAX_REGIONS * sizeof(RegionAccount), error) ||
        !arena_init(&tracker->zero_regions, MAX_REGIONS * sizeof(ZeroRegion), error))
        return NULL;
    if (engine->ops->can.resize_pages && policy_holds_trials(tracker->policy) &&
        !(tracker->splitter = splitter_new(error)))
        return NULL;
    return g_steal_pointer(&tracker);
}

void tracker_free(Tracker *tracker)
{
    if (!tracker)
        return;
    tracker->fund->ram_bytes -= tracker->funded_bytes;
    trace_feed_free(tracker->trace);
    g_clear_pointer(&tracker->layout, engine_layout_unref);
    policy_free(tracker->policy);
    splitter_free(tracker->splitter);
    sampler_free(tracker->sampler);
    arena_clear(&tracker->accounts);
    arena_clear(&tracker->zero_regions);
    pthread_mutex_destroy(&tracker->lock);
    pthread_mutex_destroy(&tracker->census_lock);
    g_free(tracker);
}

void tracker_join_fund(Tracker *tracker, TrackerFund *fund)
{
    tracker->fund = fund;
}

void tracker_set_class(Tracker *tracker, VmClass class)
{
    tracker->class = class;
}

void tracker_follow_layout(Tracker *tracker)
{
    g_autoptr(GError) error = NULL;

    g_clear_pointer(&tracker->layout, engine_layout_unref);
    tracker->layout = tracker->engine->ops->layout(tracker->engine);

    RegionIndex count = tracker->layout->frame_count / REGION_FRAMES;
    if (arena_grow(&tracker->accounts, count * sizeof(RegionAccount), &error) &&
        arena_grow(&tracker->zero_regions, count * sizeof(ZeroRegion), &error) &&
        splitter_grow(tracker->splitter, count, &error) &&
        policy_grow(tracker->policy, count, &error))
        return;
    if (!tracker->warned_of_growth)
        g_warning("process %d: cannot track all of its RAM yet: %s", (int)tracker->engine->pid,
                  error->message);
    tracker->warned_of_growth = true;
}

static void read_bits(Tracker *tracker, EngineBits which, RegionIndex index, RegionBits *bits)
{
    tracker->engine->ops->read_bits(tracker->engine, which, region_frames(index), bits->words);
}

void tracker_note_warm_loss(Tracker *tracker)
{
    tracker->loses_warm_until =
        tracker->sweep.number +
        policy_rounds_in(tracker->policy, tracker->options.policy.cold_after_ns);
}

void tracker_update_region(Tracker *tracker, RegionIndex index, RegionUpdate *update, bool scanning)
{
    uint64_t huge = 0;

    /* In this order, a frame that is being restored shows in both states rather than in neither. */
    read_bits(tracker, ENGINE_BITS_EVICTED, index, &update->evicted);
    read_bits(tracker, ENGINE_BITS_RESIDENT, index, &update->resident);
    read_bits(tracker, ENGINE_BITS_SWAPPED_IN, index, &update->swapped_in);
    read_bits(tracker, ENGINE_BITS_UNASKED, index, &update->unasked);
    update->scanning = scanning;
    if (tracker->engine->ops->can.resize_pages)
        tracker->engine->ops->read_bits(tracker->engine, ENGINE_BITS_HUGE,
                                        (FrameRange){region_frames(index).first, WORD_BITS}, &huge);
    update->huge = huge && region_bits_count(&update->resident) == REGION_FRAMES;
    /* The kernel's own reclaim, at a limit or a brake. It takes a huge page whole. */
    if (policy_update(tracker->policy, index, update) > REGION_FRAMES / 2)
        tracker_note_warm_loss(tracker);
    splitter_note_update(tracker, index, update);
    trace_feed_add_update(tracker->trace, index, update);
}

void tracker_publish_counts(Tracker *tracker)
{
    PolicyCounts counts = policy_counts(tracker->policy);
    uint64_t metadata_bytes =
        sizeof *tracker + tracker->accounts.size_bytes + tracker->zero_regions.size_bytes +
        splitter_size_bytes(tracker->splitter) + policy_metadata_bytes(tracker->policy);
    LOCK_SCOPE(&tracker->census_lock);

    tracker->counts = counts;
    tracker->promising = splitter_promising_frames(tracker->splitter);
    tracker->metadata_bytes = metadata_bytes;
}

static void smooth(double *rate, double amount, double seconds, double memory_seconds)
{
    *rate += (amount / seconds - *rate) * -expm1(-seconds / memory_seconds);
}

static double bytes_since(uint64_t frames_then, uint64_t frames_now)
{
    return (double)frames_to_bytes(MAX(frames_now, frames_then) - frames_then);
}

static void update_rates(Rates *rates, const EngineStats *stats, uint64_t now_ns)
{
    uint64_t arrived_bytes = stats->resident_bytes + frames_to_bytes(engine_evictions(stats));

    if (rates->time_ns != 0) {
        if (now_ns < rates->time_ns + RATE_STEP_NS)
            return;

        double seconds = (double)(now_ns - rates->time_ns) / (double)NS_PER_SECOND;
        double pool = bytes_since(rates->swap_ins_pool, stats->swap_ins_pool);
        double disk = bytes_since(rates->swap_ins_disk, stats->swap_ins_disk);
        /* A loop faults once for a whole window, which comes from where that page was. */
        double window = 1 + bytes_since(rates->prefetched, stats->prefetched) / MAX(pool + disk, 1);

        smooth(&rates->swap_in_rate, window * (pool * POOL_SWAP_IN_WEIGHT + disk), seconds,
               SWAP_IN_SECONDS);
        smooth(&rates->slow_swap_in_rate, window * (pool + disk), seconds, SLOW_SWAP_IN_SECONDS);
        smooth(&rates->lasting_swap_in_rate, window * (pool + disk), seconds, HOUR_SECONDS);
        smooth(&rates->growth_rate, (double)arrived_bytes - (double)rates->arrived_bytes, seconds,
               GROWTH_SECONDS);
        rates->growth_rate = MAX(rates->growth_rate, 0);
    }
    rates->time_ns = MAX(now_ns, 1);
    rates->swap_ins_pool = stats->swap_ins_pool;
    rates->swap_ins_disk = stats->swap_ins_disk;
    rates->prefetched = stats->prefetched;
    rates->arrived_bytes = arrived_bytes;
}

/* What the arbiter may rely on. Needs census_lock. */
static void discount(const Tracker *tracker, const EngineStats *stats, uint64_t now_ns,
                     Census *census)
{
    uint64_t promising_bytes = MIN(frames_to_bytes(tracker->promising), census->warm_bytes);

    census->can_hold_trial = tracker->sampler && policy_holds_trials(tracker->policy) &&
                             !stats->scanning && now_ns >= tracker->given_up_until_ns;
    if (!census->can_hold_trial)
        return;
    census->warm_bytes -= promising_bytes;
    census->unjudged_bytes += promising_bytes;
    /* While sampling rested, the guest may have taken to other frames. */
    if (tracker->sampled_sweeps < 2) {
        census->unjudged_bytes = stats->resident_bytes;
        census->cold_bytes = census->refused_bytes = census->idle_bytes = 0;
        census->warm_bytes = 0;
    }
}

void tracker_census(Tracker *tracker, uint64_t now_ns, TrackerCensus *census)
{
    LOCK_SCOPE(&tracker->census_lock);
    const PolicyCounts *counts = &tracker->counts;
    EngineStats stats;

    tracker->engine->ops->stats(tracker->engine, &stats);
    update_rates(&tracker->rates, &stats, now_ns);
    if (ease_is_disturbed(tracker, now_ns, &stats))
        tracker->is_summoned = true;

    /* The policy's counts may lag; frames that it has not heard of are unjudged. */
    uint64_t cold_bytes = MIN(frames_to_bytes(counts->cold), stats.resident_bytes);
    uint64_t refused_bytes =
        MIN(frames_to_bytes(counts->refused), stats.resident_bytes - cold_bytes);
    uint64_t other_bytes = stats.resident_bytes - cold_bytes - refused_bytes;
    FrameCount warm =
        counts->resident - counts->cold - counts->refused - counts->unjudged - counts->untouched;
    uint64_t warm_bytes = MIN(frames_to_bytes(warm), other_bytes);
    *census = (TrackerCensus){
        .census.cold_bytes = cold_bytes,
        .census.refused_bytes = refused_bytes,
        .census.warm_bytes = warm_bytes,
        .census.awaited_bytes = frames_to_bytes(counts->awaited),
        .census.unjudged_bytes = other_bytes - warm_bytes,
        .census.zero_bytes = MIN(frames_to_bytes(tracker->zero_frames), stats.resident_bytes),
        .census.idle_bytes = MIN(frames_to_bytes(counts->idle), cold_bytes),
        .census.swap_in_bytes_per_second = tracker->rates.swap_in_rate,
        .census.swap_in_bytes_per_minute = tracker->rates.slow_swap_in_rate * 60,
        .census.swap_in_bytes_per_hour = tracker->rates.lasting_swap_in_rate * HOUR_SECONDS,
        .census.growth_bytes_per_second = tracker->rates.growth_rate,
        .sampler = tracker->sampler ? tracker->sampler->ops->name : "none",
        .policy = policy_names[tracker->options.policy.kind],
        .metadata_bytes = tracker->metadata_bytes,
        .cpu_ns = tracker->cpu_ns,
        .sampled_frames = tracker->sampled_frames,
        .source = tracker->sampler ? tracker->sampler->ops->source : NULL,
        .last_cold_bytes = cold_bytes + refused_bytes,
        .last_warm_bytes = warm_bytes,
    };
    discount(tracker, &stats, now_ns, &census->census);
    for (unsigned step = 0; step < COLD_STEPS; step++)
        census->census.colder_bytes[step] =
            MIN(frames_to_bytes(counts->colder[step]), census->census.cold_bytes);
    for (unsigned step = 0; step < TEPID_STEPS; step++)
        census->census.tepid_bytes[step] =
            MIN(frames_to_bytes(counts->tepid[step]), census->census.warm_bytes);
}

bool tracker_prepare(Tracker *tracker, uint64_t now_ns)
{
    LOCK_SCOPE(&tracker->census_lock);
    const PolicyCounts *counts = &tracker->counts;

    if (now_ns >= tracker->wanted_until_ns) {
        tracker->wanted_from_ns = now_ns;
        tracker->is_summoned = true;
    }
    tracker->wanted_until_ns = now_ns + PREPARE_NS;
    return !tracker->sampler || now_ns >= tracker->wanted_from_ns + PREPARE_NS ||
           (tracker->sampled_sweeps >= PREPARE_SWEEPS && counts->unjudged <= counts->resident / 16);
}

bool tracker_take_summons(Tracker *tracker)
{
    return tracker->is_summoned && atomic_exchange(&tracker->is_summoned, false);
}

void tracker_read_frames(Tracker *tracker, FrameRange range, TrackerFrame *frames)
{
    for (FrameCount done = 0; done < range.count;) {
        LOCK_SCOPE(&tracker->lock);

        for (FrameCount end = done + MIN(range.count - done, REGION_FRAMES); done < end; done++)
            frames[done] = (TrackerFrame){policy_heat(tracker->policy, range.first + done),
                                          policy_swap_ins(tracker->policy, range.first + done)};
    }
}
