/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A modelled pool, with idle frames and frames that come back at random and are replaced. */
#include <glib.h>

#include "engine/kernel/elders.h"
#include "util/clock.h"

#define NEVER 7200U

typedef struct {
    double idle, used;   /* frames */
    double wait_seconds; /* of the used */
    unsigned filling_seconds;
    bool is_full, is_crowded;
} Pool;

typedef struct {
    unsigned seconds;
    double idle_share; /* of the elders then */
} Verdict;

static Verdict find_stale(Pool pool)
{
    Elders elders = {.least_age_ns = 300 * NS_PER_SECOND};
    double old_idle = 0, old_used = 0, old_swap_ins = 0, young_swap_ins = 0;

    for (unsigned second = 1; second < NEVER; second++) {
        double filled = MIN((double)second / MAX(pool.filling_seconds, 1U), 1);
        double idle = pool.idle * filled, used = pool.used * filled;

        old_swap_ins += old_used / pool.wait_seconds;
        young_swap_ins += (used - old_used) / pool.wait_seconds;
        old_used -= old_used / pool.wait_seconds;

        Cohort old = {(uint64_t)(old_idle + old_used), (uint64_t)old_swap_ins};
        Cohort young = {(uint64_t)(idle + used) - old.frames, (uint64_t)young_swap_ins};

        if (elders_follow(&elders, old, young, second * NS_PER_SECOND)) {
            old_idle = idle;
            old_used = used;
        }
        if (elders_are_stale(&elders, pool.is_full, pool.is_full || pool.is_crowded))
            return (Verdict){second, old_idle / (old_idle + old_used)};
    }
    return (Verdict){NEVER, 0};
}

static void test_idle_frames_show_at_any_size_and_speed(void)
{
    static const Pool pools[] = {
        {1e4, 2e4, .wait_seconds = 10},
        {1e4, 2e4, .wait_seconds = 200},
        {3e6, 6e6, .wait_seconds = 200},
        {3e6, 6e6, .wait_seconds = 200, .filling_seconds = 120},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(pools); i++) {
        Verdict verdict = find_stale(pools[i]);

        g_assert_cmpuint(verdict.seconds, >=, 300);
        g_assert_cmpuint(verdict.seconds, <, 1500);
        g_assert_cmpfloat(verdict.idle_share, >, 0.93);
    }
}

static void test_a_pool_that_is_all_in_use_stays(void)
{
    g_assert_cmpuint(find_stale((Pool){0, 2e4, .wait_seconds = 200}).seconds, ==, NEVER);
    g_assert_cmpuint(find_stale((Pool){0, 6e6, 200, .is_full = true}).seconds, ==, NEVER);
}

static void test_a_pool_that_is_all_idle_is_stale(void)
{
    g_assert_cmpuint(find_stale((Pool){1e4, 0, .wait_seconds = 1}).seconds, <, 310);
}

static void test_a_full_pool_needs_less_proof(void)
{
    Verdict verdict = find_stale((Pool){1e4, 2e4, 60, .is_full = true});

    g_assert_cmpuint(verdict.seconds, <, 100);
    g_assert_cmpfloat(verdict.idle_share, >, 0.5);
}

static void test_a_crowded_host_needs_less_time_and_the_same_proof(void)
{
    Verdict verdict = find_stale((Pool){1e4, 2e4, 10, .is_crowded = true});

    g_assert_cmpuint(verdict.seconds, <, 100);
    g_assert_cmpfloat(verdict.idle_share, >, 0.93);
    g_assert_cmpuint(find_stale((Pool){0, 6e6, 200, .is_crowded = true}).seconds, ==, NEVER);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/kernel/elders/idle-frames-show-at-any-size-and-speed",
                    test_idle_frames_show_at_any_size_and_speed);
    g_test_add_func("/kernel/elders/a-pool-that-is-all-in-use-stays",
                    test_a_pool_that_is_all_in_use_stays);
    g_test_add_func("/kernel/elders/a-pool-that-is-all-idle-is-stale",
                    test_a_pool_that_is_all_idle_is_stale);
    g_test_add_func("/kernel/elders/a-full-pool-needs-less-proof",
                    test_a_full_pool_needs_less_proof);
    g_test_add_func("/kernel/elders/a-crowded-host-needs-less-time-and-the-same-proof",
                    test_a_crowded_host_needs_less_time_and_the_same_proof);
    return g_test_run();
}
