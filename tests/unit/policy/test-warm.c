/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the arbiter does once cold frames have run out. */
#include "scene.h"

enum {
    LC,
    BE
};

/* 50 MiB over, and the LC VM has 30 MiB that are tepid. */
static Scene scene_without_cold(void)
{
    Scene scene = scene_new(550);

    add_vm(&scene, VM_CLASS_LC, 300, 0)->census.tepid_bytes = 30 * MIB;
    add_vm(&scene, VM_CLASS_BE, 300, 0);
    return scene;
}

static void test_tepid_frames_go_before_warm_ones(void)
{
    Scene scene = scene_without_cold();

    decide(&scene);
    assert_mib(scene.orders[LC].evict_bytes, 30);
    g_assert_cmpint(scene.orders[LC].warmth, ==, WARMTH_TEPID);
    g_assert_cmpint(scene.orders[LC].destination, ==, DESTINATION_POOL);
    assert_mib(scene.orders[BE].evict_bytes, 20);

    scene.vms[BE].census.tepid_bytes = 40 * MIB;
    decide(&scene);
    assert_mib(scene.orders[LC].evict_bytes, 10);
    assert_mib(scene.orders[BE].evict_bytes, 40);
}

static void assert_be_gives_all(Scene scene)
{
    decide(&scene);
    assert_mib(scene.orders[LC].evict_bytes, 0);
    assert_mib(scene.orders[BE].evict_bytes, 50);
}

static void test_tepid_lc_frames_stay_if_they_would_cost_more(void)
{
    Scene scene = scene_without_cold();

    scene.host.pool_limit_bytes = 0;
    assert_be_gives_all(scene);

    scene = scene_without_cold();
    scene.vms[LC].census.swap_in_bytes_per_second = 50.0 * MIB;
    assert_be_gives_all(scene);
}

static void test_tepid_lc_frames_stay_for_a_stuck_be_vm(void)
{
    Scene scene = scene_without_cold();

    scene.vms[BE].stalled = true;
    decide(&scene);
    assert_mib(scene.orders[LC].evict_bytes, 0);
}

static void test_what_a_be_job_has_just_read_back_counts_as_warm(void)
{
    Scene scene = scene_without_cold();

    scene.vms[BE].census.warm_bytes -= 60 * MIB;
    scene.vms[BE].census.unjudged_bytes = 60 * MIB;
    assert_be_gives_all(scene);

    scene.vms[BE].census.swap_in_bytes_per_second = 10.0 * MIB;
    decide(&scene);
    assert_mib(scene.orders[LC].evict_bytes, 30);
    assert_mib(scene.orders[BE].evict_bytes, 20);
}

/* What stays free of 512 GiB that one BE VM has filled, with the default headroom. */
static double free_mib(bool is_cold)
{
    uint64_t budget_mib = 512 * GIB / MIB;
    Scene scene = scene_new(budget_mib);

    options_init(arbiter_option_table, &scene.options);
    add_vm(&scene, VM_CLASS_BE, budget_mib, is_cold ? budget_mib : 0);
    decide(&scene);
    return (double)scene.orders[0].evict_bytes / MIB;
}

static void test_warm_frames_go_for_a_part_of_the_headroom(void)
{
    g_assert_cmpfloat_with_epsilon(free_mib(true), 5243, 3);
    g_assert_cmpfloat_with_epsilon(free_mib(false), 1311, 3);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/warm/tepid-frames-go-first", test_tepid_frames_go_before_warm_ones);
    g_test_add_func("/warm/tepid-lc-frames-stay-if-they-would-cost-more",
                    test_tepid_lc_frames_stay_if_they_would_cost_more);
    g_test_add_func("/warm/tepid-lc-frames-stay-for-a-stuck-be-vm",
                    test_tepid_lc_frames_stay_for_a_stuck_be_vm);
    g_test_add_func("/warm/what-a-be-job-has-just-read-back-counts-as-warm",
                    test_what_a_be_job_has_just_read_back_counts_as_warm);
    g_test_add_func("/warm/frames-go-for-a-part-of-the-headroom",
                    test_warm_frames_go_for_a_part_of_the_headroom);
    return g_test_run();
}
