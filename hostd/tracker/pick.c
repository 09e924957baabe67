/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Names the victims, and tells the policy what became of them. */
#include "tracker/internal.h"

/* A pick looks at so many regions for frames that arrived since the last round: about 15 µs. */
#define CATCH_UP_REGIONS 256U
/* A last look at a region costs as much as two evictions. */
#define LAST_LOOK_FRAMES 8U

static bool knows_a_victim(const Tracker *tracker)
{
    PolicyCounts counts = policy_counts(tracker->policy);

    return counts.resident > counts.held;
}

/* Frames that came since the last round may be better victims than those known, or the only ones.
 */
static void catch_up(Tracker *tracker, Warmth warmth, size_t wanted)
{
    PolicyCounts counts = policy_counts(tracker->policy);
    RegionUpdate update;
    EngineStats stats;

    tracker->engine->ops->stats(tracker->engine, &stats);
    if (stats.resident_bytes == frames_to_bytes(counts.resident) ||
        (!stats.scanning && (warmth != WARMTH_ANY || counts.cold + counts.unjudged >= wanted)))
        return;

    tracker_follow_layout(tracker);
    RegionIndex count = policy_region_count(tracker->policy);
    for (RegionIndex done = 0; done < count; done++) {
        if (done > 0 && done % CATCH_UP_REGIONS == 0 && knows_a_victim(tracker))
            break;
        tracker_update_region(tracker, tracker->catch_up_cursor, &update, stats.scanning);
        tracker->catch_up_cursor = (tracker->catch_up_cursor + 1) % count;
    }
}

static size_t pick(Tracker *tracker, Warmth warmth, FrameIndex *frames, size_t max)
{
    LOCK_SCOPE(&tracker->lock);

    max = MIN(max, ENGINE_BATCH_FRAMES);
    catch_up(tracker, warmth, max);
    if (warmth == WARMTH_ANY && policy_counts(tracker->policy).cold < max) {
        tracker->reached_warm = true;
        tracker_note_warm_loss(tracker);
    }

    size_t count = policy_pick(tracker->policy, warmth, frames, max);
    tracker_publish_counts(tracker);
    return count;
}

/* A verdict can be minutes old. Takes out the frames that have been touched since. */
static size_t spare_touched(Tracker *tracker, FrameIndex *frames, size_t count)
{
    size_t kept = 0;

    for (size_t first = 0, end = 0; first < count; first = end) {
        RegionIndex index = frames[first] / REGION_FRAMES;
        RegionBits touched;

        while (end < count && frames[end] / REGION_FRAMES == index)
            end++;
        if (end - first < LAST_LOOK_FRAMES || !tracker_look_again(tracker, index, &touched))
            touched = (RegionBits){0};
        for (size_t i = first; i < end; i++)
            if (!bitmap_test(touched.words, frames[i] % REGION_FRAMES))
                frames[kept++] = frames[i];
    }
    return kept;
}

size_t tracker_pick(Tracker *tracker, Warmth warmth, FrameIndex *frames, size_t max)
{
    EngineStats stats;

    /* A scan touches every frame. */
    tracker->engine->ops->stats(tracker->engine, &stats);

    bool looks = warmth != WARMTH_ANY && policy_holds_trials(tracker->policy) && !stats.scanning &&
                 !tracker->was_scanning;
    size_t count, kept;

    /* This ends, since a frame that was found touched is no longer armed. */
    do {
        count = pick(tracker, warmth, frames, max);
        kept = looks ? spare_touched(tracker, frames, count) : count;
    } while (count > 0 && kept == 0);
    return kept;
}

static void report(Tracker *tracker, const FrameIndex *frames, size_t count, bool with_stayers)
{
    LOCK_SCOPE(&tracker->lock);
    uint64_t resident = 0;

    for (size_t i = 0; i < count; i++) {
        FrameRange word = {frames[i] / WORD_BITS * WORD_BITS, WORD_BITS};

        if (i == 0 || frames[i - 1] / WORD_BITS != frames[i] / WORD_BITS)
            tracker->engine->ops->read_bits(tracker->engine, ENGINE_BITS_RESIDENT, word, &resident);

        bool gone = !(resident & bitmap_mask(frames[i]));

        if (gone || with_stayers)
            policy_evicted(tracker->policy, frames[i], gone);
    }
    tracker_publish_counts(tracker);
}

void tracker_evicted(Tracker *tracker, const FrameIndex *frames, size_t count)
{
    report(tracker, frames, count, true);
}

void tracker_evicted_zeros(Tracker *tracker, const FrameIndex *frames, size_t count)
{
    report(tracker, frames, count, false);
}
