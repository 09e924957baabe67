/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The guest's side: what it has written, and what the store therefore owes it. */
#include <errno.h>

#include "rig.h"
#include "util/clock.h"

#define COMMON_PAGES 8U

/* The stored fixture depends on these pages: never change them. */
static uint64_t next_random(uint64_t *state)
{
    uint64_t value = *state += UINT64_C(0x9e3779b97f4a7c15);

    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

static void make_text(uint64_t *words, size_t count, uint64_t *state)
{
    for (size_t i = 0; i < count; i++) {
        uint64_t word = next_random(state) % 200;

        words[i] =
            (next_random(&word) & UINT64_C(0x000f0f0f0f0f0f0f)) | UINT64_C(0x2060606060606060);
    }
}

void page_make(void *page, PageKind kind, uint32_t seed)
{
    size_t count = frame_size_bytes() / sizeof(uint64_t), random_words = 0;
    uint64_t state = kind == PAGE_COMMON ? seed % COMMON_PAGES : (uint64_t)seed << 32 | 1U << 31;
    uint64_t *words = page;

    memset(page, kind == PAGE_FILLED ? (int)(seed % 255 + 1) : 0, frame_size_bytes());
    if (kind == PAGE_TEXT || kind == PAGE_COMMON)
        make_text(words, count, &state);
    else if (kind == PAGE_SPARSE)
        random_words = count / 16 + seed % (count / 16);
    else if (kind == PAGE_DENSE)
        random_words = count * 3 / 4;
    else if (kind == PAGE_RANDOM)
        random_words = count;
    for (size_t i = 0; i < random_words; i++)
        words[i] = next_random(&state);
}

void model_page(const Rig *rig, FrameIndex frame, void *page)
{
    page_make(page, rig->model[frame].kind, rig->model[frame].seed);
}

void find_collision(const Rig *rig, PageKind kind,
                    uint32_t (*checksum)(const Rig *rig, const void *page), uint32_t seeds[2])
{
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    g_autofree void *page = pages_new(1);

    for (seeds[0] = seeds[1] = 0; !seeds[1];) {
        page_make(page, kind, ++seeds[0]);
        void *key = GUINT_TO_POINTER(checksum(rig, page));
        seeds[1] = GPOINTER_TO_UINT(g_hash_table_lookup(seen, key));
        g_hash_table_insert(seen, key, GUINT_TO_POINTER(seeds[0]));
    }
}

void rig_write(Rig *rig, FrameRange range, PageKind kind)
{
    for (FrameIndex frame = range.first; frame < range.first + range.count; frame++) {
        ModelFrame *model = &rig->model[frame];
        uint64_t state = (uint64_t)frame << 32 | model->seed;

        if (model->held != HELD_NOT)
            continue;
        model->seed = next_random(&state);
        model->kind = kind == PAGE_ANY ? next_random(&state) % PAGE_KINDS : kind;
    }
}

int rig_evict_frames(Rig *rig, StoreContext *context, const FrameIndex *frames, size_t count,
                     StoreTarget target, unsigned flags)
{
    g_autofree char *pages = pages_new(MAX(count, 1));
    StoreTicket tickets[STORE_BATCH_FRAMES];
    int status = STORE_STAGED;

    for (size_t i = 0; i < count; i++)
        model_page(rig, frames[i], pages + frames_to_bytes(i));
    store_stage(rig->store, context, frames, pages, count, target, flags, tickets);
    for (size_t i = 0; i < count; i++) {
        if (tickets[i].status != STORE_STAGED) {
            status = status ? status : tickets[i].status;
            continue;
        }
        rig->model[frames[i]].held = HELD_MAYBE;
        store_commit(rig->store, frames[i], &tickets[i]);
        rig->model[frames[i]].held = HELD_SURELY;
    }
    return status;
}

int rig_evict(Rig *rig, FrameRange range, StoreTarget target, unsigned flags)
{
    int status = STORE_STAGED;

    for (FrameIndex frame = range.first, end = frame + range.count; frame < end;) {
        FrameIndex frames[STORE_BATCH_FRAMES];
        size_t count = 0;

        for (; frame < end && count < STORE_BATCH_FRAMES; frame++) {
            if (rig->model[frame].held == HELD_NOT)
                frames[count++] = frame;
        }
        int result = rig_evict_frames(rig, rig->context, frames, count, target, flags);
        status = status ? status : result;
    }
    return status;
}

void rig_fill(Rig *rig, FrameRange range, PageKind kind, StoreTarget target)
{
    rig_write(rig, range, kind);
    g_assert_cmpint(rig_evict(rig, range, target, STORE_STAGE_FORCE), ==, STORE_STAGED);
}

static void check_page(const Rig *rig, FrameIndex frame, const void *page)
{
    g_autofree void *expected = g_malloc(frame_size_bytes());

    model_page(rig, frame, expected);
    if (memcmp(page, expected, frame_size_bytes()) != 0)
        g_error("frame %u has the wrong bytes", frame);
}

void rig_check_frame(Rig *rig, StoreContext *context, FrameIndex frame)
{
    g_autofree void *page = g_malloc(frame_size_bytes());
    ModelFrame *model = &rig->model[frame];
    int result = store_fetch(rig->store, context, frame, page);

    if (model->held == HELD_MAYBE)
        model->held = result == -ENOENT ? HELD_NOT : HELD_SURELY;
    g_assert_cmpint(result, ==, model->held == HELD_SURELY ? 0 : -ENOENT);
    if (result == 0)
        check_page(rig, frame, page);
}

static void mark_restored(Rig *rig, FrameIndex frame, bool demanded)
{
    rig->model[frame].held = HELD_MAYBE;
    store_restored(rig->store, frame, demanded);
    rig->model[frame].held = HELD_NOT;
}

void rig_restore_frame(Rig *rig, StoreContext *context, FrameIndex frame)
{
    rig_check_frame(rig, context, frame);
    mark_restored(rig, frame, true);
}

void rig_restore(Rig *rig, FrameRange range)
{
    for (FrameCount i = 0; i < range.count; i++)
        rig_restore_frame(rig, rig->context, range.first + i);
}

void rig_forget(Rig *rig, FrameRange range)
{
    for (FrameIndex frame = range.first; frame < range.first + range.count; frame++) {
        rig->model[frame].held = HELD_MAYBE;
        store_forget(rig->store, frame);
        rig->model[frame].held = HELD_NOT;
    }
}

/* As a fault thread does it. */
static void read_window(Rig *rig, FrameIndex frame, FrameRange window, bool restore)
{
    StoreRead read;

    if (store_read_begin(rig->store, frame, window, &read) < 0)
        return;
    g_autofree void *buffer = pages_new(read.length / frame_size_bytes());
    g_assert_cmpuint(read.length, <=, frames_to_bytes(STORE_WINDOW_FRAMES));
    g_assert_cmpint(pread(read.fd, buffer, read.length, (off_t)read.offset), ==, read.length);
    for (FrameIndex at = window.first; at < window.first + window.count; at++) {
        const void *page;
        int result = store_read_page(rig->store, &read, buffer, at, &page);

        g_assert_true(result == 0 || result == -EAGAIN || (result == -ENOENT && at != frame));
        if (result < 0)
            continue;
        g_assert_cmpint(rig->model[at].held, !=, HELD_NOT);
        rig->model[at].held = HELD_SURELY;
        check_page(rig, at, page);
        if (restore)
            mark_restored(rig, at, at == frame);
    }
    store_read_end(rig->store, &read, (int)read.length);
}

void rig_verify(Rig *rig)
{
    FrameRange all = {0, RIG_FRAMES};

    for (FrameIndex frame = 0; frame < RIG_FRAMES; frame++) {
        if (store_place(rig->store, frame) != STORE_PLACE_NONE || rig->model[frame].held)
            rig_check_frame(rig, rig->context, frame);
    }
    StoreStats stats = rig_stats(rig);
    g_assert_cmpuint(stats.same_filled_frames, ==, rig_count(rig, all, STORE_PLACE_SAME_FILLED));
    g_assert_cmpuint(stats.pool_frames, ==, rig_count(rig, all, STORE_PLACE_POOL));
    g_assert_cmpuint(stats.tier_frames, ==, rig_count(rig, all, STORE_PLACE_TIER));
    g_assert_cmpuint(rig->store->pool.backed_bytes, ==, allocated_bytes(rig->dir, POOL_FILE));
}

void rig_verify_empties(Rig *rig)
{
    rig_forget(rig, FRAMES(0, RIG_FRAMES));
    rig_settle(rig, 0);

    g_autoptr(GPtrArray) tiers = tiers_list(rig->tiers);
    g_assert_cmpuint(rig_stats(rig).pool_bytes, ==, 0);
    g_assert_cmpuint(rig_stats(rig).tier_bytes, ==, 0);
    g_assert_cmpuint(rig->store->copies, ==, 0);
    g_assert_cmpuint(allocated_bytes(rig->dir, POOL_FILE), ==, 0);
    for (guint i = 0; i < tiers->len; i++)
        g_assert_cmpuint(((TierInfo *)tiers->pdata[i])->used_bytes, ==, 0);
}

static uint32_t below(GRand *random, uint32_t limit)
{
    return g_rand_int(random) % limit;
}

static void random_eviction(Rig *rig, StoreContext *context, GRand *random, FrameRange range)
{
    FrameIndex frames[STORE_BATCH_FRAMES];
    StoreTarget target = below(random, 3);
    size_t count = 0;

    for (FrameIndex frame = range.first; frame < range.first + range.count; frame++) {
        if (rig->model[frame].held == HELD_NOT && below(random, 8))
            frames[count++] = frame;
    }
    if (below(random, 8)) {
        int status = rig_evict_frames(rig, context, frames, count, target,
                                      below(random, 4) ? 0 : STORE_STAGE_FORCE);

        g_assert_true(status >= 0 || status == -ENOSPC);
        return;
    }
    /* The guest writes while they are being evicted. */
    g_autofree char *pages = pages_new(count + 1);
    StoreTicket tickets[STORE_BATCH_FRAMES];
    for (size_t i = 0; i < count; i++)
        model_page(rig, frames[i], pages + frames_to_bytes(i));
    store_stage(rig->store, context, frames, pages, count, target, 0, tickets);
    for (size_t i = 0; i < count; i++)
        store_abort(rig->store, &tickets[i]);
}

void rig_random_step(Rig *rig, StoreContext *context, GRand *random, FrameRange range)
{
    FrameCount count = 1 + below(random, below(random, 4) ? 64 : STORE_BATCH_FRAMES);
    FrameRange part = {range.first + below(random, range.count - count + 1), count};
    FrameRange window = {part.first, MIN(count, STORE_WINDOW_FRAMES)};
    uint32_t choice = below(random, 16);

    if (choice < 6) {
        if (choice < 4)
            rig_write(rig, part, PAGE_ANY);
        random_eviction(rig, context, random, part);
    } else if (choice < 10) {
        for (FrameCount i = 0; i < count; i += 1 + below(random, 3))
            rig_restore_frame(rig, context, part.first + i);
    } else if (choice < 14) {
        read_window(rig, window.first + below(random, window.count), window, choice < 13);
    } else if (choice < 15) {
        rig_forget(rig, part);
    } else {
        store_set_pool_fill(rig->store, g_rand_double_range(random, 0, 1.05));
    }
}

void rig_random_background(Rig *rig, StoreContext *context, GRand *random)
{
    if (below(random, 8) == 0) {
        int64_t result = store_write_back(rig->store, context, below(random, 256 * KIB));

        g_assert_true(result >= 0 || result == -ENOSPC);
        return;
    }
    rig->now_ns += below(random, 8) * NS_PER_SECOND;
    for (uint32_t i = below(random, 8); i > 0; i--)
        store_maintain(rig->store, context, rig->now_ns);
}
