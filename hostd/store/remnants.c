/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * While RAM is short, most pages that a guest swaps in go again within seconds, and unchanged. So
 * a zstd object is kept for that long after its page is restored. Proving that it still yields the
 * page takes a fifth of the time of packing anew.
 *
 * The index names no remnant, so a crash frees them. The table is lossy.
 */
#include "store/private.h"
#include "util/clock.h"

/* A remnant goes at its second sweep. */
#define SWEEP_NS (3 * NS_PER_SECOND)
/* Enough for the pages that one core could have packed between two sweeps. */
#define MOST_REMNANTS      (1U << 16)
#define FRAMES_PER_REMNANT 16U
/* Under the store's lock at a time: a few microseconds. */
#define SLICE_REMNANTS 128U

static Remnant *place_locked(const Store *store, FrameIndex frame)
{
    return &store->remnants.table[frame % store->remnants.count];
}

static void release_locked(Store *store, Remnant *remnant)
{
    if (remnant->sweeps_left > 0)
        pool_release_locked(&store->pool, remnant->object);
    remnant->sweeps_left = 0;
}

void remnant_prefetch_locked(const Store *store, FrameIndex frame)
{
    if (store->remnants.table)
        __builtin_prefetch(place_locked(store, frame), 1);
}

void remnant_keep_locked(Store *store, FrameIndex frame, Entry entry)
{
    ObjectId object = entry_payload(entry);

    if (!store->dense.is_open || !store->remnants.table || entry_codec(entry) != CODEC_ZSTD ||
        entry_has_copy(entry) || pool_is_vacating(&store->pool, object))
        return;
    release_locked(store, place_locked(store, frame));
    ++*pool_holders_locked(&store->pool, object);
    *place_locked(store, frame) = (Remnant){frame, object, .sweeps_left = 2};
}

/* The caller gets its share of the object. */
static Entry take(Store *store, FrameIndex frame)
{
    LOCK_SCOPE(&store->lock);
    Remnant *remnant = store->remnants.table ? place_locked(store, frame) : NULL;

    if (!remnant || remnant->sweeps_left == 0 || remnant->frame != frame)
        return 0;
    remnant->sweeps_left = 0;
    return entry_with_codec(entry_make(ENTRY_POOL, remnant->object), CODEC_ZSTD);
}

/* Nobody tracks writes to a resident page, so only its bytes prove that a remnant is current. */
Entry remnant_reuse(Store *store, StoreContext *context, FrameIndex frame, const void *page)
{
    Entry entry = store->remnants.count ? take(store, frame) : 0;

    if (!entry || (object_unpack(store, context, entry, context->copies) &&
                   memcmp(context->copies, page, store->pool.page_bytes) == 0))
        return entry;

    LOCK_SCOPE(&store->lock);
    entry_release_locked(store, entry);
    return 0;
}

typedef enum {
    SWEEP_VACATING,
    SWEEP_OLD,
    SWEEP_ALL,
} Sweep;

static void sweep(Store *store, Sweep kind)
{
    Remnants *remnants = &store->remnants;

    for (uint32_t first = 0; first < remnants->count; first += SLICE_REMNANTS) {
        LOCK_SCOPE(&store->lock);

        for (uint32_t i = first; i < MIN(first + SLICE_REMNANTS, remnants->count); i++) {
            Remnant *remnant = &remnants->table[i];

            if (remnant->sweeps_left == 0)
                continue;
            if (kind == SWEEP_OLD && remnant->sweeps_left > 1)
                remnant->sweeps_left--;
            else if (kind != SWEEP_VACATING || pool_is_vacating(&store->pool, remnant->object))
                release_locked(store, remnant);
        }
    }
}

void remnants_vacate(Store *store)
{
    sweep(store, SWEEP_VACATING);
}

static void replace_table(Store *store, uint32_t count)
{
    Remnant *table = g_new0(Remnant, count);
    Remnant *old = store->remnants.table;

    lock_take(&store->lock);
    store->remnants.table = table;
    store->remnants.count = count;
    pthread_mutex_unlock(&store->lock);
    g_free(old);
}

void remnants_follow(Store *store, uint64_t now_ns)
{
    Remnants *remnants = &store->remnants;
    bool is_wanted = store->dense.is_open && store->options.keep_remnants;

    if (is_wanted && !remnants->count) {
        replace_table(store,
                      CLAMP(store->index.frame_count / FRAMES_PER_REMNANT, 1, MOST_REMNANTS));
        remnants->swept_ns = now_ns;
    } else if (!is_wanted && remnants->count) {
        sweep(store, SWEEP_ALL);
        replace_table(store, 0);
    } else if (now_ns >= remnants->swept_ns + SWEEP_NS) {
        sweep(store, SWEEP_OLD);
        remnants->swept_ns = now_ns;
    }
}
