/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A scan of all RAM reads holes too, and shared memory has no way to show it zeros but to give it a
 * page. So those pages are noted, and freed again as soon as the scan has passed them.
 */
#include "engine/pager/internal.h"

#include <sys/eventfd.h>

#include "util/lock.h"

bool scan_has_thread(const Scan *scan, pid_t thread)
{
    pid_t leader = scan->thread;

    if (leader == 0 || thread == leader)
        return leader != 0;
    for (unsigned i = 0; i < scan->helper_count; i++)
        if (scan->helpers[i] == thread)
            return true;
    return false;
}

void scan_set_helpers(Scan *scan, const VmtierScanHelpers *helpers)
{
    for (unsigned i = 0; i < helpers->count; i++)
        scan->helpers[i] = (pid_t)helpers->thread_ids[i];
    scan->helper_count = helpers->count;
}

/* Whether the notes take more than this many quarters of their room. */
static bool is_above(const Scan *scan, unsigned quarters)
{
    return scan->filled_count >= SCAN_FILL_RANGES / 4 * quarters ||
           scan->filled_frames >= SCAN_FILL_FRAMES / 4 * quarters;
}

bool scan_may_fill(const Scan *scan)
{
    return !is_above(scan, 4);
}

void pager_note_scan_fill(Pager *pager, FrameRange range)
{
    Scan *scan = &pager->scan;
    bool was_above;

    {
        LOCK_SCOPE(&scan->lock);
        was_above = is_above(scan, 2);
        /* Two threads may both have found room. One range then stays, as any page of zeros. */
        if (scan->filled_count == SCAN_FILL_RANGES)
            return;
        scan->filled[(scan->first_filled + scan->filled_count++) % SCAN_FILL_RANGES] = range;
        scan->filled_frames += range.count;
    }
    if (!was_above && is_above(scan, 2))
        eventfd_write(pager->shared->attention, 1);
}

/* The newest quarter stays while the scan goes on, since it may still be reading there. */
static bool take_passed(Scan *scan, FrameRange *range)
{
    LOCK_SCOPE(&scan->lock);
    if (scan->filled_count == 0 || (scan->thread != 0 && !is_above(scan, 1)))
        return false;
    *range = scan->filled[scan->first_filled];
    scan->first_filled = (scan->first_filled + 1) % SCAN_FILL_RANGES;
    scan->filled_count--;
    scan->filled_frames -= range->count;
    return true;
}

void pager_reopen_holes(Engine *engine)
{
    Pager *pager = pager_of(engine);
    FrameIndex frames[ENGINE_BATCH_FRAMES];
    FrameRange range;

    for (unsigned turn = 0; turn < SCAN_FILL_RANGES && take_passed(&pager->scan, &range); turn++) {
        for (FrameCount i = 0; i < range.count; i++)
            frames[i] = range.first + i;
        pager_empty_zeros(pager, frames, range.count);
        pager_cue_waiting(pager);
    }
}
