/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Eviction: protect, check DMA pins, read, stage, commit, punch, verify. */
#include "engine/pager/internal.h"

#include <errno.h>

#include "engine/pages.h"
#include "util/crash.h"

#define LARGE_BATCH_FRAMES (ENGINE_BATCH_FRAMES * 3 / 4)
/* A large batch is shared out in parts of half a millisecond each. */
#define PART_FRAMES  64U
#define MOST_HELPERS (ENGINE_BATCH_FRAMES / PART_FRAMES - 1)

/* Frames of one block, ascending; pages[i] and tickets[i] belong to frames[i]. */
typedef struct {
    Pager *pager;
    const Block *block;
    Scratch *scratch;
    bool to_empty; /* pages of zeros leave no entry in the store */
    bool is_hurried;
    FrameIndex frames[ENGINE_BATCH_FRAMES];
    StoreTicket tickets[ENGINE_BATCH_FRAMES];
    size_t count;
    int evicted;
    int failure; /* the last -errno */
} Batch;

static void unprotect(const Batch *batch, FrameRange run)
{
    for (FrameCount i = 0; i < run.count; i++)
        frame_clear(&batch->pager->frames, run.first + i, FRAME_EVICTING);
    /* If this fails, the guest's next write takes the protection off. */
    uffd_unprotect(batch->pager->uffd, block_address(batch->block, run.first),
                   frames_to_bytes(run.count));
}

/* Adds those of a run of locked frames to the batch that nothing can write to any more. */
static void protect_run(Batch *batch, FrameRange run)
{
    Pager *pager = batch->pager;
    int result = uffd_protect(pager->uffd, block_address(batch->block, run.first),
                              frames_to_bytes(run.count));

    crash_point("evict-protected");
    /*
     * The pins are read after the protection is in place, in one order with QEMU's raising of a pin
     * before its I/O: DMA that we do not see here has yet to touch the page, and will fault.
     */
    atomic_fetch_add(&pager->pin_barrier, 1);
    for (FrameIndex frame = run.first; frame < run.first + run.count; frame++) {
        if (result < 0 || block_is_pinned(batch->block, frame)) {
            unprotect(batch, (FrameRange){frame, 1});
            continue;
        }
        frame_set(&pager->frames, frame, FRAME_EVICTING);
        batch->frames[batch->count++] = frame;
    }
    if (result < 0)
        batch->failure = result;
    pager_unlock(pager, batch->block, run);
}

static bool try_lock_resident(const Batch *batch, FrameIndex frame)
{
    Frames *frames = &batch->pager->frames;

    if (!frame_try_lock(frames, frame))
        return false;
    if (frame_is(frames, frame, FRAME_RESIDENT))
        return true;
    pager_unlock(batch->pager, batch->block, (FrameRange){frame, 1});
    return false;
}

static void protect(Batch *batch, const FrameIndex *frames, size_t count)
{
    FrameRange run = {0};

    batch->count = 0;
    for (size_t i = 0; i < count; i++) {
        if (run.count > 0 && frames[i] != run.first + run.count) {
            protect_run(batch, run);
            run.count = 0;
        }
        if (try_lock_resident(batch, frames[i]) && run.count++ == 0)
            run.first = frames[i];
    }
    if (run.count > 0)
        protect_run(batch, run);
}

static char *page_of(const Batch *batch, size_t index)
{
    return batch->scratch->pages + frames_to_bytes(index);
}

static void stage_zeros(Batch *batch)
{
    for (size_t i = 0; i < batch->count; i++) {
        if (!page_is_zeros(page_of(batch, i), frame_size_bytes()))
            batch->tickets[i].status = STORE_TURNED_DOWN;
        else if (batch->to_empty)
            batch->tickets[i] = (StoreTicket){.status = STORE_STAGED, .place = STORE_PLACE_NONE};
        else
            store_stage(batch->pager->store, batch->scratch->context, &batch->frames[i],
                        page_of(batch, i), 1, STORE_TO_POOL, 0, &batch->tickets[i]);
    }
}

/* The slow part, with no lock held. */
static void stage(Batch *batch, EvictTarget target)
{
    static const StoreTarget store_targets[] = {
        [EVICT_TO_POOL] = STORE_TO_POOL,
        [EVICT_TO_POOL_OR_DISK] = STORE_TO_POOL_OR_DISK,
        [EVICT_TO_DISK] = STORE_TO_DISK,
        [EVICT_TO_POOL_ALWAYS] = STORE_TO_POOL,
    };
    int result = 0;

    for (size_t i = 0; i < batch->count && result == 0;) {
        FrameRange run = frames_first_run(&batch->frames[i], batch->count - i);

        result = block_read(batch->block, run, page_of(batch, i));
        i += run.count;
    }
    for (size_t i = 0; i < batch->count; i++)
        batch->tickets[i] = (StoreTicket){.status = result};
    if (result == 0 && target == EVICT_ZEROS)
        stage_zeros(batch);
    else if (result == 0 && batch->count > 0)
        store_stage(batch->pager->store, batch->scratch->context, batch->frames,
                    batch->scratch->pages, batch->count, store_targets[target],
                    (target == EVICT_TO_POOL_ALWAYS ? STORE_STAGE_FORCE : 0) |
                        (batch->is_hurried ? STORE_STAGE_HURRIED : 0),
                    batch->tickets);
    crash_point("evict-staged");
}

static void went(Batch *batch, size_t index)
{
    Pager *pager = batch->pager;
    StorePlace place = batch->tickets[index].place;

    if (place != STORE_PLACE_NONE)
        frame_set(&pager->frames, batch->frames[index], FRAME_EVICTED);
    frame_became_hole(&pager->frames, batch->frames[index]);
    if (place == STORE_PLACE_TIER)
        pager->evictions_disk++;
    else if (place != STORE_PLACE_NONE)
        pager->evictions_pool++;
    batch->evicted++;
}

/* The punch failed, or zeroed part of a huge page and called that success. */
static void stayed(Batch *batch, size_t index)
{
    FrameRange range = {batch->frames[index], 1};

    block_write(batch->block, range, page_of(batch, index));
    store_forget(batch->pager->store, range.first);
    unprotect(batch, range);
    batch->failure = -EBUSY;
}

/* For locked frames that have not changed since they were staged. */
static void commit_run(Batch *batch, size_t start, FrameCount count)
{
    FrameRange run = {batch->frames[start], count};

    for (FrameCount i = 0; i < count; i++) {
        if (batch->tickets[start + i].place == STORE_PLACE_NONE)
            store_forget(batch->pager->store, run.first + i);
        else
            store_commit(batch->pager->store, run.first + i, &batch->tickets[start + i]);
    }
    crash_point("evict-committed");
    block_punch(batch->block, run);
    crash_point("evict-punched");
    for (FrameCount i = 0; i < count; i++) {
        FrameCount holes = MIN(block_next_page(batch->block, run.first + i) - run.first, count);

        for (; i < holes; i++)
            went(batch, start + i);
        if (i < count)
            stayed(batch, start + i);
    }
}

static void abort_run(Batch *batch, size_t start, FrameCount count)
{
    for (size_t i = start; i < start + count; i++) {
        if (batch->tickets[i].place != STORE_PLACE_NONE)
            store_abort(batch->pager->store, &batch->tickets[i]);
        if (batch->tickets[i].status < 0)
            batch->failure = batch->tickets[i].status;
    }
    unprotect(batch, (FrameRange){batch->frames[start], count});
}

static bool can_go(const Batch *batch, size_t index)
{
    return batch->tickets[index].status == STORE_STAGED &&
           frame_is(&batch->pager->frames, batch->frames[index], FRAME_EVICTING);
}

/* Ends the eviction of a run of neighbours. If whole is set, all of them go or none. */
static void finish_run(Batch *batch, size_t start, FrameRange run, bool whole)
{
    bool allowed = true;

    for (FrameCount i = 0; i < run.count; i++) {
        frame_lock(&batch->pager->frames, run.first + i);
        allowed &= !whole || can_go(batch, start + i);
    }
    for (FrameCount i = 0, count; i < run.count; i += count) {
        bool going = allowed && can_go(batch, start + i);

        count = 1;
        while (i + count < run.count && going == (allowed && can_go(batch, start + i + count)))
            count++;
        if (going)
            commit_run(batch, start + i, count);
        else
            abort_run(batch, start + i, count);
    }
    pager_unlock(batch->pager, batch->block, run);
}

static void finish(Batch *batch, bool whole_runs)
{
    for (size_t i = 0; i < batch->count;) {
        FrameRange run = frames_first_run(&batch->frames[i], batch->count - i);

        finish_run(batch, i, run, whole_runs);
        i += run.count;
    }
}

/*
 * Punching part of a huge page zeroes that part in place if the page cannot be split, and the guest
 * could read the zeros. Punching all of it needs no split, and what is restored comes in small
 * pages. So an extent whose huge pages cannot be split in place goes out whole and comes back,
 * once.
 */
static void split_extent(Batch *batch, FrameIndex frame)
{
    g_autoptr(Scratch) scratch = batch->scratch = scratch_borrow(batch->pager->shared);
    FrameRange extent = {.first = frame - frame % FRAME_ALIGNMENT};
    FrameIndex suspects[FRAME_ALIGNMENT];
    size_t count = 0;
    int evicted = batch->evicted;

    NODE_POLICY_SCOPE(pager_node_policy(batch->pager, NODE_UNKNOWN));
    extent.count = MIN(FRAME_ALIGNMENT, block_end(batch->block) - extent.first);
    for (frame = extent.first; frame < extent.first + extent.count; frame++)
        if (frame_is(&batch->pager->frames, frame, FRAME_MAYBE_HUGE) &&
            frame_is(&batch->pager->frames, frame, FRAME_RESIDENT))
            suspects[count++] = frame;
    protect(batch, suspects, count);
    if (batch->count == count) {
        stage(batch, EVICT_TO_POOL_ALWAYS);
    } else {
        for (size_t i = 0; i < batch->count; i++)
            batch->tickets[i] = (StoreTicket){.status = STORE_TURNED_DOWN};
    }
    finish(batch, true);
    batch->pager->evictions_pool -= (uint64_t)(batch->evicted - evicted);
    batch->evicted = evicted;
    for (size_t i = 0; i < batch->count;) {
        FrameRange run = frames_first_run(&batch->frames[i], batch->count - i);

        pager_restore_range(batch->pager, batch->block, run, batch->scratch);
        i += run.count;
    }
    /* The tracker is not to take these for unused prefetches. */
    for (size_t i = 0; i < batch->count; i++)
        frame_clear(&batch->pager->frames, batch->frames[i], FRAME_UNASKED);
    batch->scratch = NULL;
}

/* Small pages of one block, which several threads may be evicting. */
typedef struct {
    const Batch *whole;
    FrameIndex frames[ENGINE_BATCH_FRAMES];
    size_t count;
    size_t part_frames;
    EvictTarget target;
    _Atomic size_t next;
    _Atomic int evicted;
    _Atomic int failure;
} Victims;

static void evict_parts(void *data)
{
    Victims *victims = data;
    const Batch *whole = victims->whole;
    g_autoptr(Scratch) scratch = scratch_borrow(whole->pager->shared);
    Batch batch = {whole->pager, whole->block, scratch, .to_empty = whole->to_empty,
                   .is_hurried = whole->is_hurried};

    for (size_t at;
         (at = atomic_fetch_add(&victims->next, victims->part_frames)) < victims->count;) {
        protect(&batch, &victims->frames[at], MIN(victims->part_frames, victims->count - at));
        stage(&batch, victims->target);
        finish(&batch, false);
    }
    victims->evicted += batch.evicted;
    if (batch.failure < 0)
        victims->failure = batch.failure;
}

static void evict_from_block(Batch *batch, const FrameIndex *frames, size_t count,
                             EvictTarget target)
{
    Pager *pager = batch->pager;
    Victims victims = {.whole = batch, .target = target};
    FrameIndex given_up_to = 0;

    for (size_t i = 0; i < count; i++) {
        FrameIndex frame = frames[i];

        if (!pager_forbid_huge(pager, batch->block, frame)) {
            batch->failure = -EBUSY;
            break;
        }
        if (frame >= given_up_to && frame_is(&pager->frames, frame, FRAME_MAYBE_HUGE) &&
            frame_is(&pager->frames, frame, FRAME_RESIDENT) &&
            !pager_split_in_place(pager, batch->block, frame)) {
            split_extent(batch, frame);
            given_up_to = (FrameIndex)frames_align(frame + 1);
        }
        /* The pins are looked at here only to spare a page in use the protection. */
        if (!frame_is(&pager->frames, frame, FRAME_MAYBE_HUGE) &&
            !block_is_pinned(batch->block, frame))
            victims.frames[victims.count++] = frame;
    }

    /* Only a large cut gives such batches. A disk, which is the limit then, likes one large write.
     */
    bool is_shared = batch->is_hurried = count >= LARGE_BATCH_FRAMES && target != EVICT_TO_DISK;

    victims.part_frames = is_shared ? PART_FRAMES : ENGINE_BATCH_FRAMES;
    helpers_run(pager->shared->helpers,
                is_shared ? courtesy_idle_cpus(pager->shared->courtesy, MOST_HELPERS) : 0,
                evict_parts, &victims);
    batch->evicted += victims.evicted;
    batch->failure = victims.failure < 0 ? victims.failure : batch->failure;
}

static int evict(Pager *pager, const FrameIndex *frames, size_t count, EvictTarget target,
                 bool to_empty)
{
    Batch batch = {.pager = pager, .to_empty = to_empty};

    g_assert(count <= ENGINE_BATCH_FRAMES);
    for (size_t i = 0, end; i < count; i = end) {
        used_block *block = pager_block_from_frame(pager, frames[i]);

        if (!block)
            break;
        while (i < count && frames[i] < block->frames.first)
            i++;
        for (end = i; end < count && frames[end] < block_end(block);)
            end++;
        batch.block = block;
        /* A block that is still being surveyed may hold huge pages that we know nothing of. */
        if (block->surveyed)
            evict_from_block(&batch, &frames[i], end - i, target);
    }
    return batch.evicted > 0 ? batch.evicted : batch.failure;
}

int pager_evict(Engine *engine, const FrameIndex *frames, size_t count, EvictTarget target)
{
    return evict(pager_of(engine), frames, count, target, false);
}

int pager_empty_zeros(Pager *pager, const FrameIndex *frames, size_t count)
{
    return evict(pager, frames, count, EVICT_ZEROS, true);
}

bool pager_is_zero(Engine *engine, FrameIndex frame)
{
    used_block *block = pager_block_from_frame(pager_of(engine), frame);
    /* A read from a page's very start would count as a use of it. */
    char bytes[4096 - 8];

    return block && frame >= block->frames.first &&
           pread(block->memfd, bytes, sizeof bytes, (off_t)block_offset(block, frame) + 8) ==
               sizeof bytes &&
           page_is_zeros(bytes, sizeof bytes);
}
