/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Which pages the pool takes, and which it writes back. */
#include <errno.h>

#include "rig.h"

#define MANY 2048U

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
    store_write_back(rig->store, rig->context, rig_stats(rig).pool_bytes / 4);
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
    uint64_t before_bytes = rig_stats(rig).pool_bytes;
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
    store_write_back(rig->store, rig->context, rig_stats(rig).pool_bytes / 4);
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

int main(int argc, char **argv)
{
    static const NamedTest tests[] = {
        {"turns-down-what-does-not-shrink", test_turns_down_what_does_not_shrink},
        {"admission-prefers-pages-without-a-copy", test_admission_prefers_pages_without_a_copy},
        {"admission-prefers-pages-that-return", test_admission_prefers_pages_that_return},
        {"lottery-keeps-pages-that-return", test_lottery_keeps_pages_that_return},
        {"returns-saturate-and-fade", test_returns_saturate_and_fade},
        {"write-back-takes-the-oldest", test_write_back_takes_the_oldest},
        {"lottery-takes-bulky-pages-first", test_lottery_takes_bulky_pages_first},
        {"write-back-without-a-tier-loses-nothing", test_write_back_without_a_tier_loses_nothing},
        {0},
    };

    g_test_init(&argc, &argv, NULL);
    add_tests("/store/admission/", tests);
    g_test_add_data_func("/store/admission/follows-fill-and-hits/estimated", "",
                         test_admission_follows_fill_and_hits);
    g_test_add_data_func("/store/admission/follows-fill-and-hits/measured", NULL,
                         test_admission_follows_fill_and_hits);
    return g_test_run();
}
