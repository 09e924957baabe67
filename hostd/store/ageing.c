/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A slow sweep that recompresses the pool's cold pages, and keeps its stamps from wrapping. */
#include "store/private.h"
#include "util/clock.h"
#include "util/size.h"

#define MAX_AGE      (STAMP_COUNT / 2)
#define CLAMP_EPOCHS (STAMP_COUNT / 4)

#define SLICE_PAGES 32U
#define RETRY_NS    (10 * NS_PER_SECOND)

/* recompress-budget is for this much RAM, and saves up for twice as long as a keeper may sleep. */
#define BUDGET_BYTES (16 * GIB)
#define SAVINGS_NS   (32 * NS_PER_SECOND)

/* An early sweep needs a fresh page for every so many frames, or the index costs more than zstd. */
#define HURRIED_SWEEP_FRAMES 1024U

/* zstd is slower to restore from, so it has to save this part of the bytes. */
#define MIN_GAIN_DIVISOR 12U

/* The smallest dictionary takes about 130 KiB, which fewer pages do not win back. */
#define DICTIONARY_MIN_FRAMES 4096U
/* On text, the largest leaves 8% fewer bytes. More would not fit a core's own cache. */
#define SMALLEST_DICTIONARY_BYTES   (32 * KIB)
#define LARGEST_DICTIONARY_BYTES    (512 * KIB)
#define RAM_PER_DICTIONARY_BYTE     8192U
#define SAMPLED_PER_DICTIONARY_BYTE 48U
/* It is kept for the pool's life, so it waits for more than the first corner of the VM to go. */
#define DICTIONARY_RAM_DIVISOR 128U

static bool unpack_frame(Store *store, StoreContext *context, FrameIndex frame, void *page)
{
    Transfer pinned;

    if (!transfer_pin(store, frame, ENTRY_POOL, &pinned))
        return false;
    bool good = object_unpack(store, context, pinned.from, page);
    transfer_unpin(store, &pinned);
    return good;
}

/* A page is sampled by the room that it takes: one that is nearly empty has nothing to teach. */
static void train_if_worth_it(Store *store, StoreContext *context)
{
    if (!store->options.dictionary || store->dictionary.bytes ||
        store->codec_frames[CODEC_FRESH] < DICTIONARY_MIN_FRAMES ||
        store->pool.used_bytes < frames_to_bytes(store->index.frame_count) / DICTIONARY_RAM_DIVISOR)
        return;

    size_t size_bytes = CLAMP(frames_to_bytes(store->index.frame_count) / RAM_PER_DICTIONARY_BYTE,
                              SMALLEST_DICTIONARY_BYTES, LARGEST_DICTIONARY_BYTES);
    size_t wanted = size_bytes * SAMPLED_PER_DICTIONARY_BYTE / frame_size_bytes();
    g_autofree char *samples = g_malloc(frames_to_bytes(wanted));
    uint64_t stride_bytes = store->pool.used_bytes / wanted, seen_bytes = 0;
    unsigned count = 0;

    for (FrameIndex frame = 0; frame < store->index.frame_count && count < wanted; frame++) {
        Entry entry = index_get(&store->index, frame);

        if (entry_kind(entry) != ENTRY_POOL)
            continue;
        seen_bytes += pool_slot_bytes(&store->pool, entry_payload(entry));
        if (seen_bytes > count * stride_bytes)
            count += unpack_frame(store, context, frame, samples + frames_to_bytes(count));
    }
    dictionary_train(&store->dictionary, store->dir, samples, count, size_bytes);
}

/* Returns whether the entry is no longer fresh. */
static bool recompress_pinned(Store *store, StoreContext *context, const Transfer *pinned)
{
    Codecs *codecs = &context->codecs;
    Packed old;

    if (!object_view(store, entry_payload(pinned->from), &old) ||
        !codec_unpack(codecs, &store->dictionary, CODEC_FRESH, old, context->pages))
        return false;
    /* While RAM is short, what counts is the bytes freed in a second. */
    Packed packed = store->dense.is_open
                        ? codec_pack_with(codecs, store->dense.encoder, context->pages)
                        : codec_pack_zstd(codecs, &store->dictionary,
                                          (int)store->options.zstd_level, context->pages);
    if (packed.length <= old.length - old.length / MIN_GAIN_DIVISOR - 1 &&
        codec_zstd_yields(codecs, &store->dictionary, packed, context->pages, context->copies))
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

/* A page that is being loaded counts as used. Other threads make zstd pages only in dense.c. */
static void drop_unused_dictionary(Store *store)
{
    if (!store->dictionary.bytes || store->dense.encoder)
        return;
    {
        LOCK_SCOPE(&store->lock);
        if (store->pool.used_bytes)
            return;
    }
    file_remove(store->dir, DICTIONARY_FILE);
    dictionary_clear(&store->dictionary);
}

static bool is_hurried(const Store *store, uint64_t now_ns)
{
    return now_ns < store->ageing.hurried_until_ns;
}

static uint64_t wait_ns(const Store *store, uint64_t now_ns)
{
    uint64_t wait_ns = store->options.recompress_after_ns;

    if (is_hurried(store, now_ns) &&
        store->codec_frames[CODEC_FRESH] >= store->index.frame_count / HURRIED_SWEEP_FRAMES)
        wait_ns = MIN(wait_ns, store->options.recompress_early_ns);
    return MAX(wait_ns, store->ageing.failed ? RETRY_NS : 0);
}

void store_join_pace(Store *store, StorePace *pace)
{
    store->ageing.pace = pace;
}

static void count_frames(Ageing *ageing, FrameCount frames)
{
    if (ageing->pace)
        ageing->pace->frames += (uint64_t)frames - ageing->paced_frames;
    ageing->paced_frames = frames;
}

void ageing_leave_pace(Store *store)
{
    count_frames(&store->ageing, 0);
}

static bool take_turn(StorePace *pace, uint64_t now_ns)
{
    if (atomic_exchange(&pace->is_taken, true))
        return false;
    if (now_ns >= pace->rests_until_ns)
        return true;
    pace->is_taken = false;
    return false;
}

static void pay(const Store *store, uint64_t now_ns, uint64_t cpu_ns)
{
    StorePace *pace = store->ageing.pace;
    double scale = MAX((double)frames_to_bytes(pace->frames) / (double)BUDGET_BYTES, 1);
    uint64_t cost_ns = (uint64_t)((double)cpu_ns / (store->options.recompress_budget * scale));

    pace->paid_until_ns = MAX(pace->paid_until_ns, size_less(now_ns, SAVINGS_NS)) + cost_ns;
    /* Each start has its own cost, so it saves up before the next. */
    if (pace->paid_until_ns > now_ns)
        pace->rests_until_ns = pace->paid_until_ns + SAVINGS_NS / 2;
}

void store_hurry_recompression(Store *store)
{
    store->ageing.hurry_asked = true;
}

static bool start(Store *store, StoreContext *context, uint64_t now_ns, bool may_recompress)
{
    Ageing *ageing = &store->ageing;

    drop_unused_dictionary(store);
    if (store->options.recompress && !ageing->marked && store->codec_frames[CODEC_FRESH]) {
        ageing->marked = true;
        ageing->mark_epoch = ++*store->index.epoch;
        ageing->marked_ns = now_ns;
    }
    ageing->recompressing =
        ageing->marked && now_ns >= ageing->marked_ns + wait_ns(store, now_ns) && may_recompress;
    if (!ageing->recompressing && *store->index.epoch - ageing->clamped_epoch < CLAMP_EPOCHS)
        return false;
    if (ageing->recompressing)
        train_if_worth_it(store, context);
    ageing->clamped_epoch = *store->index.epoch;
    ageing->cursor = 0;
    ageing->failed = false;
    return true;
}

static void sweep_slice(Store *store, StoreContext *context)
{
    Ageing *ageing = &store->ageing;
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
}

/* A sweep that is out of CPU time waits, unless the stamps that it has yet to reach could wrap. */
static bool goes_on(Store *store, bool may_recompress)
{
    Ageing *ageing = &store->ageing;

    if (!ageing->recompressing || may_recompress)
        return true;
    dictionary_rest(&store->dictionary);
    ageing->recompressing = *store->index.epoch - ageing->clamped_epoch < CLAMP_EPOCHS / 2;
    return !ageing->recompressing;
}

bool ageing_step(Store *store, StoreContext *context, uint64_t now_ns)
{
    Ageing *ageing = &store->ageing;

    /* Long enough for the pages of the last batches to have their turn. */
    if (atomic_exchange(&ageing->hurry_asked, false))
        ageing->hurried_until_ns = now_ns + 2 * store->options.recompress_early_ns;
    count_frames(ageing, store->index.frame_count);

    bool is_paced = ageing->pace && !is_hurried(store, now_ns);
    bool has_turn = is_paced && ageing->marked && take_turn(ageing->pace, now_ns);
    uint64_t start_ns = has_turn ? clock_read_ns(CLOCK_THREAD_CPUTIME_ID) : 0;
    bool works = ageing->sweeping ? goes_on(store, has_turn || !is_paced)
                                  : start(store, context, now_ns, has_turn || !is_paced);

    if (works) {
        ageing->sweeping = true;
        sweep_slice(store, context);
    }
    if (has_turn && works && ageing->recompressing)
        pay(store, now_ns, clock_read_ns(CLOCK_THREAD_CPUTIME_ID) - start_ns);
    if (has_turn)
        ageing->pace->is_taken = false;
    dense_follow(store, is_hurried(store, now_ns));
    remnants_follow(store, now_ns);
    return works;
}
