/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Moves pages from the pool to the tiers. */
#include <errno.h>
#include <stdlib.h>

#include "store/private.h"
#include "util/crash.h"

/* Giving memory back takes a sweep of the index, so a round frees at least a byte per frame. */
#define MIN_ROUND_BYTES (128 * KIB)
/* Rounds, or batches of a round, that may achieve nothing before the call gives up. */
#define MAX_IDLE 3U

static int by_frame(const void *a, const void *b)
{
    FrameIndex left = ((const Transfer *)a)->frame, right = ((const Transfer *)b)->frame;

    return (left > right) - (left < right);
}

/* Returns how many are left. A damaged page stays, to be reported when the guest wants it. */
static size_t unpack_victims(Store *store, StoreContext *context, size_t count)
{
    size_t kept = 0;

    qsort(context->transfers, count, sizeof(Transfer), by_frame);
    for (size_t i = 0; i < count; i++) {
        Transfer victim = context->transfers[i];
        char *page = context->pages + kept * store->pool.page_bytes;

        victim.data = page;
        if (object_unpack(store, context, victim.from, page))
            context->transfers[kept++] = victim;
        else
            transfer_unpin(store, &victim);
    }
    return kept;
}

/* Returns the bytes of the slots that it emptied, and sets *failure if a write failed. */
static uint64_t write_batch(Store *store, StoreContext *context, uint64_t size_bytes, int *failure)
{
    size_t count =
        unpack_victims(store, context, lottery_draw(store, size_bytes, context->transfers));
    uint64_t moved_bytes = 0;

    disk_store(store, context, context->transfers, count);
    crash_point("store-write-back-written");
    for (size_t i = 0; i < count; i++) {
        const Transfer *victim = &context->transfers[i];
        uint32_t slot_bytes = pool_slot_bytes(&store->pool, entry_payload(victim->from));

        if (victim->status < 0)
            *failure = victim->status;
        if (disk_finish(store, victim)) {
            counter_add(&store->written_back, 1);
            moved_bytes += slot_bytes;
        }
    }
    return moved_bytes;
}

static uint64_t write_round(Store *store, StoreContext *context, uint64_t size_bytes, int *failure)
{
    uint64_t moved_bytes = 0;

    for (unsigned idle = 0; moved_bytes < size_bytes && !*failure && idle < MAX_IDLE;) {
        uint64_t batch_bytes = write_batch(store, context, size_bytes - moved_bytes, failure);

        moved_bytes += batch_bytes;
        idle = batch_bytes ? 0 : idle + 1;
    }
    return moved_bytes;
}

int64_t store_write_back(Store *store, StoreContext *context, uint64_t pool_bytes)
{
    LOCK_SCOPE(&store->lottery.lock);
    uint64_t least_bytes = MAX(MIN_ROUND_BYTES, store->index.frame_count), freed_bytes = 0;
    int failure = 0;

    if (repack_prospect(store) >= MIN(pool_bytes, least_bytes))
        freed_bytes = repack_now(store, context);
    for (unsigned idle = 0; freed_bytes < pool_bytes && !failure && idle < MAX_IDLE;) {
        if (!write_round(store, context, MAX(pool_bytes - freed_bytes, least_bytes), &failure))
            break;
        uint64_t round_bytes = repack_now(store, context);
        freed_bytes += round_bytes;
        idle = round_bytes ? 0 : idle + 1;
    }
    return freed_bytes ? (int64_t)freed_bytes : failure;
}
