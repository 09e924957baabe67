/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Which huge pages are split next. What the first few show is taken to hold for their neighbours,
 * since guests allocate in runs, and for huge pages that are touched about as often.
 */
#include <math.h>

#include "tracker/splitter.h"
#include "util/size.h"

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

/* What the regions of each heat have shown. A huge page that is seldom touched cannot be dense. */
static void average_spare(Tracker *tracker, float *by_heat)
{
    Splitter *splitter = tracker->splitter;
    const PolicyOptions *options = &tracker->options.policy;
    Round life = policy_rounds_in(tracker->policy, verdict_life_ns(options));
    /* One stall of QEMU fails a whole wave of splits, and says nothing of those regions. */
    Round retry = MIN(policy_rounds_in(tracker->policy, options->cold_after_ns), life);
    float sums[2] = {GUESS_WEIGHT * ALL, GUESS_WEIGHT * ALL / 2},
          counts[2] = {GUESS_WEIGHT, GUESS_WEIGHT};

    for (RegionIndex index = 0; index < splitter->count; index++) {
        HugeRegion *region = region_at(splitter, index);

        /* It was joined while far sparser ones were to be had, and those may be gone. */
        bool was_passed_over =
            region->is_known && region->is_huge && region->spare >= LEAST_PROMISE;

        if (region->verdict == VERDICT_GIVEN &&
            tracker->sweep.number > region->since + (region->has_resisted ? retry : life)) {
            region->is_known = false;
            set_verdict(splitter, region, VERDICT_NONE);
        } else if (region->verdict == VERDICT_GIVEN && was_passed_over &&
                   tracker->sweep.number > region->since + retry) {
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
        region->promise = region->is_known ? region->spare : (uint8_t)(sum / weight);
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

void waves_plan(Tracker *tracker)
{
    Splitter *splitter = tracker->splitter;
    const PolicyCounts counts = policy_counts(tracker->policy);
    Round now = tracker->sweep.number, period = tracker->options.policy.rounds;
    RegionIndex by_promise[ALL + 1] = {0};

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
