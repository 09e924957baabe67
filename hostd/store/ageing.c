/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A slow sweep that recompresses the pool's cold pages, and keeps its stamps from wrapping. */
#include "store/private.h"
#include "util/clock.h"

#define MAX_AGE      (STAMP_COUNT / 2)
#define CLAMP_EPOCHS (STAMP_COUNT / 4)

#define SLICE_PAGES 32U
#define RETRY_NS    (10 * NS_PER_SECOND)

/* An early sweep needs a fresh page for every so many frames, or the index costs more than zstd. */
#define HURRIED_SWEEP_FRAMES 1024U

/* zstd is slower to restore from, so it has to save this part of the bytes. */
#define MIN_GAIN_DIVISOR 12U

/* A dictionary takes about 130 KiB, which fewer pages do not win back. */
#define DICTIONARY_MIN_FRAMES 4096U
#define DICTIONARY_SAMPLES    384U

static bool unpack_frame(Store *store, StoreContext *context, FrameIndex frame, void *page)
{
    Transfer pinned;

    if (!transfer_pin(store, frame, ENTRY_POOL, &pinned))
        return false;
    bool good = object_unpack(store, context, pinned.from, page);
    transfer_unpin(store, &pinned);
    return good;
}

static void train(Store *store, StoreContext *context)
{
    g_autofree char *samples = g_malloc(frames_to_bytes(DICTIONARY_SAMPLES));
    uint64_t stride = store->pool_frames / DICTIONARY_SAMPLES + 1, seen = 0;
    unsigned count = 0;

    for (FrameIndex frame = 0; frame < store->index.frame_count && count < DICTIONARY_SAMPLES;
         frame++) {
        if (entry_kind(index_get(&store->index, frame)) == ENTRY_POOL && seen++ % stride == 0)
            count += unpack_frame(store, context, frame, samples + frames_to_bytes(count));
    }
    dictionary_train(&store->dictionary, store->dir, samples, count);
}

/* Returns whether the entry is no longer fresh. */
static bool recompress_pinned(Store *store, StoreContext *context, const Transfer *pinned)
{
    Codecs *codecs = &context->codecs;
    Packed old;

    if (!object_view(store, entry_payload(pinned->from), &old) ||
        !codec_unpack(codecs, &store->dictionary, CODEC_FRESH, old, context->pages))
        return false;
    Packed packed =
        codec_pack_zstd(codecs, &store->dictionary, (int)store->options.zstd_level, context->pages);
    /* The only other copy of the page is about to go, so the new one is tried first. */
    if (packed.length <= old.length - old.length / MIN_GAIN_DIVISOR - 1 &&
        codec_unpack(codecs, &store->dictionary, CODEC_ZSTD, packed, context->copies) &&
        memcmp(context->pages, context->copies, codecs->page_bytes) == 0)
        return object_replace(store, context, pinned, packed, CODEC_ZSTD) == 0;
    entry_amend(store, pinned->frame, pinned->from, entry_with_codec(pinned->from, CODEC_SETTLED));
    return true;
}

static void recompress(Store *store, StoreContext *context, FrameIndex frame)
{
    Transfer pinned;

    if (!transfer_pin(store, frame, ENTRY_POOL, &pinned))
        return;
    if (entry_codec(pinned.from) == CODEC_FRESH && !recompress_pinned(store, context, &pinned))
        store->ageing.failed = true;
    transfer_unpin(store, &pinned);
}

/* A page that is being loaded counts as used, and only this thread makes new zstd pages. */
static void drop_unused_dictionary(Store *store)
{
    if (!store->dictionary.bytes)
        return;
    {
        LOCK_SCOPE(&store->lock);
        if (store->pool.used_bytes)
            return;
    }
    file_remove(store->dir, DICTIONARY_FILE);
    dictionary_clear(&store->dictionary);
}

static uint64_t wait_ns(Store *store, uint64_t now_ns)
{
    const StoreOptions *options = &store->options;
    Ageing *ageing = &store->ageing;
    uint64_t wait_ns = options->recompress_after_ns;

    /* The hurry outlasts its cause, or the pool would swell again as soon as it had helped. */
    if (atomic_exchange(&ageing->hurry_asked, false))
        ageing->hurried_until_ns = now_ns + 2 * options->recompress_after_ns;
    if (now_ns < ageing->hurried_until_ns &&
        store->codec_frames[CODEC_FRESH] >= store->index.frame_count / HURRIED_SWEEP_FRAMES)
        wait_ns = MIN(wait_ns, options->recompress_early_ns);
    return MAX(wait_ns, ageing->failed ? RETRY_NS : 0);
}

void store_hurry_recompression(Store *store)
{
    store->ageing.hurry_asked = true;
}

static bool start(Store *store, StoreContext *context, uint64_t now_ns)
{
    Ageing *ageing = &store->ageing;

    drop_unused_dictionary(store);
    if (store->options.recompress && !ageing->marked && store->codec_frames[CODEC_FRESH]) {
        ageing->marked = true;
        ageing->mark_epoch = ++*store->index.epoch;
        ageing->marked_ns = now_ns;
    }
    ageing->recompressing = now_ns >= ageing->marked_ns + wait_ns(store, now_ns) && ageing->marked;
    if (!ageing->recompressing && *store->index.epoch - ageing->clamped_epoch < CLAMP_EPOCHS)
        return false;
    if (ageing->recompressing && store->options.dictionary && !store->dictionary.bytes &&
        store->codec_frames[CODEC_FRESH] >= DICTIONARY_MIN_FRAMES)
        train(store, context);
    ageing->clamped_epoch = *store->index.epoch;
    ageing->cursor = 0;
    ageing->failed = false;
    return true;
}

bool ageing_step(Store *store, StoreContext *context, uint64_t now_ns)
{
    Ageing *ageing = &store->ageing;

    ageing->sweeping = ageing->sweeping || start(store, context, now_ns);
    if (!ageing->sweeping)
        return false;

    FrameIndex end = sweep_end(store, ageing->cursor);
    uint32_t epoch = *store->index.epoch;
    unsigned warm_age = MIN(epoch - ageing->mark_epoch, MAX_AGE - 1);
    for (unsigned done = 0; ageing->cursor < end && done < SLICE_PAGES; ageing->cursor++) {
        Entry entry = index_get(&store->index, ageing->cursor);

        if (entry_kind(entry) != ENTRY_POOL)
            continue;
        if (entry_age(entry, epoch) > MAX_AGE)
            entry_amend(store, ageing->cursor, entry, entry_with_stamp(entry, epoch - MAX_AGE));
        if (ageing->recompressing && entry_codec(entry) == CODEC_FRESH &&
            entry_age(entry, epoch) > warm_age) {
            recompress(store, context, ageing->cursor);
            done++;
        }
    }
    if (ageing->cursor == store->index.frame_count) {
        ageing->sweeping = false;
        ageing->marked = ageing->marked && !ageing->recompressing;
        dictionary_rest(&store->dictionary);
    }
    return true;
}
