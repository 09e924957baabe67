/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Whose cold frames go while those of a BE VM keep coming back. */
#include "rig.h"
#include "scene.h"

#define FRAMES 4096U

enum {
    LC,
    BE
};

static void set_colder(ArbiterVm *vm, uint64_t size_mib, unsigned steps)
{
    for (unsigned step = 0; step <= steps; step++)
        vm->census.colder_bytes[step] = MAX(vm->census.colder_bytes[step], size_mib * MIB);
}

/* 50 MiB over. The BE VM loops in 8 times cold-after, and 30 MiB of LC's wait longer. */
static Scene scene_with_slow_loop(void)
{
    Scene scene = scene_new(550);

    set_colder(add_vm(&scene, VM_CLASS_LC, 300, 200), 30, 10);
    set_colder(&scene.vms[LC], 200, 8);
    set_colder(add_vm(&scene, VM_CLASS_BE, 300, 200), 200, 9);
    scene.vms[BE].census.swap_in_bytes_per_minute = 20.0 * MIB;
    return scene;
}

static void assert_lc_gives(Scene scene, uint64_t size_mib)
{
    decide(&scene);
    assert_mib(scene.orders[LC].evict_bytes, size_mib);
    assert_mib(scene.orders[BE].evict_bytes, 50 - size_mib);
    if (size_mib > 0)
        g_assert_true(scene.orders[LC].warmth == WARMTH_COLD &&
                      scene.orders[LC].destination == DESTINATION_POOL);
}

static void test_colder_lc_frames_go_first(void)
{
    Scene scene = scene_with_slow_loop();

    assert_lc_gives(scene, 30);
    set_colder(&scene.vms[BE], 50, 10);
    assert_lc_gives(scene, 0);
}

static void test_the_cold_end_of_be_still_goes_first(void)
{
    Scene scene = scene_with_slow_loop();

    set_colder(&scene.vms[BE], 45, 20);
    assert_lc_gives(scene, 5);
}

static void test_lc_frames_stay_unless_that_spares_reads(void)
{
    Scene scene = scene_with_slow_loop();

    scene.vms[BE].census.swap_in_bytes_per_minute = 0;
    assert_lc_gives(scene, 0);

    scene.vms[BE].census.swap_in_bytes_per_minute = 3.0 * MIB;
    assert_lc_gives(scene, 0);

    scene = scene_with_slow_loop();
    scene.host.pool_limit_bytes = 0;
    assert_lc_gives(scene, 0);

    scene = scene_with_slow_loop();
    scene.vms[LC].census.swap_in_bytes_per_second = 50.0 * MIB;
    assert_lc_gives(scene, 0);
}

/* A loop that nearly fits has few cold frames at a time, and each order would take them all. */
static void test_be_keeps_cold_frames_fewer_than_the_need(void)
{
    Scene scene = scene_new(550);

    set_colder(add_vm(&scene, VM_CLASS_LC, 300, 200), 200, 11);
    set_colder(add_vm(&scene, VM_CLASS_BE, 300, 10), 10, 0);
    scene.vms[BE].census.swap_in_bytes_per_minute = 20.0 * MIB;
    assert_lc_gives(scene, 50);
}

static void test_a_loop_that_has_been_spared_stays_so(void)
{
    Scene scene = scene_with_slow_loop();

    scene.vms[BE].census.swap_in_bytes_per_minute = 3.0 * MIB;
    scene.vms[BE].census.swap_in_bytes_per_hour = 200.0 * MIB;
    assert_lc_gives(scene, 30);
    scene.vms[BE].census.swap_in_bytes_per_minute = 0;
    assert_lc_gives(scene, 0);
}

static void test_an_idle_be_vm_gives_before_lc(void)
{
    Scene scene = scene_with_slow_loop();

    scene.host.budget_bytes += 40 * MIB;
    add_vm(&scene, VM_CLASS_BE, 40, 40);
    decide(&scene);
    assert_mib(scene.orders[LC].evict_bytes, 10);
    /* Although the loop has far more for each share. */
    assert_mib(scene.orders[BE].evict_bytes, 0);
    assert_mib(scene.orders[2].evict_bytes, 40);
}

static void test_a_full_pool_takes_only_what_waits_far_longer(void)
{
    Scene scene = scene_with_slow_loop();

    set_colder(&scene.vms[LC], 10, 9 + 2 * COLD_STEPS_PER_OCTAVE);
    scene.vms[BE].census.awaited_bytes = 401 * MIB;
    assert_lc_gives(scene, 30);
    scene.vms[LC].pool_overflows = true;
    assert_lc_gives(scene, 10);
    scene.vms[BE].census.swap_in_bytes_per_second = 50.0 * MIB;
    assert_lc_gives(scene, 10);

    /* Its cold frames make up for half of that. */
    scene.vms[BE].census.awaited_bytes = 400 * MIB;
    assert_lc_gives(scene, 50);
}

static void test_a_job_that_is_barely_cold_counts_as_tepid(void)
{
    Scene scene = scene_new(550);
    ArbiterVm *lc = add_vm(&scene, VM_CLASS_LC, 300, 0);
    ArbiterVm *be = add_vm(&scene, VM_CLASS_BE, 300, 200);

    for (unsigned step = 0; step < TEPID_STEPS; step++)
        lc->census.tepid_bytes[step] = 30 * MIB;
    set_colder(be, 200, COLD_STEPS_PER_OCTAVE - 1);
    assert_lc_gives(scene, 0);

    be->census.swap_in_bytes_per_minute = 20.0 * MIB;
    decide(&scene);
    assert_mib(scene.orders[LC].evict_bytes, 30);
    assert_mib(scene.orders[BE].evict_bytes, 20);

    set_colder(be, 200, COLD_STEPS_PER_OCTAVE);
    assert_lc_gives(scene, 0);
}

static void assert_written_back(Scene scene, uint64_t size_mib)
{
    scene.vms[LC].pool_bytes = 40 * MIB;
    scene.host.budget_bytes += 40 * MIB;
    decide(&scene);
    assert_mib(scene.orders[LC].write_back_bytes, size_mib);
}

static void test_idle_pool_pages_go_for_frames_that_come_back(void)
{
    Scene scene = scene_with_slow_loop();

    assert_written_back(scene, 0);
    scene.vms[LC].stale_pool_bytes = 3 * MIB;
    assert_written_back(scene, 3);
    /* The rest of a burst is met in other ways. */
    scene.vms[LC].stale_pool_bytes = 30 * MIB;
    assert_written_back(scene, 4);

    scene.vms[BE].census.swap_in_bytes_per_minute = 0;
    scene.vms[LC].census.swap_in_bytes_per_minute = 20.0 * MIB;
    assert_written_back(scene, 0);
    scene.vms[BE].census.cold_bytes = 0;
    assert_written_back(scene, 4);
    scene.vms[LC].census.swap_in_bytes_per_minute = 0;
    assert_written_back(scene, 0);
}

/* The last step at which half of what is cold still counts. */
static unsigned median_step(Rig *rig)
{
    Census census = rig_census(rig);
    unsigned step = 0;

    g_assert_cmpuint(census.colder_bytes[0], ==, census.cold_bytes);
    g_assert_cmpuint(census.cold_bytes, >, frames_to_bytes(FRAMES / 4));
    while (step + 1 < COLD_STEPS && census.colder_bytes[step + 1] >= census.cold_bytes / 2)
        step++;
    return step;
}

static void test_census_tells_a_slow_loop_from_idle_memory(void)
{
    g_autoptr(Rig) loop = rig_new(FRAMES, "lc-slowdown=100%");
    g_autoptr(Rig) idle = rig_new(FRAMES, "lc-slowdown=100%");

    rig_touch(idle, 0, FRAMES, 1);
    /* A lap takes 96 s. */
    for (unsigned round = 0; round < 6 * FRAMES / 8; round++) {
        rig_run(loop, 1, round * 8 % FRAMES, 8, 1);
        rig_tick(idle);
    }
    g_assert_cmpuint(median_step(loop), <=, 3UL * COLD_STEPS_PER_OCTAVE);
    g_assert_cmpuint(median_step(idle), >=, median_step(loop) + 2UL * COLD_STEPS_PER_OCTAVE);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/colder/lc-frames-go-for-a-slow-loop", test_colder_lc_frames_go_first);
    g_test_add_func("/colder/lc-frames-stay-unless-that-spares-reads",
                    test_lc_frames_stay_unless_that_spares_reads);
    g_test_add_func("/colder/the-cold-end-of-be-still-goes-first",
                    test_the_cold_end_of_be_still_goes_first);
    g_test_add_func("/colder/be-keeps-cold-frames-fewer-than-the-need",
                    test_be_keeps_cold_frames_fewer_than_the_need);
    g_test_add_func("/colder/a-loop-that-has-been-spared-stays-so",
                    test_a_loop_that_has_been_spared_stays_so);
    g_test_add_func("/colder/an-idle-be-vm-gives-first", test_an_idle_be_vm_gives_before_lc);
    g_test_add_func("/colder/a-full-pool-takes-only-what-waits-far-longer",
                    test_a_full_pool_takes_only_what_waits_far_longer);
    g_test_add_func("/colder/a-job-that-is-barely-cold-counts-as-tepid",
                    test_a_job_that_is_barely_cold_counts_as_tepid);
    g_test_add_func("/colder/census-tells-a-slow-loop-from-idle-memory",
                    test_census_tells_a_slow_loop_from_idle_memory);
    g_test_add_func("/colder/idle-pool-pages-go-for-frames-that-come-back",
                    test_idle_pool_pages_go_for_frames_that_come_back);
    return g_test_run();
}
