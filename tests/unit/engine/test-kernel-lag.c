/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <glib.h>

#include "engine/kernel/lag.h"
#include "util/clock.h"
#include "util/frame.h"

static const SwapUsage stale = {
    .zswapped_bytes = 40 * MIB, .zswap_bytes = 20 * MIB, .cached_bytes = 8 * MIB};

static StatLag after_a_move(void)
{
    StatLag lag = {0};
    SwapUsage usage = stale;

    g_assert_true(stat_lag_correct(&lag, &usage, NS_PER_SECOND));
    stat_lag_assume(&lag, 5 * MIB, 2 * MIB, NS_PER_SECOND);
    return lag;
}

static void test_counts_a_move_that_does_not_show(void)
{
    StatLag lag = after_a_move();
    SwapUsage usage = stale;

    g_assert_true(stat_lag_correct(&lag, &usage, 3 * NS_PER_SECOND));
    g_assert_cmpuint(usage.zswap_bytes, ==, 15 * MIB);
    g_assert_cmpuint(usage.zswapped_bytes, ==, 30 * MIB);
    g_assert_cmpuint(usage.cached_bytes, ==, 6 * MIB);
}

static void test_believes_a_new_reading(void)
{
    StatLag lag = after_a_move();
    SwapUsage usage = {.zswap_bytes = 16 * MIB};

    g_assert_true(stat_lag_correct(&lag, &usage, 9 * NS_PER_SECOND));
    g_assert_cmpuint(usage.zswap_bytes, ==, 16 * MIB);
}

static void test_gives_up_once(void)
{
    StatLag lag = after_a_move();
    SwapUsage usage = stale;

    g_assert_false(stat_lag_correct(&lag, &usage, 9 * NS_PER_SECOND));
    g_assert_cmpuint(usage.zswap_bytes, ==, stale.zswap_bytes);
    g_assert_true(stat_lag_correct(&lag, &usage, 10 * NS_PER_SECOND));
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/lag/counts-a-move-that-does-not-show", test_counts_a_move_that_does_not_show);
    g_test_add_func("/lag/believes-a-new-reading", test_believes_a_new_reading);
    g_test_add_func("/lag/gives-up-once-on-a-move-that-never-shows", test_gives_up_once);
    return g_test_run();
}
