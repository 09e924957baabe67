/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finds the pages of zeros, which cost nothing to keep out of RAM. Guests clear memory in long
 * runs, so a few probes tell whether a region is worth a look: 64 GiB take a tenth of a second.
 */
#include "tracker/internal.h"

#define PROBES 8U
/* A region is probed again once it has gained so many frames. */
#define GAIN_FRAMES (REGION_FRAMES / PROBES)
/* And after this long if victims are scarce, since a guest can clear pages in place. */
#define STALE_SECONDS 120U
/* About a millisecond. */
#define PROBES_PER_STEP 512U

static ZeroRegion *zeros_of(const Tracker *tracker, RegionIndex index)
{
    return (ZeroRegion *)tracker->zero_regions.base + index;
}

static void read_resident(const Tracker *tracker, RegionIndex index, RegionBits *resident)
{
    tracker->engine->ops->read_bits(tracker->engine, ENGINE_BITS_RESIDENT, region_frames(index),
                                    resident->words);
}

static size_t list_unused(Tracker *tracker, RegionIndex index, const RegionBits *resident,
                          FrameIndex *frames)
{
    FrameIndex first = region_frames(index).first;
    size_t count = 0;

    LOCK_SCOPE(&tracker->lock);
    FOR_EACH_BIT (offset, resident)
        if (!policy_is_in_use(tracker->policy, first + offset))
            frames[count++] = first + offset;
    return count;
}

/* How many of the frames hold zeros, if at least half do. With fewer, a huge page is better whole.
 */
static unsigned probe(const Tracker *tracker, const FrameIndex *frames, size_t count)
{
    unsigned misses = 0;

    if (count < GAIN_FRAMES)
        return 0;
    for (unsigned i = 0; i < PROBES && misses <= PROBES / 2; i++)
        misses += !tracker->engine->ops->is_zero(tracker->engine,
                                                 frames[(2 * i + 1) * count / PROBES / 2]);
    return misses > PROBES / 2 ? 0 : (unsigned)count * (PROBES - misses) / PROBES;
}

static void set_estimate(Tracker *tracker, ZeroRegion *region, unsigned frames)
{
    tracker->zero_frames += (uint64_t)frames - region->estimate;
    region->estimate = (uint16_t)frames;
}

/* Returns whether it has probed. */
static bool survey_region(Tracker *tracker, RegionIndex index, uint32_t now_s, bool tight)
{
    ZeroRegion *region = zeros_of(tracker, index);
    FrameIndex frames[REGION_FRAMES];
    RegionBits resident;

    read_resident(tracker, index, &resident);

    unsigned count = region_bits_count(&resident);

    set_estimate(tracker, region, MIN(region->estimate, count));
    region->least_resident = (uint16_t)MIN(region->least_resident, count);
    if (count < region->least_resident + GAIN_FRAMES &&
        !(tight && count >= GAIN_FRAMES && now_s >= region->probed_s + STALE_SECONDS))
        return false;
    set_estimate(tracker, region,
                 probe(tracker, frames, list_unused(tracker, index, &resident, frames)));
    region->least_resident = (uint16_t)count;
    region->probed_s = now_s;
    return true;
}

bool tracker_survey_zeros(Tracker *tracker, uint64_t now_ns, Demand demand,
                          const EngineStats *stats)
{
    ZeroSurvey *survey = &tracker->zero_survey;
    RegionIndex count = (RegionIndex)(tracker->zero_regions.size_bytes / sizeof(ZeroRegion));
    uint64_t arrived_frames = stats->resident_bytes / frame_size_bytes() + engine_evictions(stats);
    uint32_t now_s = (uint32_t)(now_ns / NS_PER_SECOND);
    bool tight = demand != DEMAND_PLENTIFUL && !tracker->ease.is_on;

    /* What a scan brings in is the first to go anyway. */
    if (!tracker->engine->ops->can.find_zeros || stats->scanning)
        return false;
    count = MIN(count, tracker->layout->frame_count / REGION_FRAMES);
    if (survey->next == 0) {
        bool has_grown = arrived_frames - survey->arrived_frames >= GAIN_FRAMES;

        if (!(has_grown && (now_s > survey->begun_s || demand > survey->demand)) &&
            !(tight && now_s >= survey->begun_s + STALE_SECONDS / 4))
            return false;
        *survey =
            (ZeroSurvey){.arrived_frames = arrived_frames, .begun_s = now_s, .demand = demand};
    }
    for (unsigned probes = 0; survey->next < count && probes < PROBES_PER_STEP; survey->next++)
        probes += survey_region(tracker, survey->next, now_s, tight) ? PROBES : 0;
    if (survey->next >= count)
        survey->next = 0;
    return survey->next > 0;
}

size_t tracker_pick_zeros(Tracker *tracker, FrameIndex *frames)
{
    RegionIndex count = (RegionIndex)(tracker->zero_regions.size_bytes / sizeof(ZeroRegion));

    for (RegionIndex seen = 0; seen < count && tracker->zero_frames > 0; seen++) {
        RegionIndex index = tracker->zero_cursor = (tracker->zero_cursor + 1) % count;
        ZeroRegion *region = zeros_of(tracker, index);
        RegionBits resident;

        if (region->estimate == 0)
            continue;
        set_estimate(tracker, region, 0);
        read_resident(tracker, index, &resident);

        size_t found = list_unused(tracker, index, &resident, frames);

        if (probe(tracker, frames, found) > 0)
            return found;
    }
    return 0;
}
