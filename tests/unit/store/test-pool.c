/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <errno.h>
#include <xxhash.h>

#include "rig.h"

#define MANY 2048U

static uint64_t pool_bytes(const Rig *rig)
{
    return rig_stats(rig).pool_bytes;
}

static void test_same_filled_pages_take_no_space(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    for (StoreTarget target = STORE_TO_POOL; target <= STORE_TO_DISK; target++) {
        rig_fill(rig, FRAMES(target * 200, 100), PAGE_ZERO, target);
        rig_fill(rig, FRAMES(target * 200 + 100, 100), PAGE_FILLED, target);
    }
    g_assert_cmpuint(rig_stats(rig).same_filled_frames, ==, 600);
    g_assert_cmpuint(pool_bytes(rig) + rig_stats(rig).tier_bytes, ==, 0);
    rig_restart(rig);
    rig_verify(rig);
}

static void test_gives_memory_back(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, RIG_FRAMES), PAGE_TEXT, STORE_TO_POOL);
    uint64_t full_bytes = pool_bytes(rig);
    for (FrameIndex frame = 0; frame < RIG_FRAMES; frame += 4)
        rig_restore(rig, FRAMES(frame, 3));
    rig_settle(rig, 0);
    g_assert_cmpuint(allocated_bytes(rig->dir, POOL_FILE), <, full_bytes * 27 / 100);
    rig_verify(rig);
    rig_verify_empties(rig);
}

static void test_metadata_is_small(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    FrameCount frame_count = 64 * RIG_FRAMES;

    g_assert_true(store_grow(rig->store, frame_count, NULL));
    rig_fill(rig, FRAMES(0, MANY), PAGE_ANY, STORE_TO_DISK);
    g_assert_cmpuint(rig_stats(rig).metadata_bytes, <, frame_count * 81 / 10);
    rig_fill(rig, FRAMES(MANY, MANY), PAGE_ANY, STORE_TO_POOL);
    g_assert_cmpint(store_write_back(rig->store, rig->context, 1), >, 0);
    g_assert_cmpuint(rig_stats(rig).metadata_bytes, <, frame_count * 94 / 10);
    g_assert_cmpuint(rig_stats(rig).metadata_bytes + pool_bytes(rig), >=,
                     allocated_bytes(rig->dir, ""));
}

static void test_turns_down_what_does_not_shrink(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_write(rig, FRAMES(0, 300), PAGE_RANDOM);
    g_assert_cmpint(rig_evict(rig, FRAMES(0, 100), STORE_TO_POOL, 0), ==, STORE_TURNED_DOWN);
    g_assert_cmpint(rig_evict(rig, FRAMES(100, 100), STORE_TO_POOL_OR_DISK, 0), ==, STORE_STAGED);
    rig_evict(rig, FRAMES(200, 100), STORE_TO_POOL, STORE_STAGE_FORCE);
    g_assert_cmpuint(rig_count(rig, FRAMES(0, 100), STORE_PLACE_NONE), ==, 100);
    g_assert_cmpuint(rig_count(rig, FRAMES(100, 100), STORE_PLACE_TIER), ==, 100);
    g_assert_cmpuint(rig_count(rig, FRAMES(200, 100), STORE_PLACE_POOL), ==, 100);
    rig_verify(rig);
}

/* Offers pages and takes them back, which leaves the hit rate alone. */
static FrameCount admitted(Rig *rig, PageKind kind, double fill)
{
    FrameRange range = {MANY, 64};

    store_set_pool_fill(rig->store, fill);
    rig_write(rig, range, kind);
    rig_evict(rig, range, STORE_TO_POOL, 0);
    FrameCount count = rig_count(rig, range, STORE_PLACE_POOL);
    rig_forget(rig, range);
    return count;
}

static void test_admission_follows_fill_and_hits(const void *estimate)
{
    g_autoptr(Rig) rig = rig_new();

    rig->options.estimate = estimate;
    rig_add_tier(rig, 0, 0);
    rig_create(rig);
    g_assert_cmpuint(admitted(rig, PAGE_DENSE, 0.75), ==, 64);
    g_assert_cmpuint(admitted(rig, PAGE_DENSE, 0.95), ==, 0);
    g_assert_cmpuint(admitted(rig, PAGE_SPARSE, 0.95), ==, 64);
    g_assert_cmpuint(admitted(rig, PAGE_SPARSE, 1.01), ==, 0);

    /* A pool that serves few of the swap-ins has little to protect. */
    rig_fill(rig, FRAMES(0, 200), PAGE_TEXT, STORE_TO_DISK);
    rig_restore(rig, FRAMES(0, 200));
    g_assert_cmpuint(admitted(rig, PAGE_DENSE, 0.95), ==, 64);
}

static void test_admission_prefers_pages_without_a_copy(void)
{
    g_autoptr(Rig) rig = rig_new();

    rig->options.write_cost = 3;
    rig_add_tier(rig, 0, 0);
    rig_create(rig);
    rig_fill(rig, FRAMES(0, 16), PAGE_TEXT, STORE_TO_DISK);
    rig_restore(rig, FRAMES(0, 16));
    rig_write(rig, FRAMES(8, 8), PAGE_TEXT);
    store_set_pool_fill(rig->store, 0.88);
    rig_evict(rig, FRAMES(0, 16), STORE_TO_POOL_OR_DISK, 0);
    g_assert_cmpuint(rig_count(rig, FRAMES(0, 8), STORE_PLACE_TIER), ==, 8);
    g_assert_cmpuint(rig_count(rig, FRAMES(8, 8), STORE_PLACE_POOL), ==, 8);
    g_assert_cmpuint(rig_stats(rig).writes_saved, ==, 8);
}

static void return_often(Rig *rig, FrameRange range, PageKind kind)
{
    for (unsigned time = 0; time < 6; time++) {
        rig_fill(rig, range, kind, STORE_TO_POOL);
        rig_restore(rig, range);
    }
}

static void test_admission_prefers_pages_that_return(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(MANY, MANY), PAGE_TEXT, STORE_TO_DISK);
    return_often(rig, FRAMES(0, 8), PAGE_DENSE);
    return_often(rig, FRAMES(8, 8), PAGE_RANDOM);
    rig_write(rig, FRAMES(16, 8), PAGE_DENSE);
    store_set_pool_fill(rig->store, 0.95);
    /* A page that does not shrink gains nothing in the pool if it may stay resident. */
    g_assert_cmpint(rig_evict(rig, FRAMES(8, 8), STORE_TO_POOL, 0), ==, STORE_TURNED_DOWN);
    rig_evict(rig, FRAMES(0, 24), STORE_TO_POOL_OR_DISK, 0);
    g_assert_cmpuint(rig_count(rig, FRAMES(0, 16), STORE_PLACE_POOL), ==, 16);
    g_assert_cmpuint(rig_count(rig, FRAMES(16, 8), STORE_PLACE_TIER), ==, 8);
    rig_verify(rig);
}

static void test_lottery_keeps_pages_that_return(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(MANY, MANY), PAGE_TEXT, STORE_TO_DISK);
    return_often(rig, FRAMES(0, 512), PAGE_TEXT);
    rig_fill(rig, FRAMES(0, 1024), PAGE_TEXT, STORE_TO_POOL);
    store_write_back(rig->store, rig->context, pool_bytes(rig) / 4);
    g_assert_cmpuint(rig_count(rig, FRAMES(0, 512), STORE_PLACE_TIER), <, 32);
    g_assert_cmpuint(rig_count(rig, FRAMES(512, 512), STORE_PLACE_TIER), >, 200);
}

static void test_returns_saturate_and_fade(void)
{
    Returns returns = {0};

    g_assert_true(returns_init(&returns, NULL));
    returns_note(&returns, 2, 1000);
    returns_grow(&returns, 1001);
    for (unsigned time = 0; time < 20; time++)
        returns_note(&returns, 999, 1000);
    g_assert_cmpuint(returns_of(&returns, 999), ==, RETURNS_MAX);
    g_assert_cmpuint(returns_of(&returns, 998) + returns_of(&returns, 2), ==, 0);
    for (unsigned time = 0; time < 2 * 8 * 1000; time++)
        returns_note(&returns, 1000, 1000);
    g_assert_cmpuint(returns_of(&returns, 999), ==, RETURNS_MAX / 4);
    returns_clear(&returns);
}

static void test_write_back_takes_the_oldest(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    /* The oldest are not the first frames. */
    rig_fill(rig, FRAMES(MANY, MANY), PAGE_TEXT, STORE_TO_POOL);
    rig_fill(rig, FRAMES(0, MANY), PAGE_TEXT, STORE_TO_POOL);
    rig_restart(rig);
    rig_add_tier(rig, 0, 0);
    uint64_t before_bytes = pool_bytes(rig);
    int64_t freed_bytes = store_write_back(rig->store, rig->context, before_bytes / 4);

    g_assert_cmpint(freed_bytes, >=, before_bytes / 4);
    g_assert_cmpuint(allocated_bytes(rig->dir, POOL_FILE), ==, before_bytes - freed_bytes);
    g_assert_cmpuint(rig_count(rig, FRAMES(0, MANY), STORE_PLACE_TIER), ==, 0);
    rig_verify(rig);
}

static void test_lottery_takes_bulky_pages_first(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, MANY), PAGE_SPARSE, STORE_TO_POOL);
    rig_fill(rig, FRAMES(MANY, MANY), PAGE_DENSE, STORE_TO_POOL);
    store_write_back(rig->store, rig->context, pool_bytes(rig) / 4);
    FrameCount sparse = rig_count(rig, FRAMES(0, MANY), STORE_PLACE_TIER);

    g_assert_cmpuint(sparse, >, 0);
    g_assert_cmpuint(rig_count(rig, FRAMES(MANY, MANY), STORE_PLACE_TIER), >, 4 * (uint64_t)sparse);
}

static void test_write_back_without_a_tier_loses_nothing(void)
{
    g_autoptr(Rig) rig = rig_new();

    rig_create(rig);
    rig_fill(rig, FRAMES(0, 300), PAGE_TEXT, STORE_TO_POOL);
    g_assert_cmpint(store_write_back(rig->store, rig->context, MIB), ==, -ENOSPC);
    rig_write(rig, FRAMES(300, 10), PAGE_TEXT);
    g_assert_cmpint(rig_evict(rig, FRAMES(300, 10), STORE_TO_DISK, 0), ==, -ENOSPC);
    g_assert_false(tiers_have_room(rig->tiers));
    rig_verify(rig);
}

static void test_stores_equal_pages_once(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, MANY), PAGE_COMMON, STORE_TO_POOL);
    g_assert_cmpuint(pool_bytes(rig), <, frames_to_bytes(MANY) / 40);
    rig_restart(rig);
    rig_add_tier(rig, 0, 0);
    rig_restore(rig, FRAMES(0, MANY / 2));
    rig_settle(rig, 100);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, MANY / 2);
    g_assert_cmpuint(pool_bytes(rig), <, frames_to_bytes(MANY) / 40);
    rig_verify(rig);
    g_assert_cmpint(store_write_back(rig->store, rig->context, UINT64_MAX), >, 0);
    g_assert_cmpuint(pool_bytes(rig), ==, 0);
    rig_verify(rig);
}

/* Random pages are kept as they are, so this is the checksum of their objects. */
static uint32_t object_checksum(G_GNUC_UNUSED const Rig *rig, const void *page)
{
    return (uint32_t)XXH3_64bits(page, frame_size_bytes());
}

static void test_equal_checksums_are_not_equal_pages(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    uint32_t seeds[2];

    find_collision(rig, PAGE_RANDOM, object_checksum, seeds);
    for (FrameIndex frame = 0; frame < 2; frame++)
        rig->model[frame] = (ModelFrame){.seed = seeds[frame], .kind = PAGE_RANDOM};
    rig_evict(rig, FRAMES(0, 2), STORE_TO_POOL, STORE_STAGE_FORCE);
    g_assert_cmpuint(rig_stats(rig).pool_frames, ==, 2);
    rig_verify(rig);
}

static void test_recompresses_cold_pages_only(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, 500), PAGE_TEXT, STORE_TO_POOL);
    uint64_t lz4_bytes = pool_bytes(rig);
    rig_settle(rig, 50);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 0);
    rig_fill(rig, FRAMES(500, 50), PAGE_TEXT, STORE_TO_POOL);
    rig_settle(rig, 11);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 500);
    g_assert_cmpuint(pool_bytes(rig), <, lz4_bytes);

    /* A dictionary comes with more pages, and those from before it stay readable. */
    rig_fill(rig, FRAMES(1000, 5000), PAGE_TEXT, STORE_TO_POOL);
    rig_settle(rig, 61);
    rig_settle(rig, 61);
    g_assert_true(sealed_exists(rig->dir, DICTIONARY_FILE));
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 5550);
    rig_restart(rig);
    rig_verify(rig);
    rig_verify_empties(rig);
}

static void test_recompresses_early_for_a_while(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, 500), PAGE_TEXT, STORE_TO_POOL);
    rig_settle(rig, 3);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 0);
    store_hurry_recompression(rig->store);
    rig_settle(rig, 0);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 500);

    rig_fill(rig, FRAMES(500, 100), PAGE_TEXT, STORE_TO_POOL);
    rig_settle(rig, 3);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 600);

    rig_settle(rig, 120);
    rig_fill(rig, FRAMES(600, 100), PAGE_TEXT, STORE_TO_POOL);
    rig_settle(rig, 3);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 600);
    rig_verify(rig);
}

static void test_dictionary_waits_for_pages_with_content(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    g_assert_true(store_grow(rig->store, 16 * RIG_FRAMES, NULL));
    rig_fill(rig, FRAMES(0, 4500), PAGE_SPARSE, STORE_TO_POOL);
    rig_settle(rig, 61);
    rig_settle(rig, 61);
    g_assert_false(sealed_exists(rig->dir, DICTIONARY_FILE));

    rig_restore(rig, FRAMES(0, 4500));
    rig_fill(rig, FRAMES(0, 4500), PAGE_TEXT, STORE_TO_POOL);
    rig_settle(rig, 61);
    rig_settle(rig, 61);
    g_assert_true(sealed_exists(rig->dir, DICTIONARY_FILE));
}

/* At this budget, the first slice uses up more than the savings. */
static Rig *rig_new_paced(StorePace *pace)
{
    Rig *rig = rig_new_started();

    rig->store->options.recompress_budget = 1e-7;
    store_join_pace(rig->store, pace);
    rig_fill(rig, FRAMES(0, 500), PAGE_TEXT, STORE_TO_POOL);
    rig_settle(rig, 0);
    rig_settle(rig, 61);
    return rig;
}

static void test_stores_share_a_budget_unless_hurried(void)
{
    StorePace pace = {0};
    g_autoptr(Rig) first = rig_new_paced(&pace);
    Rig *second = rig_new_paced(&pace);
    uint64_t slice = rig_stats(first).zstd_frames, frames = pace.frames;

    g_assert_cmpuint(slice, >, 0);
    g_assert_cmpuint(slice, <, 100);
    g_assert_cmpuint(rig_stats(second).zstd_frames, ==, 0);

    /* As if the other were in the middle of its turn. */
    pace.is_taken = true;
    rig_settle(first, 30 * 24 * 3600);
    g_assert_cmpuint(rig_stats(first).zstd_frames, ==, slice);
    pace.is_taken = false;
    rig_settle(first, 0);
    g_assert_cmpuint(rig_stats(first).zstd_frames, ==, 2 * slice);

    store_hurry_recompression(second->store);
    rig_settle(second, 0);
    g_assert_cmpuint(rig_stats(second).zstd_frames, ==, 500);
    rig_verify(second);
    rig_free(second);
    g_assert_cmpuint(2 * pace.frames, ==, frames);
}

static void test_stamps_do_not_wrap_while_a_sweep_waits(void)
{
    StorePace pace = {0};
    g_autoptr(Rig) rig = rig_new_paced(&pace);

    for (unsigned i = 0; i < 2 * STAMP_COUNT / 64; i++) {
        *rig->store->index.epoch += 64;
        rig_settle(rig, 0);
        g_assert_cmpuint(entry_age(index_get(&rig->store->index, 499), *rig->store->index.epoch),
                         >=, MIN(64 * (i + 1), STAMP_COUNT / 2));
    }
    g_assert_cmpuint(rig_stats(rig).zstd_frames, <, 100);
}

static void test_old_pages_stay_old(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, 1), PAGE_TEXT, STORE_TO_POOL);
    for (unsigned i = 0; i < 2 * STAMP_COUNT / 64; i++) {
        *rig->store->index.epoch += 64;
        rig_settle(rig, 0);
    }
    g_assert_cmpuint(entry_age(index_get(&rig->store->index, 0), *rig->store->index.epoch), >=,
                     STAMP_COUNT / 2);
}

static void test_damaged_page_is_refused(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    g_autoptr(StoreContext) light = store_context_new(STORE_CONTEXT_FAULT);
    g_autofree void *page = pages_new(1);

    rig_fill(rig, FRAMES(0, 1), PAGE_DENSE, STORE_TO_POOL);
    uint8_t *byte =
        pool_address(&rig->store->pool, entry_payload(index_get(&rig->store->index, 0))) + 100;
    *byte ^= 1;
    g_assert_cmpint(store_load(rig->store, light, 0, page), ==, -EBADMSG);
    /* Nor does it get a fresh checksum by being moved. */
    rig_settle(rig, 100);
    store_write_back(rig->store, rig->context, UINT64_MAX);
    g_assert_cmpint(store_load(rig->store, light, 0, page), ==, -EBADMSG);
    *byte ^= 1;
    rig_check_frame(rig, light, 0);
}

static void test_full_tmpfs_gives_an_error(void)
{
    g_autoptr(Rig) rig = rig_new();

    if (!mount_small(rig->dir, MIB))
        return;
    rig_add_tier(rig, 0, 0);
    rig_create(rig);
    rig_fill(rig, FRAMES(MANY, 1), PAGE_TEXT, STORE_TO_DISK);
    rig_write(rig, FRAMES(0, MANY), PAGE_ANY);
    g_assert_cmpint(rig_evict(rig, FRAMES(0, MANY), STORE_TO_POOL, STORE_STAGE_FORCE), ==, -ENOSPC);
    g_assert_false(store_grow(rig->store, 100 * RIG_FRAMES, NULL));
    rig_settle(rig, 100);
    g_assert_cmpint(rig_evict(rig, FRAMES(0, MANY), STORE_TO_POOL_OR_DISK, 0), ==, STORE_STAGED);
    rig_restart(rig);
    rig_verify(rig);
    g_assert_cmpint(store_write_back(rig->store, rig->context, UINT64_MAX), >, 0);
    rig_verify(rig);
    rig_verify_empties(rig);
}

static Rig *racing_rig;
static const char *racing_point;

/* The guest takes its pages back, changes them, and loses them again, all within one move. */
static void overtake(const char *name)
{
    if (!g_str_equal(name, racing_point))
        return;
    g_autoptr(StoreContext) context = store_context_new(STORE_CONTEXT_WORKER);
    FrameIndex frames[STORE_BATCH_FRAMES];

    rig_hook = NULL;
    for (FrameIndex frame = 0; frame < STORE_BATCH_FRAMES; frame++)
        rig_restore_frame(racing_rig, context, frames[frame] = frame);
    rig_write(racing_rig, FRAMES(0, STORE_BATCH_FRAMES), PAGE_TEXT);
    rig_evict_frames(racing_rig, context, frames, STORE_BATCH_FRAMES, STORE_TO_POOL, 0);
}

static void test_moves_yield_to_the_guest(const void *point)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, STORE_BATCH_FRAMES), PAGE_TEXT, STORE_TO_POOL);
    rig_forget(rig, FRAMES(0, 100));
    for (FrameIndex frame = 100; frame < STORE_BATCH_FRAMES; frame += 2)
        rig_forget(rig, FRAMES(frame, 1));
    racing_rig = rig;
    racing_point = point;
    rig_hook = overtake;
    rig_settle(rig, 100);
    store_write_back(rig->store, rig->context, UINT64_MAX);
    rig_add_tier(rig, 1, 0);
    g_assert_true(tiers_drain(rig->tiers, rig->tier_paths[0], NULL));
    rig_settle(rig, 0);
    g_assert_true(rig_hook == NULL);
    rig_verify(rig);
    rig_verify_empties(rig);
}

int main(int argc, char **argv)
{
    static const char *const moves[] = {"store-compact-copied", "store-recompress-copied",
                                        "store-write-back-written", "store-move-written"};
    static const NamedTest tests[] = {
        {"same-filled-pages-take-no-space", test_same_filled_pages_take_no_space},
        {"gives-memory-back", test_gives_memory_back},
        {"metadata-is-small", test_metadata_is_small},
        {"turns-down-what-does-not-shrink", test_turns_down_what_does_not_shrink},
        {"admission-prefers-pages-without-a-copy", test_admission_prefers_pages_without_a_copy},
        {"admission-prefers-pages-that-return", test_admission_prefers_pages_that_return},
        {"lottery-keeps-pages-that-return", test_lottery_keeps_pages_that_return},
        {"returns-saturate-and-fade", test_returns_saturate_and_fade},
        {"write-back-takes-the-oldest", test_write_back_takes_the_oldest},
        {"lottery-takes-bulky-pages-first", test_lottery_takes_bulky_pages_first},
        {"write-back-without-a-tier-loses-nothing", test_write_back_without_a_tier_loses_nothing},
        {"stores-equal-pages-once", test_stores_equal_pages_once},
        {"equal-checksums-are-not-equal-pages", test_equal_checksums_are_not_equal_pages},
        {"recompresses-cold-pages-only", test_recompresses_cold_pages_only},
        {"recompresses-early-for-a-while-when-hurried", test_recompresses_early_for_a_while},
        {"dictionary-waits-for-pages-with-content", test_dictionary_waits_for_pages_with_content},
        {"stores-share-a-budget-unless-hurried", test_stores_share_a_budget_unless_hurried},
        {"stamps-do-not-wrap-while-a-sweep-waits", test_stamps_do_not_wrap_while_a_sweep_waits},
        {"old-pages-stay-old", test_old_pages_stay_old},
        {"damaged-page-is-refused", test_damaged_page_is_refused},
        {"full-tmpfs-gives-an-error", test_full_tmpfs_gives_an_error},
        {0},
    };

    g_test_init(&argc, &argv, NULL);
    add_tests("/store/pool/", tests);
    g_test_add_data_func("/store/pool/admission-follows-fill-and-hits/estimated", "",
                         test_admission_follows_fill_and_hits);
    g_test_add_data_func("/store/pool/admission-follows-fill-and-hits/measured", NULL,
                         test_admission_follows_fill_and_hits);
    for (size_t i = 0; i < G_N_ELEMENTS(moves); i++) {
        g_autofree char *name =
            g_strconcat("/store/pool/moves-yield-to-the-guest/", moves[i], NULL);

        g_test_add_data_func(name, moves[i], test_moves_yield_to_the_guest);
    }
    return g_test_run();
}
