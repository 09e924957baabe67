/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/prefetch.h"

#include <glib.h>

static bool continues(const PrefetchSlot *slot, FrameIndex frame, unsigned reach)
{
    FrameRange last = slot->last_read;

    if (last.count == 0)
        return false;
    if (frame < last.first)
        return last.first - frame < reach;
    /* Within the last window too: one read cannot always cover all of it. */
    return frame - last.first < last.count + reach;
}

static FrameRange window_at(FrameIndex frame, FrameCount size, bool downwards, FrameRange bounds)
{
    if (downwards) {
        size = MIN(size, frame - bounds.first + 1);
        return (FrameRange){frame + 1 - size, size};
    }
    return (FrameRange){frame, MIN(size, bounds.first + bounds.count - frame)};
}

FrameRange prefetch_plan(Prefetcher *prefetcher, const PrefetchOptions *options, FrameIndex frame,
                         FrameRange bounds)
{
    for (unsigned i = 0; i < 2; i++) {
        unsigned index = prefetcher->recent_slot ^ i;
        PrefetchSlot *slot = &prefetcher->slots[index];

        if (!continues(slot, frame, options->step))
            continue;

        FrameCount size = MIN(slot->last_read.count + options->step, options->max_window);

        /* Only a stream's first continuation says anything about new streams. */
        if (!slot->continued && prefetcher->distrust > 0)
            prefetcher->distrust--;
        slot->last_read = window_at(frame, size, frame < slot->last_read.first, bounds);
        slot->continued = true;
        prefetcher->recent_slot = index;
        return slot->last_read;
    }

    PrefetchSlot *slot = &prefetcher->slots[prefetcher->recent_slot ^= 1];

    /* A guest that used a window to its end would have faulted just past it. */
    if (options->shrink && slot->last_read.count > 0 && !slot->continued)
        prefetcher->distrust = MIN(prefetcher->distrust + 2, options->step - 1);

    FrameCount size = MIN(options->step - prefetcher->distrust, options->max_window);

    *slot = (PrefetchSlot){.last_read = window_at(frame, size, false, bounds)};
    return slot->last_read;
}
