/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Gives the pool's free memory back: moves objects out of sparse spans, then trims all spans. */
#include "store/private.h"

/* A pass is due when it may win this part of the pool, and at least this much. */
#define SLACK_DIVISOR 32U
/* While RAM is short. Winning a page costs about three moves of an object, and spares swap-ins. */
#define TIGHT_SLACK_DIVISOR 128U
#define MIN_SLACK_BYTES     (128 * KIB)

#define SLICE_OBJECTS 2048U
#define SLICE_SPANS   256U

static void start(Store *store)
{
    bool moving = store->options.compact && pool_plan_compaction(&store->pool);

    if (moving)
        remnants_vacate(store);
    store->repack.phase = moving ? REPACK_MOVING : REPACK_TRIMMING;
    store->repack.cursor = 0;
}

static void move_object(Store *store, StoreContext *context, FrameIndex frame)
{
    Transfer pinned;
    Packed packed;

    if (!transfer_pin(store, frame, ENTRY_POOL, &pinned))
        return;
    /* The next sharer of this object finds the new one as its twin. */
    if (object_view(store, entry_payload(pinned.from), &packed))
        object_replace(store, context, &pinned, packed, entry_codec(pinned.from));
    transfer_unpin(store, &pinned);
}

static void move_slice(Store *store, StoreContext *context)
{
    Repack *repack = &store->repack;
    FrameIndex end = sweep_end(store, repack->cursor);

    for (unsigned moved = 0; repack->cursor < end && moved < SLICE_OBJECTS; repack->cursor++) {
        Entry entry = index_get(&store->index, repack->cursor);

        if (entry_kind(entry) == ENTRY_POOL &&
            pool_is_vacating(&store->pool, entry_payload(entry))) {
            move_object(store, context, repack->cursor);
            moved++;
        }
    }
    if (repack->cursor == store->index.frame_count) {
        repack->phase = REPACK_TRIMMING;
        repack->cursor = 0;
    }
}

static uint64_t trim_slice(Store *store)
{
    Repack *repack = &store->repack;
    uint64_t freed_bytes = 0;

    for (unsigned i = 0; i < SLICE_SPANS && repack->cursor < store->pool.span_count; i++)
        freed_bytes += pool_trim(&store->pool, repack->cursor++);
    if (repack->cursor == store->pool.span_count) {
        repack->phase = REPACK_IDLE;
        repack->bare_slack_bytes = pool_slack_bytes(&store->pool);
    }
    return freed_bytes;
}

static uint64_t run_slice(Store *store, StoreContext *context)
{
    if (store->repack.phase == REPACK_TRIMMING)
        return trim_slice(store);
    move_slice(store, context);
    return 0;
}

/* Needs the repack's lock. */
static uint64_t prospect(Store *store)
{
    Repack *repack = &store->repack;
    uint64_t slack_bytes = pool_slack_bytes(&store->pool);

    if (!store->pool.used_bytes)
        return slack_bytes;
    /* Pages that left during a pass are not bare slack: that is at most a page per class. */
    uint64_t most_bytes = store->options.compact
                              ? (uint64_t)store->pool.class_count * store->pool.page_bytes
                              : slack_bytes;
    repack->bare_slack_bytes = MIN(repack->bare_slack_bytes, slack_bytes);
    return slack_bytes - MIN(repack->bare_slack_bytes, most_bytes);
}

uint64_t repack_prospect(Store *store)
{
    LOCK_SCOPE(&store->repack.lock);
    return prospect(store);
}

static bool is_due(Store *store)
{
    uint64_t backed_bytes = store->pool.backed_bytes;
    unsigned divisor = store->dense.is_open ? TIGHT_SLACK_DIVISOR : SLACK_DIVISOR;
    uint64_t worth_bytes = MAX(backed_bytes / divisor, MIN_SLACK_BYTES);

    return backed_bytes && prospect(store) >= MIN(worth_bytes, backed_bytes);
}

bool repack_step(Store *store, StoreContext *context)
{
    Repack *repack = &store->repack;
    LOCK_SCOPE(&repack->lock);

    if (repack->phase == REPACK_IDLE) {
        if (!is_due(store))
            return false;
        start(store);
    }
    run_slice(store, context);
    return repack->phase != REPACK_IDLE;
}

uint64_t repack_now(Store *store, StoreContext *context)
{
    LOCK_SCOPE(&store->repack.lock);
    uint64_t freed_bytes = 0;

    context->taken_bytes = 0;
    for (start(store); store->repack.phase != REPACK_IDLE;)
        freed_bytes += run_slice(store, context);
    return freed_bytes - MIN(context->taken_bytes, freed_bytes);
}
