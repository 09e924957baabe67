/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Puts stored pages back into the guest. */
#include "engine/pager/internal.h"

#include <errno.h>

#include "util/crash.h"

static void restored(Pager *pager, FrameIndex frame, bool demanded)
{
    uint64_t trouble = atomic_load_explicit(&pager->trouble, memory_order_relaxed);

    store_restored(pager->store, frame, demanded);
    frame_became_resident(&pager->frames, frame);
    frame_set(&pager->frames, frame, demanded ? FRAME_SWAPPED_IN : FRAME_UNASKED);
    if ((FrameIndex)trouble == frame)
        atomic_compare_exchange_strong(&pager->trouble, &trouble, NO_TROUBLE);
}

/*
 * There is a page where a hole should be. Once the survey is over, only something that bypasses
 * the userfaultfd can have put it there. The guest may have written to it since, so it stays.
 */
static void found_in_place(Pager *pager, const Block *block, FrameIndex frame)
{
    if (block->surveyed)
        pager->bypassed_frames++;
    store_forget(pager->store, frame);
    frame_became_resident(&pager->frames, frame);
}

int pager_deliver(Pager *pager, const Block *block, FrameRange range, const void *pages,
                  bool demanded)
{
    for (FrameCount done = 0; done < range.count;) {
        uint64_t address = block_address(block, range.first + done);

        crash_point("restore-loaded");

        ssize_t filled =
            uffd_fill(pager->uffd, address, (const char *)pages + frames_to_bytes(done),
                      frames_to_bytes(range.count - done));

        if (filled == -EEXIST) {
            found_in_place(pager, block, range.first + done++);
            uffd_wake(pager->uffd, address, frame_size_bytes());
            continue;
        }
        if (filled < 0)
            return (int)filled;
        crash_point("restore-copied");

        FrameCount count = (FrameCount)((size_t)filled / frame_size_bytes());

        pager->granted_frames -= count;
        for (; count > 0; count--)
            restored(pager, range.first + done++, demanded);
    }
    return 0;
}

/* Delivers the pages that are not NULL, neighbours together, and unlocks the locked frames. */
static unsigned deliver_window(Pager *pager, const Block *block, FrameRange window, uint32_t locked,
                               const void *const pages[])
{
    unsigned delivered = 0;

    for (FrameCount i = 0, count; i < window.count; i += count) {
        count = 1;
        if (!(locked & 1U << i))
            continue;
        while (pages[i] && i + count < window.count &&
               pages[i + count] == (const char *)pages[i] + frames_to_bytes(count))
            count++;

        FrameRange run = {window.first + i, count};

        if (pages[i] && pager_deliver(pager, block, run, pages[i], false) == 0)
            delivered += count;
        pager_unlock(pager, block, run);
    }
    return delivered;
}

static bool try_lock_evicted(Pager *pager, FrameIndex frame)
{
    return frame_is(&pager->frames, frame, FRAME_EVICTED) && frame_try_lock(&pager->frames, frame);
}

unsigned pager_restore_from_pool(Pager *pager, const Block *block, FrameRange window,
                                 StoreContext *context, void *buffer)
{
    const void *pages[PREFETCH_MAX_WINDOW] = {0};
    uint32_t locked = 0;

    for (FrameCount i = 0; i < window.count; i++) {
        FrameIndex frame = window.first + i;
        char *page = (char *)buffer + frames_to_bytes(i);

        if (store_place(pager->store, frame) == STORE_PLACE_TIER || !try_lock_evicted(pager, frame))
            continue;
        locked |= 1U << i;
        if (store_load(pager->store, context, frame, page) == 0)
            pages[i] = page;
    }
    return deliver_window(pager, block, window, locked, pages);
}

uint32_t pager_lock_covered(Pager *pager, const StoreRead *plan)
{
    uint32_t locked = 0;

    for (FrameCount i = 0; i < plan->window.count; i++)
        if ((plan->covered & 1U << i) && try_lock_evicted(pager, plan->window.first + i))
            locked |= 1U << i;
    return locked;
}

unsigned pager_restore_covered(Pager *pager, const Block *block, const StoreRead *plan,
                               uint32_t locked, const void *buffer)
{
    const void *pages[PREFETCH_MAX_WINDOW] = {0};

    for (FrameCount i = 0; buffer && i < plan->window.count; i++)
        if ((locked & 1U << i) &&
            store_read_page(pager->store, plan, buffer, plan->window.first + i, &pages[i]) != 0)
            pages[i] = NULL;
    return deliver_window(pager, block, plan->window, locked, pages);
}

static void restore_with_neighbours(Pager *pager, const Block *block, FrameIndex frame,
                                    FrameRange window, void *buffer)
{
    StoreRead plan;

    if (store_read_begin(pager->store, frame, window, &plan) != 0)
        return;

    uint32_t locked = pager_lock_covered(pager, &plan);
    ssize_t size = pread(plan.fd, buffer, plan.length, (off_t)plan.offset);
    int result = size < 0 ? -errno : (int)size;

    pager_restore_covered(pager, block, &plan, locked, size == plan.length ? buffer : NULL);
    store_read_end(pager->store, &plan, result);
}

/* The slow way, which knows why a frame stays evicted. */
static int restore_alone(Pager *pager, const Block *block, FrameIndex frame, Scratch *scratch)
{
    FrameRange range = {frame, 1};
    int result = 0;

    frame_lock(&pager->frames, frame);
    if (frame_is(&pager->frames, frame, FRAME_EVICTED)) {
        result = store_fetch(pager->store, scratch->context, frame, scratch->pages);
        if (result == 0)
            result = pager_deliver(pager, block, range, scratch->pages, false);
    }
    pager_unlock(pager, block, range);
    return result;
}

int pager_restore_range(Pager *pager, const Block *block, FrameRange range, Scratch *scratch)
{
    FrameIndex end = range.first + range.count;
    int failure = 0;

    for (FrameIndex frame = range.first; frame < end; frame++) {
        FrameRange window = {frame, MIN(end - frame, PREFETCH_MAX_WINDOW)};

        if (!frame_is(&pager->frames, frame, FRAME_EVICTED))
            continue;
        if (store_place(pager->store, frame) == STORE_PLACE_TIER)
            restore_with_neighbours(pager, block, frame, window, scratch->pages);
        else
            pager_restore_from_pool(pager, block, window, scratch->context, scratch->pages);

        int result = restore_alone(pager, block, frame, scratch);

        /* One bad page does not keep the others from coming back. */
        if (failure == 0)
            failure = result;
    }
    return failure;
}
