/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Where the kernel engine sends its victims. */
#include "engine/kernel/internal.h"

#define STAYS (-1)

static int route_of(double pool_fill, bool is_short, bool has_cgroup, EvictTarget target)
{
    /* Only asked whether it is there. */
    static max_align_t cgroup;
    KernelEngine kernel = {.cgroup = has_cgroup ? (Cgroup *)&cgroup : NULL,
                           .lock = PTHREAD_MUTEX_INITIALIZER,
                           .pool_fill = pool_fill,
                           .is_short = is_short,
                           .host.zswap_is_on = true};
    Route route;

    return kernel_choose_route(&kernel, target, &route) ? (int)route : STAYS;
}

static void test_victims_pass_a_nearly_full_pool_while_short(void)
{
    g_assert_cmpint(route_of(0.9, true, true, EVICT_TO_POOL), ==, ROUTE_POOL);
    g_assert_cmpint(route_of(0.95, false, true, EVICT_TO_POOL), ==, ROUTE_POOL);
    g_assert_cmpint(route_of(0.95, true, true, EVICT_TO_POOL), ==, ROUTE_DISK);
    g_assert_cmpint(route_of(0.95, true, true, EVICT_TO_POOL_OR_DISK), ==, ROUTE_DISK);
    /* Without a cgroup of its own, nothing can close zswap to it. */
    g_assert_cmpint(route_of(0.95, true, false, EVICT_TO_POOL), ==, ROUTE_POOL);
}

static void test_a_full_pool_takes_only_zeros_and_what_the_operator_sends(void)
{
    g_assert_cmpint(route_of(1.1, false, true, EVICT_TO_POOL), ==, STAYS);
    g_assert_cmpint(route_of(1.1, false, true, EVICT_TO_POOL_OR_DISK), ==, ROUTE_DISK);
    g_assert_cmpint(route_of(1.1, true, true, EVICT_TO_POOL_ALWAYS), ==, ROUTE_POOL);
    g_assert_cmpint(route_of(1.1, true, true, EVICT_ZEROS), ==, ROUTE_POOL);
}

static void test_idle_pages_stay_if_zswap_may_have_written_most(void)
{
    KernelEngine kernel = {.usage = {.zswapped_bytes = frames_to_bytes(1000), .zswap_bytes = MIB}};

    g_assert_cmpuint(kernel_stale_pool_bytes(&kernel, &(FrameCounts){.pooled = 1250, .still = 500}),
                     ==, MIB / 4);
    g_assert_cmpuint(kernel_stale_pool_bytes(&kernel, &(FrameCounts){.pooled = 1300, .still = 500}),
                     ==, 0);
}

static void test_write_back_rests_once_zswap_chooses_the_pages(void)
{
    KernelEngine kernel = {.lock = PTHREAD_MUTEX_INITIALIZER,
                           .options.pool_idle_after_ns = 3000 * NS_PER_SECOND,
                           .usage = {.zswapped_bytes = frames_to_bytes(1000), .zswap_bytes = MIB}};
    FrameCounts counts = {.pooled = 1000, .still = 500};

    kernel_note_pushed_out(&kernel, 100, 10);
    g_assert_cmpuint(kernel_stale_pool_bytes(&kernel, &counts), ==, MIB / 2);
    g_assert_cmpuint(kernel_stale_pool_bytes(&kernel, &(FrameCounts){.still = 20}), ==, 0);
    kernel_note_pushed_out(&kernel, 100, 50);
    g_assert_cmpuint(kernel_stale_pool_bytes(&kernel, &counts), ==, 0);

    /* What it writes just after the rest has been idle throughout. */
    kernel.pool_rests = false;
    kernel.rests_until_ns = clock_now_ns();
    kernel_note_pushed_out(&kernel, 100, 100);
    g_assert_cmpuint(kernel_stale_pool_bytes(&kernel, &counts), ==, MIB / 2);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/kernel/route/victims-pass-a-nearly-full-pool-while-short",
                    test_victims_pass_a_nearly_full_pool_while_short);
    g_test_add_func("/kernel/route/a-full-pool-takes-only-zeros-and-what-the-operator-sends",
                    test_a_full_pool_takes_only_zeros_and_what_the_operator_sends);
    g_test_add_func("/kernel/route/write-back-rests-once-zswap-chooses-the-pages",
                    test_write_back_rests_once_zswap_chooses_the_pages);
    g_test_add_func("/kernel/route/idle-pages-stay-if-zswap-may-have-written-most",
                    test_idle_pages_stay_if_zswap_may_have_written_most);
    return g_test_run();
}
