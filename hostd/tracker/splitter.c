/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Chooses the size of each region's pages. One bit answers for a huge page, so a warm one may be
 * mostly cold inside. When cold frames run out, some are split and put on trial, and those that
 * prove dense are joined again.
 */
#include "tracker/splitter.h"
#include "util/clock.h"
#include "util/size.h"

/* A huge page is not worth less than an eighth of its memory. */
#define LEAST_SPARE (ALL / 8)

Splitter *splitter_new(GError **error)
{
    g_autofree Splitter *splitter = g_new0(Splitter, 1);

    return arena_init(&splitter->regions, MAX_REGIONS * sizeof(HugeRegion), error)
               ? g_steal_pointer(&splitter)
               : NULL;
}

void splitter_free(Splitter *splitter)
{
    if (splitter)
        arena_clear(&splitter->regions);
    g_free(splitter);
}

bool splitter_grow(Splitter *splitter, RegionIndex count, GError **error)
{
    return !splitter || arena_grow(&splitter->regions, count * sizeof(HugeRegion), error);
}

FrameCount splitter_promising_frames(const Splitter *splitter)
{
    return splitter ? splitter->promising * REGION_FRAMES : 0;
}

size_t splitter_size_bytes(const Splitter *splitter)
{
    return splitter ? splitter->regions.size_bytes : 0;
}

static void follow_trial(Tracker *tracker, HugeRegion *region, const RegionUse *use)
{
    Splitter *splitter = tracker->splitter;
    unsigned spare = (REGION_FRAMES - use->in_use) * ALL / REGION_FRAMES;
    /* While far sparser ones are to be had, it need not give the little that it has. */
    bool is_dense = spare < MAX(LEAST_SPARE, splitter->best_promise / 2U);
    bool has_ended = use->on_trial + use->unjudged == 0;

    /* Until the end it errs on the sparse side. Otherwise the dense, known first, would mislead. */
    region->spare = (uint8_t)spare;
    region->is_known = true;
    if (is_dense || has_ended)
        set_verdict(splitter, region, is_dense ? VERDICT_DENSE : VERDICT_GIVEN);
}

/* A loop that does not fit would have each region copied as it comes back, and lose it again. */
static void join_unless_it_may_go_again(Tracker *tracker, RegionIndex index)
{
    HugeRegion *region = region_at(tracker->splitter, index);

    region->is_put_off = tracker->sweep.number < tracker->loses_warm_until &&
                         policy_swap_ins(tracker->policy, region_frames(index).first) > 0;
    tracker->splitter->has_put_off |= region->is_put_off;
    if (!region->is_put_off)
        set_verdict(tracker->splitter, region, VERDICT_DENSE);
}

void splitter_note(Tracker *tracker, RegionIndex index)
{
    Splitter *splitter = tracker->splitter;

    if (!splitter)
        return;

    HugeRegion *region = region_at(splitter, index);
    bool huge = region->is_huge;
    bool may_be_dense = !huge && region->is_whole && !region->was_tried && !tracker->trace &&
                        (region->verdict == VERDICT_NONE || region->verdict == VERDICT_GIVEN);

    if (!huge && !region->is_warm && region->verdict != VERDICT_AWAITED && !may_be_dense)
        return;

    RegionUse use = policy_region_use(tracker->policy, index);

    region->is_warm = huge && use.in_use > 0;
    if (region->verdict == VERDICT_AWAITED && huge)
        set_verdict(splitter, region, VERDICT_GIVEN);
    else if (region->verdict == VERDICT_AWAITED)
        follow_trial(tracker, region, &use);
    else if (may_be_dense && REGION_FRAMES - use.in_use < LEAST_SPARE * REGION_FRAMES / ALL)
        join_unless_it_may_go_again(tracker, index);
    else if (region->verdict == VERDICT_NONE && huge)
        region->is_hot =
            policy_heat(tracker->policy, region_frames(index).first) >= POLICY_HEAT_MAX - 2;
    recount(splitter, region);
}

void splitter_note_update(Tracker *tracker, RegionIndex index, const RegionUpdate *update)
{
    if (!tracker->splitter)
        return;

    HugeRegion *region = region_at(tracker->splitter, index);
    unsigned resident = update->huge ? REGION_FRAMES : region_bits_count(&update->resident);
    unsigned present = 1 + resident + (update->huge ? 0 : region_bits_count(&update->evicted));
    bool is_whole = resident == REGION_FRAMES;

    if (present != region->present || is_whole != region->is_whole) {
        region->was_tried = false;
        tracker->splitter->may_have_joins = true;
    }
    if (present != region->present && region->present > 0)
        region->is_filling = present > region->present && !update->scanning;
    region->present = (uint16_t)present;
    region->is_whole = is_whole;
    if (update->huge != region->is_huge) {
        region->is_huge = update->huge;
        /* If khugepaged has undone the split, what the trial found is lost with it. */
        region->has_resisted = update->huge;
        splitter_note(tracker, index);
    }
}

/* Once the loop fits, its next samples may be minutes away. */
static void take_up_joins(Tracker *tracker)
{
    Splitter *splitter = tracker->splitter;

    if (!splitter->has_put_off || tracker->sweep.number < tracker->loses_warm_until)
        return;
    splitter->has_put_off = false;
    for (RegionIndex index = 0; index < splitter->count; index++) {
        if (region_at(splitter, index)->is_put_off)
            splitter_note(tracker, index);
        region_at(splitter, index)->is_put_off = false;
    }
}

static void plan(Tracker *tracker)
{
    LOCK_SCOPE(&tracker->lock);

    tracker->splitter->count = policy_region_count(tracker->policy);
    take_up_joins(tracker);
    waves_plan(tracker);
}

void splitter_resize(Tracker *tracker, RegionIndex index, bool huge, Verdict verdict)
{
    HugeRegion *region = region_at(tracker->splitter, index);
    RegionUpdate update;

    tracker->engine->ops->resize_pages(tracker->engine, region_frames(index).first, huge);

    LOCK_SCOPE(&tracker->lock);
    region->since = tracker->sweep.number;
    set_verdict(tracker->splitter, region, verdict);
    tracker_update_region(tracker, index, &update, false);
    region->was_tried = huge && !region->is_huge;
    region->has_resisted = !huge && region->is_huge;
    splitter_note(tracker, index);
    tracker_publish_counts(tracker);
}

/* If khugepaged has undone its split, one touch has shown as 512, and it has to be tried again. */
static bool was_joined_unseen(Tracker *tracker, RegionIndex index)
{
    RegionUpdate update;

    if (!tracker->engine->ops->can.rescan)
        return false;
    tracker->engine->ops->rescan(tracker->engine, region_frames(index).first);

    LOCK_SCOPE(&tracker->lock);
    tracker_update_region(tracker, index, &update, false);
    return update.huge;
}

/* Returns how long the guest needs to catch up. */
static uint64_t carry_out_one(Tracker *tracker)
{
    Splitter *splitter = tracker->splitter;
    HugeRegion *region;

    do {
        splitter->cursor = (splitter->cursor + 1) % splitter->count;
        region = region_at(splitter, splitter->cursor);
    } while (region->verdict != VERDICT_DUE && region->verdict != VERDICT_DENSE);

    if (region->verdict == VERDICT_DUE && tracker->trials.wanted > 0) {
        if (tracker->trials.allowance.balance_ns <= 0)
            return SLICE_NS;
        splitter_resize(tracker, splitter->cursor, false, VERDICT_AWAITED);
        return tracker_sample_region(tracker, splitter->cursor);
    }
    if (region->verdict == VERDICT_DENSE && !was_joined_unseen(tracker, splitter->cursor) &&
        count_frames(tracker, ENGINE_BITS_EVICTED, splitter->cursor) == 0) {
        splitter_resize(tracker, splitter->cursor, true, VERDICT_GIVEN);
    } else {
        LOCK_SCOPE(&tracker->lock);
        set_verdict(splitter, region,
                    region->verdict == VERDICT_DUE ? VERDICT_NONE : VERDICT_GIVEN);
    }
    return 0;
}

bool splitter_is_ready_for_trace(const Splitter *splitter)
{
    return !splitter || (splitter->count > 0 && splitter->trace_cursor >= splitter->count);
}

/* An engine need not know of the huge pages that were there before it. */
static bool may_be_huge(const Tracker *tracker, RegionIndex index)
{
    return count_frames(tracker, ENGINE_BITS_HUGE, index) > 0 ||
           count_frames(tracker, ENGINE_BITS_RESIDENT, index) == REGION_FRAMES;
}

/* Returns whether a trace is on. */
static bool split_for_trace(Tracker *tracker)
{
    Splitter *splitter = tracker->splitter;
    uint64_t end_ns = tracker_cpu_clock_ns(tracker) + SLICE_NS;

    pthread_mutex_lock(&tracker->lock);

    bool is_on = tracker->trace != NULL;

    pthread_mutex_unlock(&tracker->lock);
    if (!is_on) {
        splitter->trace_cursor = 0;
        return false;
    }
    for (; splitter->trace_cursor < splitter->count && tracker_cpu_clock_ns(tracker) < end_ns;
         splitter->trace_cursor++)
        if (may_be_huge(tracker, splitter->trace_cursor))
            splitter_resize(tracker, splitter->trace_cursor, false, VERDICT_NONE);
    splitter->retry_ns = 0;
    return true;
}

uint64_t splitter_step(Tracker *tracker, uint64_t now_ns, Demand demand, const TrackerNeed *need)
{
    Splitter *splitter = tracker->splitter;

    if (!splitter)
        return UINT64_MAX;
    plan(tracker);
    if (split_for_trace(tracker))
        return splitter_is_ready_for_trace(splitter) ? UINT64_MAX : 0;
    if (demand == DEMAND_SHORT) {
        splitter->calm_ns = now_ns + tracker->options.policy.cold_after_ns;
        splitter->retry_ns = 0;
    }
    if (splitter->pending > 0) {
        uint64_t end_ns = tracker_cpu_clock_ns(tracker) + SLICE_NS;

        while (splitter->pending > 0 && now_ns >= splitter->next_split_ns &&
               tracker_cpu_clock_ns(tracker) < end_ns)
            splitter->next_split_ns = now_ns + carry_out_one(tracker);
        return MAX(size_less(splitter->next_split_ns, now_ns), NS_PER_MS / 10);
    }
    return joiner_step(tracker, now_ns, need);
}
