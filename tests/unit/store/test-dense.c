/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the pool does while RAM is short. */
#include "rig.h"

static Rig *rig_new_dense(void)
{
    Rig *rig = rig_new_started();

    rig_fill(rig, FRAMES(0, 4500), PAGE_TEXT, STORE_TO_POOL);
    rig_settle(rig, 3);
    store_hurry_recompression(rig->store);
    rig_settle(rig, 0);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 4500);
    return rig;
}

static void test_packs_densely_while_hurried_if_that_pays(void)
{
    g_autoptr(Rig) rig = rig_new_dense();

    /* As lz4 leaves them, these have nothing left to gain. */
    rig_fill(rig, FRAMES(4500, 500), PAGE_SPARSE, STORE_TO_POOL);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 4500);

    rig->store->dense.lz4_saves = rig->store->dense.zstd_saves = 0;
    rig_fill(rig, FRAMES(5000, 1000), PAGE_TEXT, STORE_TO_POOL);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, >, 5400);
    rig_write(rig, FRAMES(6000, 20), PAGE_RANDOM);
    rig_evict(rig, FRAMES(6000, 20), STORE_TO_POOL, STORE_STAGE_FORCE);

    rig_settle(rig, 5);
    uint64_t zstd_frames = rig_stats(rig).zstd_frames;
    rig_fill(rig, FRAMES(6100, 200), PAGE_TEXT, STORE_TO_POOL);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, zstd_frames);
    rig_restart(rig);
    rig_verify(rig);
    rig_verify_empties(rig);
}

static void test_dictionary_outlives_an_eviction_that_uses_it(void)
{
    g_autoptr(Rig) rig = rig_new_dense();

    g_assert_true(dense_enter(rig->store));
    rig_restore(rig, FRAMES(0, 4500));
    for (unsigned i = 0; i < 3; i++)
        rig_settle(rig, 60);
    g_assert_true(sealed_exists(rig->dir, DICTIONARY_FILE));
    g_assert_false(dense_enter(rig->store));

    dense_leave(rig->store);
    for (unsigned i = 0; i < 3; i++)
        rig_settle(rig, 60);
    g_assert_false(sealed_exists(rig->dir, DICTIONARY_FILE));
}

/* The clock moves on, and RAM stays short. */
static void stay_short(Rig *rig, unsigned seconds)
{
    for (unsigned i = 0; i < seconds; i++) {
        store_hurry_recompression(rig->store);
        rig_settle(rig, 1);
    }
}

static void test_unchanged_pages_are_not_packed_again(void)
{
    g_autoptr(Rig) rig = rig_new_dense();
    uint64_t used_bytes = rig->store->pool.used_bytes;
    unsigned packed = rig->context->dense_pages;

    rig_restore(rig, FRAMES(0, 200));
    stay_short(rig, 2);
    g_assert_cmpuint(rig_count(rig, FRAMES(0, 200), STORE_PLACE_NONE), ==, 200);
    g_assert_cmpint(rig_evict(rig, FRAMES(0, 200), STORE_TO_POOL, 0), ==, STORE_STAGED);
    g_assert_cmpuint(rig->context->dense_pages, ==, packed);
    g_assert_cmpuint(rig->store->pool.used_bytes, ==, used_bytes);
    rig_restart(rig);
    rig_verify(rig);
    rig_verify_empties(rig);
}

static void test_changed_pages_do_not_get_their_remnants(void)
{
    g_autoptr(Rig) rig = rig_new_dense();

    rig_restore(rig, FRAMES(0, 200));
    rig_fill(rig, FRAMES(0, 200), PAGE_TEXT, STORE_TO_POOL);
    rig_verify(rig);
    rig_settle(rig, 5);
    rig_verify_empties(rig);
}

static void test_remnants_go(const void *cause)
{
    g_autoptr(Rig) rig = rig_new_dense();

    rig_forget(rig, FRAMES(1000, 3500));
    /* More than the table holds. */
    rig_restore(rig, FRAMES(0, 1000));
    g_assert_cmpuint(rig->store->pool.used_bytes, >, 0);
    if (g_str_equal(cause, "with-age"))
        stay_short(rig, 7);
    else if (g_str_equal(cause, "with-the-shortage"))
        rig_settle(rig, 5);
    else
        rig_restart(rig);
    g_assert_cmpuint(rig->store->pool.used_bytes, ==, 0);
    rig_verify(rig);
}

static void test_remnants_make_way_for_a_compaction(void)
{
    g_autoptr(Rig) rig = rig_new_dense();
    uint64_t before_bytes = rig->store->pool.backed_bytes;

    for (FrameIndex frame = 0; frame < 4500; frame++) {
        if (frame % 9 == 0)
            rig_restore(rig, FRAMES(frame, 1));
        else
            rig_forget(rig, FRAMES(frame, 1));
    }
    stay_short(rig, 1);
    g_assert_cmpuint(rig->store->pool.backed_bytes, <, before_bytes / 4);
}

/* Returns the RAM that the pool gives back when a fiftieth of its pages are gone. */
static uint64_t freed_of_a_little_slack(bool is_short)
{
    g_autoptr(Rig) rig = rig_new_dense();

    rig_fill(rig, FRAMES(4500, 3600), PAGE_DENSE, STORE_TO_POOL);
    stay_short(rig, 3);
    if (!is_short)
        rig_settle(rig, 5);
    repack_now(rig->store, rig->context);

    uint64_t before_bytes = rig->store->pool.backed_bytes;

    for (FrameIndex frame = 0; frame < 8100; frame += 50)
        rig_forget(rig, FRAMES(frame, 1));
    if (is_short)
        stay_short(rig, 1);
    else
        rig_settle(rig, 1);
    rig_verify(rig);
    return before_bytes - rig->store->pool.backed_bytes;
}

static void test_less_slack_is_left_while_short(void)
{
    g_assert_cmpuint(freed_of_a_little_slack(false), ==, 0);
    g_assert_cmpuint(freed_of_a_little_slack(true), >, 128 * KIB);
}

int main(int argc, char **argv)
{
    static const char *const causes[] = {"with-age", "with-the-shortage", "with-the-daemon"};
    static const NamedTest tests[] = {
        {"packs-densely-while-hurried-if-that-pays", test_packs_densely_while_hurried_if_that_pays},
        {"dictionary-outlives-an-eviction-that-uses-it",
         test_dictionary_outlives_an_eviction_that_uses_it},
        {"unchanged-pages-are-not-packed-again", test_unchanged_pages_are_not_packed_again},
        {"changed-pages-do-not-get-their-remnants", test_changed_pages_do_not_get_their_remnants},
        {"remnants-make-way-for-a-compaction", test_remnants_make_way_for_a_compaction},
        {"less-slack-is-left-while-short", test_less_slack_is_left_while_short},
        {0},
    };

    g_test_init(&argc, &argv, NULL);
    add_tests("/store/dense/", tests);
    for (size_t i = 0; i < G_N_ELEMENTS(causes); i++) {
        g_autofree char *name = g_strconcat("/store/dense/remnants-go/", causes[i], NULL);

        g_test_add_data_func(name, causes[i], test_remnants_go);
    }
    return g_test_run();
}
