/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Which swap-ins came from zswap, although their pages were sent to disk. */
#include <glib.h>

#include "engine/kernel/exchange.h"

#define PASSES 100U

/* The share of the swap-ins sent to disk that it puts down to the pool, over like passes. */
static double mistaken_share(Returns each, bool is_evidence)
{
    Exchanges exchanges = {0};

    for (uint64_t pass = 1; pass <= PASSES; pass++)
        exchanges_follow(&exchanges,
                         (Returns){pass * each.loads, pass * each.own_reads,
                                   pass * each.sent_to_pool, pass * each.sent_to_disk},
                         is_evidence);
    return (double)exchanges_count_mistaken(&exchanges, PASSES * each.sent_to_disk) /
           (double)(PASSES * each.sent_to_disk);
}

static void test_surplus_loads_came_from_the_pool(void)
{
    g_assert_cmpfloat_with_epsilon(mistaken_share((Returns){800, 0, 500, 600}, true), 0.5, 0.01);
    g_assert_cmpfloat_with_epsilon(mistaken_share((Returns){9000, 0, 500, 600}, true), 1, 0.02);
    g_assert_cmpfloat(mistaken_share((Returns){400, 0, 500, 600}, true), ==, 0);
}

static void test_other_loads_are_no_evidence(void)
{
    g_assert_cmpfloat(mistaken_share((Returns){800, 300, 500, 600}, true), ==, 0);
    g_assert_cmpfloat(mistaken_share((Returns){800, 0, 500, 600}, false), ==, 0);
}

static void test_no_count_ever_falls(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    Exchanges exchanges = {0};
    Returns now = {0};
    uint64_t pool = 0, disk = 0;

    for (unsigned step = 0; step < 100000; step++) {
        now.loads += g_rand_int(random) % 20;
        now.sent_to_pool += g_rand_int(random) % 10;
        now.sent_to_disk += g_rand_int(random) % 10;
        if (g_rand_int(random) % 4 == 0)
            exchanges_follow(&exchanges, now, g_rand_int(random) % 16 != 0);

        uint64_t mistaken = exchanges_count_mistaken(&exchanges, now.sent_to_disk);

        g_assert_cmpuint(mistaken, >=, pool);
        g_assert_cmpuint(mistaken + disk, <=, now.sent_to_disk);
        pool = mistaken;
        disk = now.sent_to_disk - mistaken;
    }
    g_assert_cmpuint(MIN(pool, disk), >, 10000);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/exchange/surplus-loads-came-from-the-pool",
                    test_surplus_loads_came_from_the_pool);
    g_test_add_func("/exchange/other-loads-are-no-evidence", test_other_loads_are_no_evidence);
    g_test_add_func("/exchange/no-count-ever-falls", test_no_count_ever_falls);
    return g_test_run();
}
