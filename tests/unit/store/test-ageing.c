/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Recompression, and the stamps that it goes by. */
#include "rig.h"

static void test_recompresses_cold_pages_only(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, 500), PAGE_TEXT, STORE_TO_POOL);
    uint64_t lz4_bytes = rig_stats(rig).pool_bytes;
    rig_settle(rig, 50);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 0);
    rig_fill(rig, FRAMES(500, 50), PAGE_TEXT, STORE_TO_POOL);
    rig_settle(rig, 11);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 500);
    g_assert_cmpuint(rig_stats(rig).pool_bytes, <, lz4_bytes);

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

int main(int argc, char **argv)
{
    static const NamedTest tests[] = {
        {"recompresses-cold-pages-only", test_recompresses_cold_pages_only},
        {"recompresses-early-for-a-while-when-hurried", test_recompresses_early_for_a_while},
        {"dictionary-waits-for-pages-with-content", test_dictionary_waits_for_pages_with_content},
        {"stores-share-a-budget-unless-hurried", test_stores_share_a_budget_unless_hurried},
        {"stamps-do-not-wrap-while-a-sweep-waits", test_stamps_do_not_wrap_while_a_sweep_waits},
        {"old-pages-stay-old", test_old_pages_stay_old},
        {0},
    };

    g_test_init(&argc, &argv, NULL);
    add_tests("/store/ageing/", tests);
    return g_test_run();
}
