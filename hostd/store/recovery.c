/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Rebuilds a store's state from its index.
 *
 * A damaged word says nothing of its frame, not even whether it was evicted. So it becomes "lost",
 * which no read gets past, and the VM goes on with its other pages. Whatever the word pointed to is
 * used again, so a store with much damage is refused instead, and left as it is.
 */
#include <inttypes.h>

#include "store/private.h"
#include "util/crash.h"

#define MAX_LOST_FRAMES 64U

typedef struct {
    Store *store;
    FrameIndex lost[MAX_LOST_FRAMES];
    unsigned lost_count;
} Recovery;

static bool lose(Recovery *recovery, FrameIndex frame)
{
    if (recovery->lost_count == MAX_LOST_FRAMES)
        return false;
    recovery->lost[recovery->lost_count++] = frame;
    return true;
}

static bool is_lost(const Recovery *recovery, FrameIndex frame)
{
    for (unsigned i = 0; i < recovery->lost_count; i++) {
        if (recovery->lost[i] == frame)
            return true;
    }
    return false;
}

/* The frame before this one that has claimed the slot, or this one if there is none. */
static FrameIndex find_rival(const Recovery *recovery, FrameIndex frame, SlotId slot)
{
    for (FrameIndex rival = 0; rival < frame; rival++) {
        Entry entry = index_get(&recovery->store->index, rival);

        if ((entry_kind(entry) == ENTRY_TIER || entry_kind(entry) == ENTRY_COPY) &&
            entry_slot(entry) == slot && !is_lost(recovery, rival))
            return rival;
    }
    return frame;
}

/* A copy's word has passed its check. A tier word has none, so its page must pass the checksum. */
static bool proves_its_slot(Store *store, FrameIndex frame)
{
    g_autoptr(StoreContext) context = store_context_new(STORE_CONTEXT_FAULT);
    g_autofree void *page = pages_new(1);

    return entry_kind(index_get(&store->index, frame)) == ENTRY_COPY ||
           store_fetch(store, context, frame, page) == 0;
}

/* For a word whose slot is taken or does not exist. False if it is unclear what is damaged. */
static bool settle_dispute(Recovery *recovery, FrameIndex frame, Entry entry)
{
    FrameIndex rival = find_rival(recovery, frame, entry_slot(entry));

    if (rival == frame)
        return entry_kind(entry) == ENTRY_TIER && lose(recovery, frame);
    bool is_ours = proves_its_slot(recovery->store, frame);
    return is_ours != proves_its_slot(recovery->store, rival) &&
           lose(recovery, is_ours ? rival : frame);
}

static bool claim(Recovery *recovery, FrameIndex frame)
{
    Store *store = recovery->store;
    Entry entry = index_get(&store->index, frame);

    if (!index_is_intact(&store->index, frame))
        return lose(recovery, frame);
    switch (entry_kind(entry)) {
    case ENTRY_NONE:
        return entry == NO_ENTRY || lose(recovery, frame);
    case ENTRY_FILLED:
        return entry == entry_make(ENTRY_FILLED, entry_payload(entry)) || lose(recovery, frame);
    case ENTRY_POOL:
        return entry_codec(entry) <= CODEC_ZSTD && pool_claim(&store->pool, entry_payload(entry));
    case ENTRY_TIER:
    case ENTRY_COPY:
        return slabs_claim(&store->slabs, entry_slot(entry)) ||
               settle_dispute(recovery, frame, entry);
    default:
        return entry == LOST_ENTRY || lose(recovery, frame);
    }
}

static void enter_losses(const Recovery *recovery)
{
    Index *index = &recovery->store->index;

    for (unsigned i = 0; i < recovery->lost_count; i++) {
        FrameIndex frame = recovery->lost[i];

        g_warning("the index word of frame %u of %s is damaged (%016" PRIx64 "); if that page was "
                  "evicted it is lost, and the guest waits when it touches it",
                  frame, index->id, (uint64_t)index->words[frame]);
        index_set(index, frame, LOST_ENTRY);
    }
}

/* Pooled pages lose their copies, since only the pool's objects say where those are. */
static void count_entries(Store *store)
{
    FrameCount frame_count = store->index.frame_count;

    for (FrameIndex frame = 0; frame < frame_count; frame++) {
        Entry entry = index_get(&store->index, frame);

        if (entry_has_copy(entry)) {
            entry &= ~ENTRY_HAS_COPY;
            index_set(&store->index, frame, entry);
        }
        entry_count_locked(store, entry, 1);
    }
}

bool recover(Store *store, GError **error)
{
    Recovery recovery = {.store = store};
    Index *index = &store->index;
    FrameCount frame_count = index->frame_count;

    for (FrameIndex frame = 0; frame < frame_count; frame++) {
        if (claim(&recovery, frame))
            continue;
        g_autofree char *what = g_strdup_printf("the entry of frame %u is wrong, after %u others",
                                                frame, recovery.lost_count);
        return fail_damaged(error, store->dir, INDEX_FILE, what);
    }

    /* Nothing has been changed so far, and nothing fails from here on. */
    enter_losses(&recovery);
    count_entries(store);
    crash_point("store-recovering");
    file_populate(index->table.base, index->table.size_bytes);
    pool_settle(&store->pool);
    slabs_settle(&store->slabs);
    /* Trimming maps the pool again, so that faults need not. */
    store->repack.phase = REPACK_TRIMMING;
    store->ageing.clamped_epoch = *index->epoch - STAMP_COUNT;
    return true;
}
