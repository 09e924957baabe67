/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Gets batches of pages onto the tiers. */
#include <errno.h>
#include <fcntl.h>
#include <xxhash.h>

#include "store/private.h"
#include "util/clock.h"
#include "util/crash.h"

/* Frames this close may be prefetched together, so they get adjacent slots. */
#define NEIGHBOUR_GAP 4U
/* Shorter gaps in a slab are left alone, since each gap costs a request. */
#define MIN_RUN 8U

#define NOT_WRITTEN (-ENOSPC)

uint32_t page_checksum(const Store *store, FrameIndex frame, const void *page)
{
    /* The seed makes another frame's page, or another VM's, fail the check. */
    return (uint32_t)XXH3_64bits_withSeed(page, store->pool.page_bytes, store->index.key + frame);
}

void disk_add_read(Store *store, StoreContext *context, SlotId slot, void *page, int *status)
{
    const Volume *volume = slab_of(&store->slabs, slot)->volume;

    counter_add(&volume->tier->read_bytes, store->pool.page_bytes);
    io_batch_add(context->io, volume->fd, slot_offset(&store->slabs, slot), page, status);
    if (context->read_tier && context->read_tier != volume->tier)
        context->reads_are_mixed = true;
    context->read_tier = volume->tier;
}

void disk_run_reads(StoreContext *context)
{
    /* If reads of several tiers hang, there is no telling which is to blame. */
    Tier *tier = context->reads_are_mixed ? NULL : context->read_tier;

    context->read_tier = NULL;
    context->reads_are_mixed = false;
    if (tier)
        traffic_begin(&tier->reads);
    io_batch_run(context->io, false);
    if (tier)
        traffic_end(&tier->reads);
}

static unsigned neighbours(Transfer *const *pending, size_t count)
{
    unsigned length = 1;

    while (
        length < MIN(count, STORE_WINDOW_FRAMES) &&
        (length < MIN_RUN || pending[length]->frame - pending[length - 1]->frame <= NEIGHBOUR_GAP))
        length++;
    return length;
}

/* Gives slots to as many of the pages as fit, and queues their writes. Returns how many. */
static size_t place(Store *store, StoreContext *context, Tier *tier, Transfer **pending,
                    size_t count, int *result)
{
    size_t placed = 0;

    while (placed < count) {
        SlotId slot;

        *result = slabs_allocate(&store->slabs, tier, neighbours(pending + placed, count - placed),
                                 count - placed, &slot);
        if (*result < 0)
            break;
        for (int i = 0; i < *result && placed < count; i++, slot++) {
            Transfer *transfer = pending[placed++];

            transfer->to = entry_make_tier(slot, transfer->checksum);
            io_batch_add(context->io, slab_of(&store->slabs, slot)->volume->fd,
                         slot_offset(&store->slabs, slot), transfer->data, &transfer->status);
        }
    }
    return placed;
}

/* Through the page cache, a write has only worked once it is flushed, and saves RAM once dropped.
 */
static int flush(const Volume *volume)
{
    if (volume->direct)
        return 0;
    if (fdatasync(volume->fd) < 0)
        return -errno;
    posix_fadvise(volume->fd, 0, 0, POSIX_FADV_DONTNEED);
    return 0;
}

/* Frees the slots of the writes that failed. Returns 0, or the error of one of them. */
static int run_writes(Store *store, StoreContext *context, Transfer **placed, size_t count)
{
    const Volume *volume = slab_of(&store->slabs, entry_slot(placed[0]->to))->volume;
    Tier *tier = volume->tier;
    int failure = 0;

    crash_point("store-slots-taken");
    io_batch_run(context->io, true);
    int flushed = flush(volume);
    for (size_t i = 0; i < count; i++) {
        if (placed[i]->status == 0)
            placed[i]->status = flushed;
        if (placed[i]->status == 0) {
            counter_add(&tier->written_bytes, store->pool.page_bytes);
            continue;
        }
        failure = placed[i]->status;
        LOCK_SCOPE(&store->lock);
        entry_release_locked(store, placed[i]->to);
    }
    if (!failure)
        tier->failed_ns = 0;
    return failure;
}

static void note_failure(const Store *store, Tier *tier, int failure)
{
    if (failure == -ENOSPC || failure == -EDQUOT) {
        tier->full_ns = clock_now_ns();
    } else if (failure < 0) {
        if (!tier->failed_ns)
            g_warning("cannot write pages of %s to tier %s: %s; they stay where they are",
                      store->index.id, tier->path, g_strerror(-failure));
        tier_note_error(tier);
    }
}

void disk_write(Store *store, StoreContext *context, Transfer *transfers, size_t count,
                const TierList *tiers)
{
    Transfer *pending[STORE_BATCH_FRAMES];

    for (unsigned at = 0; at < tiers->count; at++) {
        Tier *tier = tiers->tiers[at];
        size_t pending_count = 0, placed = 0;
        int result = -EIO;

        for (size_t i = 0; i < count; i++) {
            if (transfers[i].status != 0)
                pending[pending_count++] = &transfers[i];
        }
        if (!pending_count)
            return;
        if (!tier_is_resting(tier)) {
            traffic_begin(&tier->writes);
            placed = place(store, context, tier, pending, pending_count, &result);
            if (placed)
                note_failure(store, tier, run_writes(store, context, pending, placed));
            note_failure(store, tier, result);
            traffic_end(&tier->writes);
        }
        /* A failure says more than the lack of room on the next tier. */
        for (size_t i = placed; i < pending_count && result != -ENOSPC; i++)
            pending[i]->status = result;
    }
}

static bool may_reuse(const Store *store, const Transfer *transfer)
{
    if (!transfer->copy || !entry_copy_matches(transfer->copy, transfer->checksum))
        return false;

    const Tier *tier = slab_of(&store->slabs, entry_slot(transfer->copy))->volume->tier;

    return !tier->draining && !tier_is_resting(tier);
}

/* Nobody tracks writes to a resident page, so only its bytes prove that a copy is current. */
static void reuse_copies(Store *store, StoreContext *context, Transfer *transfers, size_t count)
{
    size_t page_bytes = store->pool.page_bytes;
    int statuses[MOVE_PAGES];

    for (size_t i = 0; i < count; i++) {
        statuses[i] = -ENOENT;
        if (may_reuse(store, &transfers[i]))
            disk_add_read(store, context, entry_slot(transfers[i].copy),
                          context->copies + i * page_bytes, &statuses[i]);
    }
    disk_run_reads(context);
    for (size_t i = 0; i < count; i++) {
        Transfer *transfer = &transfers[i];

        if (statuses[i] != 0 ||
            memcmp(context->copies + i * page_bytes, transfer->data, page_bytes) != 0)
            continue;
        transfer->to = entry_make_tier(entry_slot(transfer->copy), transfer->checksum);
        transfer->status = 0;
        transfer->reused = true;
        counter_add(&store->writes_saved, 1);
    }
}

/* Staged pages own their copies, and can make room by letting go of the stale ones. */
static void release_stale_copies(Store *store, Transfer *transfers, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (!transfers[i].ticket || !transfers[i].copy || transfers[i].reused)
            continue;
        LOCK_SCOPE(&store->lock);
        entry_release_locked(store, transfers[i].copy);
        transfers[i].copy = 0;
    }
}

static bool lacks_room(const Transfer *transfers, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (transfers[i].status == -ENOSPC)
            return true;
    }
    return false;
}

void disk_store(Store *store, StoreContext *context, Transfer *transfers, size_t count)
{
    TierList tiers;

    for (size_t i = 0; i < count; i++) {
        transfers[i].checksum = page_checksum(store, transfers[i].frame, transfers[i].data);
        transfers[i].status = NOT_WRITTEN;
    }
    for (size_t first = 0; first < count; first += MOVE_PAGES)
        reuse_copies(store, context, transfers + first, MIN(count - first, MOVE_PAGES));
    release_stale_copies(store, transfers, count);
    tiers_writable(store->tiers, &tiers);
    disk_write(store, context, transfers, count, &tiers);
    if (!store->copies || !lacks_room(transfers, count))
        return;
    for (FrameIndex frame = 0; frame < store->index.frame_count; frame++)
        entry_drop_copy(store, frame, SLAB_STAYS);
    disk_write(store, context, transfers, count, &tiers);
}

bool disk_finish(Store *store, const Transfer *transfer)
{
    bool arrived = transfer->status == 0;
    bool entered = arrived && entry_swap(store, transfer->frame, transfer->from, transfer->to);

    if (arrived && !entered && !transfer->reused) {
        LOCK_SCOPE(&store->lock);
        entry_release_locked(store, transfer->to);
    }
    transfer_unpin(store, transfer);
    return entered;
}
