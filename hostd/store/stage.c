/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Eviction. */
#include "store/private.h"
#include "util/crash.h"

/* An epoch lasts for this part of the pool's pages, and for at least this many. */
#define EPOCH_SHARE       64U
#define EPOCH_MIN_COMMITS 64U

#define FREQUENT_RETURNS 2U

/* Beside the caller's flags. */
#define STAGE_DENSE (1U << 31)

static bool is_same_filled(const void *page, size_t page_bytes, uint32_t *pattern)
{
    memcpy(pattern, page, sizeof(*pattern));
    return memcmp(page, (const char *)page + sizeof(*pattern), page_bytes - sizeof(*pattern)) == 0;
}

/* The frame's copy, if it has one, becomes the caller's. */
static Entry take_copy(Store *store, FrameIndex frame)
{
    if (entry_kind(index_get(&store->index, frame)) != ENTRY_COPY)
        return 0;

    LOCK_SCOPE(&store->lock);
    Entry copy = index_get(&store->index, frame);
    if (entry_kind(copy) != ENTRY_COPY)
        return 0;
    index_set(&store->index, frame, NO_ENTRY);
    entry_count_locked(store, copy, -1);
    return copy;
}

static void release(Store *store, Entry entry)
{
    LOCK_SCOPE(&store->lock);
    entry_release_locked(store, entry);
}

/* Shrinking too little is no bar for a page that keeps coming back and would go to disk. */
static double worst_ratio(const Store *store, const Transfer *page, StoreTarget target)
{
    bool frequent = returns_of(&store->returns, page->frame) >= FREQUENT_RETURNS;

    return frequent && target == STORE_TO_POOL_OR_DISK ? 1 : store->options.max_ratio;
}

static bool admits(Store *store, const Transfer *page, StoreTarget target, double ratio)
{
    double cost = page_cost(returns_of(&store->returns, page->frame), page->copy != 0,
                            store->options.write_cost);

    return ratio <= worst_ratio(store, page, target) &&
           admission_admits(&store->admission, ratio, cost);
}

/* Packs the page unless it is turned down. */
static bool pack_if_admitted(Store *store, StoreContext *context, const Transfer *page,
                             StoreTarget target, unsigned flags, Packed *packed, Codec *codec)
{
    const StoreOptions *options = &store->options;
    size_t page_bytes = store->pool.page_bytes;
    bool force = flags & STORE_STAGE_FORCE, hurried = flags & STORE_STAGE_HURRIED;
    bool selective = options->admission && !force;
    bool estimates = options->estimate && !hurried;

    if (!force && store->admission.fill > 1)
        return false;
    if (selective && estimates &&
        !admits(store, page, target, estimate_ratio(context->estimator, page->data, page_bytes)))
        return false;
    *codec = flags & STAGE_DENSE && dense_pack(store, context, page->data, packed) ? CODEC_ZSTD
                                                                                   : CODEC_FRESH;
    if (*codec == CODEC_FRESH)
        *packed = codec_pack_lz4(&context->codecs, page->data, hurried);
    if (!selective)
        return true;
    double ratio = (double)packed->length / (double)page_bytes;
    return estimates ? ratio <= worst_ratio(store, page, target)
                     : admits(store, page, target, ratio);
}

/* Not before the pool is used, since the VMs that page to disk never need it. */
static void start_counting_returns(Store *store)
{
    if (!store->options.count_returns || store->returns.frame_count == store->index.frame_count)
        return;
    LOCK_SCOPE(&store->grow_lock);
    returns_grow(&store->returns, store->index.frame_count);
}

/* Returns the ticket's status. A staged page takes its copy along. */
static int stage_in_pool(Store *store, StoreContext *context, Transfer *page, StoreTarget target,
                         unsigned flags)
{
    Packed packed;
    Codec codec;
    ObjectId object;

    start_counting_returns(store);
    if (page->copy &&
        !entry_copy_matches(page->copy, page_checksum(store, page->frame, page->data))) {
        release(store, page->copy);
        page->copy = 0;
    }
    if (!page->copy &&
        (page->ticket->entry = remnant_reuse(store, context, page->frame, page->data))) {
        page->ticket->place = STORE_PLACE_POOL;
        return STORE_STAGED;
    }
    if (!pack_if_admitted(store, context, page, target, flags, &packed, &codec)) {
        counter_add(&store->turned_down, 1);
        return STORE_TURNED_DOWN;
    }
    packed.copy = page->copy;
    int result = object_put(store, context, packed, &object);
    if (result < 0)
        return result;
    if (result == OBJECT_SHARED)
        counter_add(&store->deduplicated, 1);
    page->ticket->place = STORE_PLACE_POOL;
    page->ticket->entry =
        entry_with_codec(entry_make(ENTRY_POOL, object), codec) | (page->copy ? ENTRY_HAS_COPY : 0);
    page->copy = 0;
    return STORE_STAGED;
}

void store_stage(Store *store, StoreContext *context, const FrameIndex *frames, const void *pages,
                 size_t count, StoreTarget target, unsigned flags, StoreTicket *tickets)
{
    size_t page_bytes = store->pool.page_bytes, disk_count = 0;

    g_assert(count <= STORE_BATCH_FRAMES && context->io);
    if (target != STORE_TO_DISK && dense_enter(store))
        flags |= STAGE_DENSE;
    for (size_t i = 0; i < count; i++) {
        Transfer page = {.frame = frames[i],
                         .data = (const char *)pages + i * page_bytes,
                         .ticket = &tickets[i]};
        uint32_t pattern;

        g_assert(page.frame < store->index.frame_count);
        tickets[i] = (StoreTicket){.status = STORE_STAGED};
        if (is_same_filled(page.data, page_bytes, &pattern)) {
            tickets[i].place = STORE_PLACE_SAME_FILLED;
            tickets[i].entry = entry_make(ENTRY_FILLED, pattern);
            continue;
        }
        page.copy = take_copy(store, page.frame);
        if (target != STORE_TO_DISK)
            tickets[i].status = stage_in_pool(store, context, &page, target, flags);
        if (target != STORE_TO_POOL && tickets[i].place == STORE_PLACE_NONE)
            context->transfers[disk_count++] = page;
        else if (page.copy)
            release(store, page.copy);
    }
    if (flags & STAGE_DENSE)
        dense_leave(store);
    if (disk_count)
        disk_store(store, context, context->transfers, disk_count);
    for (size_t i = 0; i < disk_count; i++) {
        const Transfer *page = &context->transfers[i];

        *page->ticket = page->status == 0 ? (StoreTicket){STORE_STAGED, STORE_PLACE_TIER, page->to}
                                          : (StoreTicket){.status = page->status};
    }
    crash_point("store-staged");
}

void store_commit(Store *store, FrameIndex frame, const StoreTicket *ticket)
{
    Entry entry = ticket->entry;

    g_assert(ticket->status == STORE_STAGED);
    LOCK_SCOPE(&store->lock);
    if (entry_kind(entry) == ENTRY_POOL) {
        entry = entry_with_stamp(entry, *store->index.epoch);
        if (++store->epoch_commits >= MAX(store->pool_frames / EPOCH_SHARE, EPOCH_MIN_COMMITS)) {
            store->epoch_commits = 0;
            ++*store->index.epoch;
        }
    }
    entry_replace_locked(store, frame, entry);
}

void store_abort(Store *store, const StoreTicket *ticket)
{
    if (ticket->status == STORE_STAGED)
        release(store, ticket->entry);
}

void store_set_pool_fill(Store *store, double fraction)
{
    store->admission.fill = fraction;
}
