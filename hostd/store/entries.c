/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Changes to the index, and the ownership and counts that go with them. */
#include "store/private.h"

#include "util/crash.h"

/* Cheaper than an atomic addition, for a counter that only the lock's holder writes. */
static void adjust(Counter *counter, int change)
{
    uint64_t value = atomic_load_explicit(counter, memory_order_relaxed);

    atomic_store_explicit(counter, value + change, memory_order_relaxed);
}

void entry_count_locked(Store *store, Entry entry, int change)
{
    switch (entry_kind(entry)) {
    case ENTRY_NONE:
        break;
    case ENTRY_FILLED:
        adjust(&store->filled_frames, change);
        break;
    case ENTRY_POOL:
        adjust(&store->pool_frames, change);
        adjust(&store->codec_frames[entry_codec(entry)], change);
        if (entry_has_copy(entry))
            adjust(&store->copies, change);
        break;
    case ENTRY_TIER: {
        Slab *slab = slab_of(&store->slabs, entry_slot(entry));

        adjust(&store->tier_frames, change);
        slab->pages += change;
        counter_add(&slab->volume->tier->pages, change);
        break;
    }
    case ENTRY_COPY:
        adjust(&store->copies, change);
        break;
    case ENTRY_LOST:
        adjust(&store->lost_frames, change);
        break;
    }
}

Entry entry_slot_holder_locked(const Store *store, Entry entry)
{
    if (entry_kind(entry) == ENTRY_TIER || entry_kind(entry) == ENTRY_COPY)
        return entry;
    return entry_has_copy(entry) ? object_copy(store, entry_payload(entry)) : 0;
}

static void release_except(Store *store, Entry entry, Entry heir)
{
    Entry holder = entry_slot_holder_locked(store, entry);

    if (holder && !(heir && entry_slot(heir) == entry_slot(holder)))
        slabs_release_locked(&store->slabs, entry_slot(holder));
    if (entry_kind(entry) == ENTRY_POOL)
        pool_release_locked(&store->pool, entry_payload(entry));
}

void entry_release_locked(Store *store, Entry entry)
{
    release_except(store, entry, 0);
}

void entry_replace_locked(Store *store, FrameIndex frame, Entry to)
{
    Entry from = index_get(&store->index, frame);

    crash_point("store-index-before");
    index_set(&store->index, frame, to);
    crash_point("store-index-after");
    entry_count_locked(store, to, 1);
    entry_count_locked(store, from, -1);
    release_except(store, from, entry_slot_holder_locked(store, to));
}

bool entry_swap(Store *store, FrameIndex frame, Entry from, Entry to)
{
    LOCK_SCOPE(&store->lock);

    if (index_get(&store->index, frame) != from)
        return false;
    entry_replace_locked(store, frame, to);
    return true;
}

static void amend_locked(Store *store, FrameIndex frame, Entry to)
{
    ++*pool_holders_locked(&store->pool, entry_payload(to));
    entry_replace_locked(store, frame, to);
}

bool entry_amend(Store *store, FrameIndex frame, Entry from, Entry to)
{
    LOCK_SCOPE(&store->lock);

    if (index_get(&store->index, frame) != from)
        return false;
    amend_locked(store, frame, to);
    return true;
}

bool entry_drop_copy(Store *store, FrameIndex frame, SlabFate fate)
{
    Entry entry = index_get(&store->index, frame);

    if (entry_kind(entry) != ENTRY_COPY && !entry_has_copy(entry))
        return false;

    LOCK_SCOPE(&store->lock);
    entry = index_get(&store->index, frame);
    Entry copy = entry_slot_holder_locked(store, entry);
    if (entry_kind(copy) != ENTRY_COPY || slab_of(&store->slabs, entry_slot(copy))->fate < fate)
        return false;
    if (entry_kind(entry) == ENTRY_POOL)
        amend_locked(store, frame, entry & ~ENTRY_HAS_COPY);
    else
        entry_replace_locked(store, frame, NO_ENTRY);
    return true;
}

bool transfer_pin(Store *store, FrameIndex frame, EntryKind kind, Transfer *transfer)
{
    LOCK_SCOPE(&store->lock);
    Entry entry = index_get(&store->index, frame);

    if (entry_kind(entry) != kind)
        return false;
    Entry holder = entry_slot_holder_locked(store, entry);
    *transfer = (Transfer){.frame = frame, .from = entry, .copy = holder == entry ? 0 : holder};
    if (holder)
        slab_of(&store->slabs, entry_slot(holder))->readers++;
    if (kind == ENTRY_POOL)
        ++*pool_holders_locked(&store->pool, entry_payload(entry));
    return true;
}

void transfer_unpin(Store *store, const Transfer *transfer)
{
    LOCK_SCOPE(&store->lock);
    bool pooled = entry_kind(transfer->from) == ENTRY_POOL;
    Entry holder = pooled ? transfer->copy : transfer->from;

    if (holder)
        slab_of(&store->slabs, entry_slot(holder))->readers--;
    if (pooled)
        pool_release_locked(&store->pool, entry_payload(transfer->from));
}
