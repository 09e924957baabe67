/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the arbiter does once cold frames have run out. */
#include "scene.h"

enum {
    LC,
    BE
};

static void set_tepid(ArbiterVm *vm, uint64_t size_mib, unsigned from_step)
{
    for (unsigned step = 0; step < TEPID_STEPS; step++)
        vm->census.tepid_bytes[step] = step >= from_step ? size_mib * MIB : 0;
}

/* 50 MiB over, and the LC VM has 30 MiB that are tepid. */
static Scene scene_without_cold(void)
{
    Scene scene = scene_new(550);

    set_tepid(add_vm(&scene, VM_CLASS_LC, 300, 0), 30, TEPID_STEPS - 2);
    add_vm(&scene, VM_CLASS_BE, 300, 0);
    return scene;
}

static void assert_lc_stands_in(Scene scene)
{
    decide(&scene);
    assert_mib(scene.orders[LC].evict_bytes, 30);
    g_assert_cmpint(scene.orders[LC].warmth, ==, WARMTH_TEPID);
    assert_mib(scene.orders[BE].evict_bytes, 20);
}

static void assert_be_gives_all(Scene scene)
{
    decide(&scene);
    assert_mib(scene.orders[LC].evict_bytes, 0);
    assert_mib(scene.orders[BE].evict_bytes, 50);
}

static void test_tepid_frames_go_before_warm_ones(void)
{
    Scene scene = scene_without_cold();

    assert_lc_stands_in(scene);
    decide(&scene);
    g_assert_cmpint(scene.orders[LC].destination, ==, DESTINATION_POOL);
}

static void test_lc_frames_go_if_they_wait_half_as_long(void)
{
    Scene scene = scene_without_cold();

    set_tepid(&scene.vms[BE], 100, TEPID_STEPS - 2 - COLD_STEPS_PER_OCTAVE);
    assert_lc_stands_in(scene);
    set_tepid(&scene.vms[BE], 100, TEPID_STEPS - 3 - COLD_STEPS_PER_OCTAVE);
    assert_be_gives_all(scene);
}

static void test_lc_frames_go_if_that_halves_what_be_lacks(void)
{
    Scene scene = scene_without_cold();

    scene.vms[BE].census.awaited_bytes = 60 * MIB;
    assert_lc_stands_in(scene);
    scene.vms[BE].census.awaited_bytes = 61 * MIB;
    assert_be_gives_all(scene);
}

static void test_a_few_refused_frames_do_not_keep_the_rest(void)
{
    Scene scene = scene_without_cold();

    scene.vms[LC].census.refused_bytes = frame_size_bytes();
    assert_lc_stands_in(scene);
    scene.vms[LC].census.refused_bytes = 10 * MIB;
    decide(&scene);
    assert_mib(scene.orders[LC].evict_bytes, 10);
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
    assert_lc_stands_in(scene);

    scene.vms[BE].census.swap_in_bytes_per_second = 0;
    scene.vms[BE].census.swap_in_bytes_per_minute = 10.0 * MIB;
    assert_lc_stands_in(scene);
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
    g_test_add_func("/warm/lc-frames-go-if-they-wait-half-as-long",
                    test_lc_frames_go_if_they_wait_half_as_long);
    g_test_add_func("/warm/lc-frames-go-if-that-halves-what-be-lacks",
                    test_lc_frames_go_if_that_halves_what_be_lacks);
    g_test_add_func("/warm/a-few-refused-frames-do-not-keep-the-rest",
                    test_a_few_refused_frames_do_not_keep_the_rest);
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
