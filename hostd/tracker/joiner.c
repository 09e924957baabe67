/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Makes huge pages of small ones while there is memory to spare. */
#include "tracker/splitter.h"
#include "util/clock.h"
#include "util/size.h"

/* Without this many resident frames, a region is not used enough to be worth reading back. */
#define JOIN_RESIDENT_FRAMES (REGION_FRAMES / 32)
/* Joining takes half a core at most, and 1 to 4 ms a region: 64 GiB in one to four minutes. */
#define JOIN_REST_FACTOR 1U
#define JOIN_SEARCH_NS   (NS_PER_SECOND / 2)
/* The host may have had no huge page to give. */
#define JOIN_RETRY_NS (60 * NS_PER_SECOND)

static bool is_join_candidate(Tracker *tracker, RegionIndex index)
{
    LOCK_SCOPE(&tracker->lock);
    const HugeRegion *region = region_at(tracker->splitter, index);

    return !region->is_huge && !region->was_tried && region->present > JOIN_RESIDENT_FRAMES;
}

/* Holes are filled where the guest is touching new memory, and not where it has given some back. */
static bool is_worth_joining(const Tracker *tracker, RegionIndex index, const TrackerNeed *need)
{
    const HugeRegion *region = region_at(tracker->splitter, index);
    unsigned resident = count_frames(tracker, ENGINE_BITS_RESIDENT, index);

    if (resident < JOIN_RESIDENT_FRAMES || count_frames(tracker, ENGINE_BITS_HUGE, index) > 0)
        return false;
    /* It was split to find its idle frames. */
    if (tracker->options.policy.idle_after_ns > 0 && region->verdict != VERDICT_NONE)
        return false;
    if (resident == REGION_FRAMES)
        return true;
    if (count_frames(tracker, ENGINE_BITS_EVICTED, index) == 0)
        return region->is_filling || region->is_known;
    return !need->keeps_evicted && tracker->options.policy.idle_after_ns == 0;
}

/* Returns when to go on. */
static uint64_t join_next(Tracker *tracker, uint64_t now_ns, const TrackerNeed *need)
{
    Splitter *splitter = tracker->splitter;
    uint64_t start_ns = tracker_cpu_clock_ns(tracker);

    while (splitter->join_cursor < splitter->count) {
        RegionIndex index = splitter->join_cursor++;

        if (!is_join_candidate(tracker, index) || !is_worth_joining(tracker, index, need))
            continue;
        splitter_resize(tracker, index, true, VERDICT_NONE);
        return now_ns + (JOIN_REST_FACTOR + 1) * (tracker_cpu_clock_ns(tracker) - start_ns);
    }
    splitter->join_cursor = 0;
    return now_ns + JOIN_SEARCH_NS;
}

/* Returns whether a search is under way. */
static bool begin_search(Tracker *tracker, uint64_t now_ns)
{
    LOCK_SCOPE(&tracker->lock);
    Splitter *splitter = tracker->splitter;
    bool retries = now_ns >= splitter->retry_ns;

    if (splitter->join_cursor > 0 || !(retries || splitter->may_have_joins))
        return splitter->join_cursor > 0;
    for (RegionIndex index = 0; retries && index < splitter->count; index++)
        region_at(splitter, index)->was_tried = false;
    splitter->retry_ns = retries ? now_ns + JOIN_RETRY_NS : splitter->retry_ns;
    splitter->may_have_joins = false;
    return true;
}

uint64_t joiner_step(Tracker *tracker, uint64_t now_ns, const TrackerNeed *need)
{
    Splitter *splitter = tracker->splitter;

    if (need->spare_bytes < frames_to_bytes(REGION_FRAMES) || now_ns < splitter->calm_ns)
        return UINT64_MAX;
    if (now_ns >= splitter->next_join_ns && begin_search(tracker, now_ns))
        splitter->next_join_ns = join_next(tracker, now_ns, need);
    return splitter->join_cursor > 0
               ? MAX(size_less(splitter->next_join_ns, now_ns), NS_PER_MS / 10)
               : UINT64_MAX;
}
