/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Chooses the size of each region's pages. One bit answers for a huge page, so a warm one may be
 * mostly cold inside. When cold frames run out, a few are split and put on trial. What they show
 * is taken to hold for their neighbours, since guests allocate in runs, and for huge pages that
 * are touched about as often. The most promising are split next, and the dense are joined again.
 */
#include <math.h>

#include "tracker/splitter.h"
#include "util/clock.h"
#include "util/size.h"

/* A share of a region's frames. */
#define ALL 255U
/* A huge page is not worth less than an eighth of its memory. */
#define LEAST_SPARE (ALL / 8)
/* Where less is expected, it is left whole. */
#define LEAST_PROMISE (ALL / 4)
/* What all regions have shown weighs as much as one that lies this far away. */
#define NEIGHBOURHOOD 16.0F
/* It takes more than so many dense regions to give up on the rest. */
#define GUESS_WEIGHT 8.0F

/* A first wave is a quarter of the need, so that it samples a large VM as well as a small one. */
#define FIRST_WAVE_REGIONS 4U
#define FIRST_WAVE_DIVISOR 4U
/* Each sparse region found vouches for so many more: two waves cover any need. */
#define WAVE_GROWTH 8U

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

static void recount(Splitter *splitter, HugeRegion *region)
{
    bool promising = region->is_warm && (region->verdict == VERDICT_DUE ||
                                         (region->verdict == VERDICT_NONE && !region->is_hopeless));

    splitter->promising += (RegionIndex)promising - region->is_counted;
    region->is_counted = promising;
}

static void set_verdict(Splitter *splitter, HugeRegion *region, Verdict verdict)
{
    splitter->pending -= region->verdict == VERDICT_DUE || region->verdict == VERDICT_DENSE;
    splitter->pending += verdict == VERDICT_DUE || verdict == VERDICT_DENSE;
    region->verdict = (uint8_t)verdict;
    recount(splitter, region);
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
        set_verdict(splitter, region, VERDICT_DENSE);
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

/* What the regions of each heat have shown. A huge page that is seldom touched cannot be dense. */
static void average_spare(Tracker *tracker, float *by_heat)
{
    Splitter *splitter = tracker->splitter;
    const PolicyOptions *options = &tracker->options.policy;
    Round life = (Round)(verdict_life_ns(options) / policy_round_ns(options));
    /* One stall of QEMU fails a whole wave of splits, and says nothing of those regions. */
    Round retry = MIN((Round)(options->cold_after_ns / policy_round_ns(options)), life);
    float sums[2] = {GUESS_WEIGHT * ALL, GUESS_WEIGHT * ALL / 2},
          counts[2] = {GUESS_WEIGHT, GUESS_WEIGHT};

    for (RegionIndex index = 0; index < splitter->count; index++) {
        HugeRegion *region = region_at(splitter, index);

        if (region->verdict == VERDICT_GIVEN &&
            tracker->sweep.number > region->since + (region->has_resisted ? retry : life)) {
            region->is_known = false;
            set_verdict(splitter, region, VERDICT_NONE);
        }
        sums[region->is_hot] += region->is_known ? (float)region->spare : 0;
        counts[region->is_hot] += region->is_known ? 1.0F : 0;
    }
    by_heat[0] = sums[0] / counts[0];
    by_heat[1] = sums[1] / counts[1];
}

static RegionIndex next_known(const Splitter *splitter, RegionIndex from)
{
    while (from < splitter->count && !region_at(splitter, from)->is_known)
        from++;
    return from;
}

/* Gives each candidate its promise, and tallies those. */
static void survey(Tracker *tracker, RegionIndex *by_promise)
{
    Splitter *splitter = tracker->splitter;
    float by_heat[2];
    RegionIndex sides[2] = {splitter->count, next_known(splitter, 0)};

    average_spare(tracker, by_heat);
    splitter->best_promise = 0;
    for (RegionIndex index = 0; index < splitter->count; index++) {
        HugeRegion *region = region_at(splitter, index);
        float weight = 1 / NEIGHBOURHOOD, sum = weight * by_heat[region->is_hot];

        if (index == sides[1]) {
            sides[0] = index;
            sides[1] = next_known(splitter, index + 1);
        }
        if (!region->is_warm || region->verdict != VERDICT_NONE)
            continue;
        for (unsigned side = 0; side < 2; side++) {
            if (sides[side] == splitter->count)
                continue;

            float nearness = 1 / fmaxf(fabsf((float)sides[side] - (float)index), 1);

            weight += nearness;
            sum += nearness * (float)region_at(splitter, sides[side])->spare;
        }
        region->promise = (uint8_t)(sum / weight);
        region->is_hopeless = region->promise < LEAST_PROMISE;
        recount(splitter, region);
        by_promise[region->promise]++;
        splitter->best_promise = MAX(splitter->best_promise, region->promise);
    }
}

/* How many more may be split. One that was split only now has yet to show whether it is dense. */
static RegionIndex wave_size(const Tracker *tracker, FrameCount wanted)
{
    const Splitter *splitter = tracker->splitter;
    Round showing = tracker->options.policy.rounds * 3 / 8;
    RegionIndex sparse = 0, young = 0;

    for (RegionIndex index = 0; index < splitter->count; index++) {
        const HugeRegion *region = region_at(splitter, index);

        if ((region->is_known || region->verdict == VERDICT_AWAITED) &&
            tracker->sweep.number <= region->since + showing)
            young++;
        else
            sparse += region->is_known && region->spare >= ALL / 2;
    }

    RegionIndex first = MAX(FIRST_WAVE_REGIONS, wanted / REGION_FRAMES / FIRST_WAVE_DIVISOR);

    /* With none promising, warm frames are about to go: a few tries are still the cheaper. */
    return (RegionIndex)size_less(
        MIN(MAX(first, WAVE_GROWTH * sparse), MAX(splitter->promising, FIRST_WAVE_REGIONS) + young),
        young);
}

/* Takes the most promising. Among equals it spreads out, which teaches the most. */
static void choose_wave(Splitter *splitter, const RegionIndex *by_promise, RegionIndex size,
                        FrameCount wanted)
{
    RegionIndex better = 0, equals = 0;
    uint64_t expected = 0;
    unsigned least = ALL + 1;

    while (least > 0 && better + equals < size && expected < wanted) {
        least--;

        uint64_t each = MAX((uint64_t)least * REGION_FRAMES / ALL, 1U);

        better += equals;
        equals = (RegionIndex)MIN(MIN(by_promise[least], size - better),
                                  (wanted - expected + each - 1) / each);
        expected += equals * each;
    }
    for (uint64_t index = 0, turn = by_promise[least] / 2; index < splitter->count; index++) {
        HugeRegion *region = region_at(splitter, (RegionIndex)index);

        if (!region->is_warm || region->verdict != VERDICT_NONE || region->promise < least)
            continue;
        turn += region->promise == least ? equals : 0;
        if (region->promise > least || turn >= by_promise[least])
            set_verdict(splitter, region, VERDICT_DUE);
        turn %= MAX(by_promise[least], 1U);
    }
}

static void plan(Tracker *tracker)
{
    LOCK_SCOPE(&tracker->lock);
    Splitter *splitter = tracker->splitter;
    const PolicyCounts counts = policy_counts(tracker->policy);
    Round now = tracker->sweep.number, period = tracker->options.policy.rounds;
    RegionIndex by_promise[ALL + 1] = {0};

    splitter->count = policy_region_count(tracker->policy);
    if (!tracker->sweep.trying || splitter->pending > 0 || now < splitter->surveyed + period / 8)
        return;
    splitter->surveyed = now;

    survey(tracker, by_promise);
    tracker_publish_counts(tracker);

    /* Huge pages that may be wholly cold come first. The need has yet to follow the newly cold. */
    FrameCount wanted = (FrameCount)size_less(tracker->trials.wanted,
                                              counts.untouched + counts.unjudged +
                                                  2 * size_less(counts.cold, splitter->cold));

    splitter->cold = counts.cold;
    /* A region is only its rounding. */
    RegionIndex size = wanted > REGION_FRAMES ? wave_size(tracker, wanted) : 0;

    if (size > 0)
        choose_wave(splitter, by_promise, size, wanted);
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
    if (region->verdict == VERDICT_DENSE &&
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
