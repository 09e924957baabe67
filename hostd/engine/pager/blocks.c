/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A pager's blocks of RAM: as they come, are looked up, are discarded from, and go. */
#include "engine/pager/internal.h"

#include <errno.h>

#include "util/crash.h"
#include "util/error.h"
#include "util/lock.h"

Block *pager_block_at_address(Pager *pager, uint64_t address)
{
    LOCK_SCOPE(&pager->lock);
    for (unsigned i = 0; i < pager->blocks->len; i++) {
        Block *block = pager->blocks->pdata[i];

        if (address - block->host_address < frames_to_bytes(block->frames.count)) {
            block->users++;
            return block;
        }
    }
    return NULL;
}

Block *pager_block_from_frame(Pager *pager, FrameIndex frame)
{
    LOCK_SCOPE(&pager->lock);
    for (unsigned i = 0; i < pager->blocks->len; i++) {
        Block *block = pager->blocks->pdata[i];

        if (frame < block_end(block)) {
            block->users++;
            return block;
        }
    }
    return NULL;
}

/* Only the session's thread changes the list, so it alone may read it without the lock. */
static Block *find_serial(const GPtrArray *blocks, uint64_t serial)
{
    for (unsigned i = 0; i < blocks->len; i++)
        if (((Block *)blocks->pdata[i])->serial == serial)
            return blocks->pdata[i];
    return NULL;
}

void pager_unlock(Pager *pager, const Block *block, FrameRange range)
{
    bool awaited = false;

    for (FrameCount i = 0; i < range.count; i++)
        awaited |= frame_unlock(&pager->frames, range.first + i);
    if (awaited)
        uffd_wake(pager->uffd, block_address(block, range.first), frames_to_bytes(range.count));
}

void pager_wake_all(Pager *pager)
{
    /* First, so that a thread that faults again finds its place in a queue. */
    for (Wait wait = 0; wait < WAIT_KINDS; wait++)
        fault_queue_clear(&pager->queues[wait]);
    pager->failed_workers = 0;
    for (FrameIndex frame = 0;;) {
        used_block *block = pager_block_from_frame(pager, frame);

        if (!block)
            return;
        uffd_wake(pager->uffd, block->host_address, frames_to_bytes(block->frames.count));
        frame = block_end(block);
    }
}

static bool clashes(const Pager *pager, const Block *block)
{
    for (unsigned i = 0; i < pager->blocks->len; i++) {
        const Block *other = pager->blocks->pdata[i];

        if (other->serial == block->serial ||
            block->host_address - other->host_address < frames_to_bytes(other->frames.count) ||
            other->host_address - block->host_address < frames_to_bytes(block->frames.count))
            return true;
    }
    return false;
}

bool pager_place_block(Pager *pager, Block *block, GError **error)
{
    g_autoptr(Block) owned = block;
    unsigned at = 0;

    if (pager->blocks->len >= VMTIER_MAX_BLOCKS || clashes(pager, block))
        return fail(error, VMTIER_ERROR_INVALID, "QEMU sent too many blocks, or one twice");
    if (!placement_place(pager->placement, block->serial, &block->frames, error))
        return false;
    crash_point("block-placed");

    FrameCount frame_count = (FrameCount)frames_align(block_end(block));

    if (!store_grow(pager->store, frame_count, error) ||
        !arena_grow(&pager->huge.states, frame_count / FRAME_ALIGNMENT, error) ||
        !arena_grow(&pager->frames.groups, frames_size_bytes(frame_count), error))
        return false;
    for (FrameIndex frame = block->frames.first; frame < block_end(block); frame++)
        if (store_place(pager->store, frame) != STORE_PLACE_NONE)
            frame_set(&pager->frames, frame, FRAME_EVICTED);

    LOCK_SCOPE(&pager->lock);
    while (at < pager->blocks->len &&
           ((Block *)pager->blocks->pdata[at])->frames.first < block->frames.first)
        at++;
    g_ptr_array_insert(pager->blocks, (int)at, g_steal_pointer(&owned));
    return true;
}

/*
 * A page in the memfd is the truth. A stored copy of it is left from a crash between commit and
 * punch, when it was the same, or between restore and forget, when it may be older.
 */
static void found_page(Pager *pager, const Block *block, FrameIndex frame)
{
    if (!frame_is(&pager->frames, frame, FRAME_EVICTED)) {
        frame_became_resident(&pager->frames, frame);
        return;
    }
    frame_lock(&pager->frames, frame);
    store_forget(pager->store, frame);
    frame_became_resident(&pager->frames, frame);
    pager_unlock(pager, block, (FrameRange){frame, 1});
}

bool pager_survey_block(Pager *pager, Block *block, GError **error)
{
    bool maybe_huge = shmem_may_be_huge();

    /* First, so that no page appears behind the survey's back. */
    errno = -uffd_register(pager->uffd, block->host_address, frames_to_bytes(block->frames.count));
    if (errno != 0)
        return fail_errno(error, "cannot register its RAM with the userfaultfd "
                                 "(the pager needs Linux 6.1 with PTE_MARKER_UFFD_WP)");
    for (FrameIndex frame = block->frames.first; frame < block_end(block);) {
        frame = block_next_page(block, frame);
        if (frame == block_end(block))
            break;

        FrameIndex hole = MAX(block_next_hole(block, frame), frame + 1);

        for (; frame < hole; frame++) {
            found_page(pager, block, frame);
            if (maybe_huge)
                frame_set(&pager->frames, frame, FRAME_MAYBE_HUGE);
        }
    }
    block->surveyed = true;
    return true;
}

static void forget_frames(Pager *pager, FrameRange range)
{
    FrameIndex end = MIN(range.first + range.count, store_frame_count(pager->store));

    for (FrameIndex frame = range.first; frame < end; frame++)
        store_forget(pager->store, frame);
}

void pager_forget_other_blocks(Pager *pager, GPtrArray *blocks)
{
    for (unsigned i = pager->placement->places->len; i-- > 0;) {
        Place place = g_array_index(pager->placement->places, Place, i);

        if (!find_serial(blocks, place.serial)) {
            forget_frames(pager, place.frames);
            placement_remove(pager->placement, place.serial);
        }
    }
}

static void mark_empty(Pager *pager, FrameIndex frame)
{
    frame_became_hole(&pager->frames, frame);
    frame_clear(&pager->frames, frame, FRAME_EVICTED);
}

void pager_remove_block(Pager *pager, uint64_t serial)
{
    g_autoptr(Block) block = find_serial(pager->blocks, serial);

    if (!block)
        return;
    pthread_mutex_lock(&pager->lock);
    g_ptr_array_remove(pager->blocks, block);
    pthread_mutex_unlock(&pager->lock);
    /* Its frames and its address may go to another block next. */
    while (block->users > 0)
        g_usleep(1000);
    uffd_unregister(pager->uffd, block->host_address, frames_to_bytes(block->frames.count));
    pager_forget_huge(pager, block);
    forget_frames(pager, block->frames);
    for (FrameIndex frame = block->frames.first; frame < block_end(block); frame++)
        mark_empty(pager, frame);
    placement_remove(pager->placement, serial);
}

static int discard_frames(Pager *pager, const Block *block, FrameRange range)
{
    FrameIndex end = range.first + range.count;

    for (FrameIndex frame = range.first; frame < end; frame++) {
        frame_lock(&pager->frames, frame);
        pager_note_punch(pager, frame);
    }

    int result = block_punch(block, range);

    crash_point("discard-punched");
    forget_frames(pager, range);
    /* Part of a huge page may be zeroed in place of being freed. It then stays resident. */
    for (FrameIndex frame = range.first; frame < end; frame++) {
        FrameIndex page = MIN(block_next_page(block, frame), end);

        for (; frame < page; frame++)
            mark_empty(pager, frame);
        if (frame < end)
            frame_clear(&pager->frames, frame, FRAME_EVICTING);
    }
    pager_unlock(pager, block, range);
    return result;
}

int pager_discard(Pager *pager, const VmtierRange *range)
{
    const Block *block = find_serial(pager->blocks, range->serial);
    FrameRange left;
    int result = 0;

    if (!block || !block_frames_of(block, range, &left))
        return -EINVAL;
    while (left.count > 0 && result == 0) {
        FrameCount count = MIN(left.count, FRAME_ALIGNMENT - left.first % FRAME_ALIGNMENT);

        result = discard_frames(pager, block, (FrameRange){left.first, count});
        left.first += count;
        left.count -= count;
    }
    return result;
}

static int compare_mappings(const void *left, const void *right)
{
    const EngineMapping *a = left;
    const EngineMapping *b = right;

    return (a->guest_address > b->guest_address) - (a->guest_address < b->guest_address);
}

void pager_publish_layout(Pager *pager, const VmtierMap *map)
{
    g_autoptr(EngineLayout) old = pager->layout;
    EngineLayout *layout = engine_layout_new(old->generation + 1, old->frame_count);

    for (unsigned i = 0; i < pager->blocks->len; i++) {
        const Block *block = pager->blocks->pdata[i];

        g_array_append_vals(layout->blocks, &(EngineBlock){block->frames, block->host_address}, 1);
        layout->frame_count = MAX(layout->frame_count, (FrameCount)frames_align(block_end(block)));
    }
    for (uint32_t i = 0; i < map->count; i++) {
        const VmtierMapEntry *entry = &map->entries[i];
        const Block *block = find_serial(pager->blocks, entry->range.serial);
        EngineMapping mapping = {.guest_address = entry->guest_address};

        if (block && block_frames_of(block, &entry->range, &mapping.frames))
            g_array_append_val(layout->map, mapping);
    }
    g_array_sort(layout->map, compare_mappings);

    LOCK_SCOPE(&pager->lock);
    pager->layout = layout;
}
