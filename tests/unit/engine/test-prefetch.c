/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <glib.h>

#include "engine/pager/prefetch.h"

static const PrefetchOptions defaults = {true, 8, 32, true};
static const FrameRange everything = {0, 1 << 20};

static void assert_plan(Prefetcher *prefetcher, FrameIndex frame, FrameIndex first,
                        FrameCount count)
{
    FrameRange window = prefetch_plan(prefetcher, &defaults, frame, everything);

    g_assert_cmpuint(window.first, ==, first);
    g_assert_cmpuint(window.count, ==, count);
}

static void test_follows_two_streams(void)
{
    static const FrameCount sizes[] = {8, 16, 24, 32, 32};
    Prefetcher prefetcher = {0};
    FrameIndex done = 0;

    for (size_t i = 0; i < G_N_ELEMENTS(sizes); done += sizes[i++]) {
        assert_plan(&prefetcher, 1000 + done, 1000 + done, sizes[i]);
        assert_plan(&prefetcher, 9000 + done, 9000 + done, sizes[i]);
    }
}

static void test_follows_a_stream_downwards(void)
{
    Prefetcher prefetcher = {0};

    assert_plan(&prefetcher, 1000, 1000, 8);
    assert_plan(&prefetcher, 999, 984, 16);
    assert_plan(&prefetcher, 983, 960, 24);
}

static void test_shrinks_to_one_and_recovers(void)
{
    Prefetcher prefetcher = {0};

    for (FrameIndex frame = 1000; frame < 9000; frame += 1000)
        prefetch_plan(&prefetcher, &defaults, frame, everything);
    assert_plan(&prefetcher, 50000, 50000, 1);
    assert_plan(&prefetcher, 50001, 50001, 9);
}

static void test_stays_in_bounds(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    FrameRange bounds = {512, 100};
    Prefetcher prefetcher = {0};

    for (unsigned i = 0; i < 100000; i++) {
        PrefetchOptions options = {true, 8, (unsigned)g_rand_int_range(random, 1, 33), true};
        FrameIndex frame = (FrameIndex)g_rand_int_range(random, 512, 612);
        FrameRange window = prefetch_plan(&prefetcher, &options, frame, bounds);

        g_assert_cmpuint(frame - window.first, <, window.count);
        g_assert_cmpuint(window.count, <=, options.max_window);
        g_assert_cmpuint(window.first, >=, 512);
        g_assert_cmpuint(window.first + window.count, <=, 612);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/prefetch/follows-two-streams", test_follows_two_streams);
    g_test_add_func("/prefetch/follows-a-stream-downwards", test_follows_a_stream_downwards);
    g_test_add_func("/prefetch/shrinks-to-one-and-recovers", test_shrinks_to_one_and_recovers);
    g_test_add_func("/prefetch/stays-in-bounds", test_stays_in_bounds);
    return g_test_run();
}
