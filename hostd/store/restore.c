/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The fault path. */
#include <errno.h>
#include <wchar.h>

#include "store/private.h"

/* A tier that is fuller than this keeps no copies. */
#define COPIES_BELOW_PERCENT 90U

static void fill_page(void *page, size_t page_bytes, uint32_t pattern)
{
    G_STATIC_ASSERT(sizeof(wchar_t) == sizeof(pattern));
    wmemset(page, (wchar_t)pattern, page_bytes / sizeof(pattern));
}

int store_load(Store *store, StoreContext *context, FrameIndex frame, void *page)
{
    Entry entry;

    if (frame >= store->index.frame_count)
        return -ENOENT;
    {
        LOCK_SCOPE(&store->lock);
        /* Each of these misses the caches. Asked for together, they take the time of one. */
        returns_prefetch(&store->returns, frame);
        remnant_prefetch_locked(store, frame);
        entry = index_get(&store->index, frame);
        if (entry_kind(entry) == ENTRY_POOL) {
            object_prefetch(store, entry_payload(entry));
            ++*pool_holders_locked(&store->pool, entry_payload(entry));
        }
    }
    switch (entry_kind(entry)) {
    case ENTRY_POOL: {
        bool good = object_unpack(store, context, entry, page);
        LOCK_SCOPE(&store->lock);

        pool_release_locked(&store->pool, entry_payload(entry));
        return good ? 0 : -EBADMSG;
    }
    case ENTRY_FILLED:
        fill_page(page, store->pool.page_bytes, entry_payload(entry));
        return 0;
    case ENTRY_TIER:
        return -EREMOTE;
    case ENTRY_LOST:
        return -EBADMSG;
    default:
        return -ENOENT;
    }
}

/* Widens the slots first..last to cover a frame of the window, if one read can still do that. */
static void cover_locked(const Store *store, StoreRead *read, FrameIndex frame, SlotId *first,
                         SlotId *last)
{
    uint32_t at = frame - read->window.first;

    if (at >= read->window.count || frame >= store->index.frame_count)
        return;
    Entry entry = index_get(&store->index, frame);
    SlotId slot = entry_slot(entry);
    if (entry_kind(entry) != ENTRY_TIER || slot / SLAB_SLOTS != read->slab ||
        MAX(*last, slot) - MIN(*first, slot) >= STORE_WINDOW_FRAMES)
        return;
    *first = MIN(*first, slot);
    *last = MAX(*last, slot);
    read->covered |= 1U << at;
    read->entries[at] = entry;
}

int store_read_begin(Store *store, FrameIndex frame, FrameRange window, StoreRead *read)
{
    g_assert(window.count <= STORE_WINDOW_FRAMES && frame - window.first < window.count);
    if (frame >= store->index.frame_count)
        return -EAGAIN;

    LOCK_SCOPE(&store->lock);
    Entry entry = index_get(&store->index, frame);
    if (entry_kind(entry) != ENTRY_TIER)
        return -EAGAIN;
    SlotId first = entry_slot(entry), last = first;
    Slab *slab = slab_of(&store->slabs, first);

    read->window = window;
    read->covered = 0;
    read->slab = first / SLAB_SLOTS;
    for (uint32_t distance = 0; distance < window.count; distance++) {
        cover_locked(store, read, frame + distance, &first, &last);
        cover_locked(store, read, frame - distance, &first, &last);
    }
    slab->readers++;
    traffic_begin(&slab->volume->tier->reads);
    read->first_slot = first;
    read->fd = slab->volume->fd;
    read->may_block = slab->volume->on_fuse;
    read->offset = slot_offset(&store->slabs, first);
    read->length = (last - first + 1) * store->pool.page_bytes;
    return 0;
}

int store_read_page(Store *store, const StoreRead *read, const void *buffer, FrameIndex frame,
                    const void **page)
{
    uint32_t at = frame - read->window.first;

    if (at >= read->window.count || !(read->covered >> at & 1))
        return -ENOENT;
    /* The slab gives out no slot while it is read, so an equal entry means an equal page. */
    Entry entry = read->entries[at];
    if (index_get(&store->index, frame) != entry)
        return -EAGAIN;
    const char *address =
        (const char *)buffer + (entry_slot(entry) - read->first_slot) * store->pool.page_bytes;
    if (page_checksum(store, frame, address) != entry_checksum(entry)) {
        counter_add(&store->bad_checksums, 1);
        tier_note_error(store->slabs.slabs[read->slab].volume->tier);
        return -EBADMSG;
    }
    *page = address;
    return 0;
}

void store_read_end(Store *store, const StoreRead *read, int result)
{
    Slab *slab = &store->slabs.slabs[read->slab];

    traffic_end(&slab->volume->tier->reads);
    if (result == (int)read->length) {
        counter_add(&slab->volume->tier->read_bytes, read->length);
        counter_add(&store->tier_reads, 1);
    } else if (result != -ECANCELED) {
        tier_note_error(slab->volume->tier);
    }
    LOCK_SCOPE(&store->lock);
    slab->readers--;
}

static int fetch_from_tier(Store *store, StoreContext *context, FrameIndex frame, void *page)
{
    StoreRead read;
    const void *found = NULL;
    int result = store_read_begin(store, frame, (FrameRange){frame, 1}, &read);

    if (result < 0)
        return result;
    ssize_t length =
        TEMP_FAILURE_RETRY(pread(read.fd, context->copies, read.length, (off_t)read.offset));
    if (length < 0)
        length = result = errno == EAGAIN ? -EIO : -errno;
    else if (length < read.length)
        result = -EIO;
    else
        result = store_read_page(store, &read, context->copies, frame, &found);
    store_read_end(store, &read, (int)length);
    if (found)
        memcpy(page, found, read.length);
    return result;
}

int store_fetch(Store *store, StoreContext *context, FrameIndex frame, void *page)
{
    int result;

    do {
        result = store_load(store, context, frame, page);
        if (result == -EREMOTE)
            result = fetch_from_tier(store, context, frame, page);
    } while (result == -EAGAIN);
    return result;
}

static bool keeps_copies_locked(const Store *store, const Slab *slab)
{
    const Tier *tier = slab->volume->tier;

    return store->options.keep_copies && slab->fate == SLAB_STAYS && !tier->draining &&
           !tier_is_above(tier, COPIES_BELOW_PERCENT);
}

void store_restored(Store *store, FrameIndex frame, bool demanded)
{
    if (frame >= store->index.frame_count)
        return;

    LOCK_SCOPE(&store->lock);
    Entry entry = index_get(&store->index, frame), to = NO_ENTRY;
    EntryKind kind = entry_kind(entry);
    if (kind == ENTRY_NONE || kind == ENTRY_COPY)
        return;
    if (demanded && kind != ENTRY_FILLED) {
        admission_note_swap_in(&store->admission, kind == ENTRY_POOL);
        returns_note(&store->returns, frame, store->pool_frames + store->tier_frames);
    }

    Entry holder = entry_slot_holder_locked(store, entry);
    if (holder) {
        Slab *slab = slab_of(&store->slabs, entry_slot(holder));

        if (demanded && kind == ENTRY_TIER) {
            slab->touched_ns = store->slabs.now_ns;
            slab->faulted = true;
        }
        if (keeps_copies_locked(store, slab))
            to = kind == ENTRY_TIER ? entry_make_copy(entry_slot(entry), entry_checksum(entry))
                                    : holder;
    }
    if (demanded && kind == ENTRY_POOL)
        remnant_keep_locked(store, frame, entry);
    entry_replace_locked(store, frame, to);
}

void store_forget(Store *store, FrameIndex frame)
{
    if (frame >= store->index.frame_count || index_get(&store->index, frame) == NO_ENTRY)
        return;

    LOCK_SCOPE(&store->lock);
    entry_replace_locked(store, frame, NO_ENTRY);
}
