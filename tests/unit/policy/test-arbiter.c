/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "policy/ceiling.h"
#include "scene.h"

static void test_nothing_without_need(void)
{
    Scene scene = scene_new(1000);

    add_vm(&scene, VM_CLASS_BE, 400, 400);
    g_assert_cmpint(decide(&scene).demand, ==, DEMAND_PLENTIFUL);
    add_vm(&scene, VM_CLASS_LC, 600, 600);
    g_assert_cmpint(decide(&scene).demand, ==, DEMAND_NEAR);
    g_assert_false(decide(&scene).has_orders);
}

static void test_order(void)
{
    /* Over by, then: BE evicts, LC evicts, LC writes back. */
    static const unsigned steps[][4] = {
        {50, 50, 0, 0},      {150, 100, 50, 0},   {250, 150, 100, 0},
        {330, 200, 100, 30}, {400, 200, 150, 50},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(steps); i++) {
        Scene scene = scene_new(650 - steps[i][0]);

        add_vm(&scene, VM_CLASS_BE, 300, 100)->min_bytes = 100 * MIB;
        add_vm(&scene, VM_CLASS_LC, 300, 100)->pool_bytes = 50 * MIB;
        g_assert_cmpint(decide(&scene).shortfall, ==, SHORTFALL_NONE);
        assert_mib(scene.orders[0].evict_bytes, steps[i][1]);
        assert_mib(scene.orders[1].evict_bytes, steps[i][2]);
        assert_mib(scene.orders[1].write_back_bytes, steps[i][3]);
        g_assert_cmpint(scene.orders[0].destination, ==, DESTINATION_DISK);
        g_assert_cmpint(scene.orders[0].warmth, ==, steps[i][1] > 100 ? WARMTH_ANY : WARMTH_COLD);
        g_assert_cmpint(scene.orders[1].destination, ==,
                        steps[i][2] > 100 ? DESTINATION_POOL_OR_DISK : DESTINATION_POOL);
    }
}

static void test_tighten(void)
{
    Scene scene = scene_new(500);
    ArbiterVm *lc = add_vm(&scene, VM_CLASS_LC, 300, 100);

    lc->pool_bytes = 50 * MIB;
    add_vm(&scene, VM_CLASS_BE, 300, 100);
    g_assert_true(decide(&scene).has_orders);
    g_assert_false(scene.orders[0].tighten);

    scene.host.budget_bytes = 440 * MIB;
    decide(&scene);
    g_assert_true(scene.orders[0].tighten);

    scene.host = (ArbiterHost){1000 * MIB, .pool_limit_bytes = 40 * MIB};
    decide(&scene);
    g_assert_true(scene.orders[0].tighten);

    /* One VM's max is no reason to slow the faults of another. */
    scene.host.pool_limit_bytes = 1000 * MIB;
    scene.vms[1].max_bytes = 100 * MIB;
    decide(&scene);
    g_assert_false(scene.orders[0].tighten);
    lc->max_bytes = 200 * MIB;
    decide(&scene);
    g_assert_true(scene.orders[0].tighten);
}

static void test_tighten_for_swap_ins(void)
{
    Scene scene = scene_new(10000);
    ArbiterVm *lc = add_vm(&scene, VM_CLASS_LC, 1000, 500);
    ArbiterVm *be = add_vm(&scene, VM_CLASS_BE, 1000, 0);

    lc->pool_bytes = 50 * MIB;
    be->census.swap_in_bytes_per_minute = 2.1 * MIB;
    decide(&scene);
    g_assert_false(scene.orders[0].tighten);

    scene.host.budget_bytes = 2000 * MIB;
    decide(&scene);
    g_assert_true(scene.orders[0].tighten);

    be->census.swap_in_bytes_per_minute = 1.9 * MIB;
    decide(&scene);
    g_assert_false(scene.orders[0].tighten);
}

static void test_shares(void)
{
    Scene scene = scene_new(400);

    add_vm(&scene, VM_CLASS_BE, 500, 0)->shares = 3000;
    add_vm(&scene, VM_CLASS_BE, 500, 0);
    settle(&scene);
    assert_mib(scene.vms[0].resident_bytes, 300);
    assert_mib(scene.vms[1].resident_bytes, 100);
}

static void test_shares_return(void)
{
    Scene scene = scene_new(400);
    ArbiterVm *poor = add_vm(&scene, VM_CLASS_BE, 100, 0);

    poor->shares = 3000;
    add_vm(&scene, VM_CLASS_BE, 300, 0);
    g_assert_false(decide(&scene).has_orders);
    for (unsigned turn = 0; turn < 300; turn++) {
        poor->resident_bytes += MIB;
        settle(&scene);
    }
    assert_mib(poor->resident_bytes, 300);
}

static void test_max(void)
{
    Scene scene = scene_new(10000);
    ArbiterVm *vm = add_vm(&scene, VM_CLASS_LC, 500, 400);

    vm->max_bytes = 400 * MIB;
    add_vm(&scene, VM_CLASS_BE, 500, 500);
    settle(&scene);
    assert_mib(vm->resident_bytes, 300);
    assert_mib(vm->pool_bytes, 100);
    assert_mib(scene.vms[1].resident_bytes, 500);
    g_assert_cmpint(scene.orders[0].demand, ==, DEMAND_NEAR);
    g_assert_cmpint(scene.orders[1].demand, ==, DEMAND_PLENTIFUL);
}

static void test_thrashing(void)
{
    Scene scene = scene_new(550);

    add_vm(&scene, VM_CLASS_BE, 400, 200)->census.swap_in_bytes_per_second = 50.0 * MIB;
    add_vm(&scene, VM_CLASS_BE, 200, 100);
    decide(&scene);
    g_assert_true(scene.orders[0].thrashing);
    assert_mib(scene.orders[0].evict_bytes, 0);
    assert_mib(scene.orders[1].evict_bytes, 50);
}

static void test_a_pool_counts_as_size(void)
{
    Scene scene = scene_new(1000);
    ArbiterVm *lc = add_vm(&scene, VM_CLASS_LC, 400, 100);

    lc->census.swap_in_bytes_per_second = 10.0 * MIB;
    decide(&scene);
    g_assert_true(scene.orders[0].thrashing);
    lc->pool_bytes = 200 * MIB;
    decide(&scene);
    g_assert_false(scene.orders[0].thrashing);
}

static void test_large_vm_thrashes_at_a_disks_speed(void)
{
    Scene scene = scene_new(127 * 1024UL);
    ArbiterVm *be = add_vm(&scene, VM_CLASS_BE, 64 * 1024UL, 8 * 1024UL);

    add_vm(&scene, VM_CLASS_LC, 64 * 1024UL, 8 * 1024UL);
    be->census.swap_in_bytes_per_second = 100.0 * MIB;
    decide(&scene);
    assert_mib(scene.orders[0].evict_bytes, 0);
    assert_mib(scene.orders[1].evict_bytes, 1024);

    be->census.swap_in_bytes_per_second = 10.0 * MIB;
    decide(&scene);
    assert_mib(scene.orders[0].evict_bytes, 1024);
}

static void test_scouts_for_a_slow_loop(void)
{
    Scene scene = scene_new(595);
    ArbiterVm *be = add_vm(&scene, VM_CLASS_BE, 200, 50);
    ArbiterVm *lc = add_vm(&scene, VM_CLASS_LC, 400, 0);

    lc->census = (Census){.unjudged_bytes = 400 * MIB, .can_hold_trial = true};
    decide(&scene);
    assert_mib(scene.orders[1].scout_bytes, 0);

    be->census.swap_in_bytes_per_minute = 160.0 * MIB;
    decide(&scene);
    assert_mib(scene.orders[0].evict_bytes, 5);
    assert_mib(scene.orders[1].evict_bytes, 0);
    assert_mib(scene.orders[1].scout_bytes, 80);
    assert_mib(scene.orders[0].scout_bytes, 0);

    scene.host.budget_bytes = 650 * MIB;
    decide(&scene);
    assert_mib(scene.orders[1].scout_bytes, 0);

    scene.host.budget_bytes = 595 * MIB;
    lc->census = (Census){.unjudged_bytes = 10 * MIB, .warm_bytes = 390 * MIB};
    decide(&scene);
    assert_mib(scene.orders[1].scout_bytes, 0);
}

static void test_headroom(void)
{
    Scene scene = scene_new(1000);
    ArbiterVm *vm = add_vm(&scene, VM_CLASS_BE, 980, 500);

    options_init(arbiter_option_table, &scene.options);
    assert_mib(decide(&scene).headroom_bytes, 10);
    g_assert_false(decide(&scene).has_orders);
    vm->census.growth_bytes_per_second = 300.0 * MIB;
    assert_mib(decide(&scene).headroom_bytes, 40);
    g_assert_cmpuint(scene.orders[0].evict_bytes, >=, 20 * MIB);
    vm->census.growth_bytes_per_second = 100.0 * GIB;
    assert_mib(decide(&scene).headroom_bytes, 100);
}

static void test_proactive(void)
{
    Scene scene = scene_new(10000);
    ArbiterVm *vm = add_vm(&scene, VM_CLASS_LC, 1200, 500);

    vm->census.idle_bytes = 200 * MIB;
    vm->census.swap_in_bytes_per_minute = 1.9 * MIB;
    decide(&scene);
    assert_mib(scene.orders[0].evict_bytes, 200);
    g_assert_cmpint(scene.orders[0].warmth, ==, WARMTH_IDLE);
    vm->min_bytes = 1100 * MIB;
    decide(&scene);
    assert_mib(scene.orders[0].evict_bytes, 100);
    vm->census.swap_in_bytes_per_minute = 2.1 * MIB;
    g_assert_false(decide(&scene).has_orders);
}

static void test_pool_limit(void)
{
    Scene scene = scene_new(700);
    ArbiterVm *vm = add_vm(&scene, VM_CLASS_LC, 1000, 900);

    scene.host.pool_limit_bytes = 100 * MIB;
    g_assert_cmpuint(settle(&scene).used_bytes, <=, 700 * MIB);
    g_assert_cmpuint(vm->pool_bytes, <=, 100 * MIB);
    g_assert_cmpuint(vm->pool_bytes, >, 90 * MIB);
}

static void test_no_disk(void)
{
    Scene scene = scene_new(800);
    ArbiterVm *vm = add_vm(&scene, VM_CLASS_BE, 1000, 900);

    vm->disk_usable = false;
    g_assert_cmpint(settle(&scene).shortfall, ==, SHORTFALL_NONE);
    assert_mib(vm->pool_bytes, 200);
    scene.host = (ArbiterHost){.budget_bytes = 600 * MIB, .pool_limit_bytes = 250 * MIB};
    g_assert_cmpint(settle(&scene).shortfall, ==, SHORTFALL_NO_DISK);
    g_assert_cmpuint(vm->pool_bytes, <=, 250 * MIB);
}

static void test_shortfall(void)
{
    Scene scene = scene_new(100);
    ArbiterVm *vm = add_vm(&scene, VM_CLASS_LC, 300, 300);

    vm->min_bytes = 150 * MIB;
    g_assert_cmpint(settle(&scene).shortfall, ==, SHORTFALL_MINIMUMS);
    assert_mib(decide(&scene).shortfall_bytes, 50);
    vm->min_bytes = 0;
    vm->stalled = true;
    g_assert_cmpint(decide(&scene).shortfall, ==, SHORTFALL_STALLED);
    vm->class = VM_CLASS_OFF;
    vm->stalled = false;
    g_assert_cmpint(decide(&scene).shortfall, ==, SHORTFALL_UNMANAGED);
    g_assert_false(decide(&scene).has_orders);
}

static void test_zeros_go_first(void)
{
    Scene scene = scene_new(500);

    add_vm(&scene, VM_CLASS_BE, 300, 300);
    add_vm(&scene, VM_CLASS_LC, 300, 0)->census.zero_bytes = 80 * MIB;
    decide(&scene);
    assert_mib(scene.orders[1].zero_bytes, 80);
    assert_mib(scene.orders[0].evict_bytes, 20);
}

static void test_refused_goes_before_warm(void)
{
    Scene scene = scene_new(360);

    add_vm(&scene, VM_CLASS_LC, 200, 0)->census = (Census){.refused_bytes = 200 * MIB};
    add_vm(&scene, VM_CLASS_LC, 200, 0);
    add_vm(&scene, VM_CLASS_BE, 100, 0);
    decide(&scene);
    assert_mib(scene.orders[0].evict_bytes, 140);
    g_assert_cmpint(scene.orders[0].destination, ==, DESTINATION_POOL_OR_DISK);
    g_assert_cmpuint(scene.orders[1].evict_bytes + scene.orders[2].evict_bytes, ==, 0);
}

static void test_lc_does_not_pay_for_stuck_be(void)
{
    Scene scene = scene_new(500);

    scene.options.headroom = 0.1;
    add_vm(&scene, VM_CLASS_BE, 300, 0)->stalled = true;
    add_vm(&scene, VM_CLASS_LC, 300, 30);
    g_assert_cmpint(decide(&scene).shortfall, ==, SHORTFALL_STALLED);
    assert_mib(scene.orders[1].evict_bytes, 30);
}

static ArbiterVm *add_unjudged_vm(Scene *scene, VmClass class, uint64_t resident_mib)
{
    ArbiterVm *vm = add_vm(scene, class, resident_mib, 0);

    vm->census = (Census){.unjudged_bytes = resident_mib * MIB, .can_hold_trial = true};
    return vm;
}

static void test_cut_waits_for_trials(void)
{
    Scene scene = scene_new(500);
    ArbiterVm *be = add_unjudged_vm(&scene, VM_CLASS_BE, 300);

    add_unjudged_vm(&scene, VM_CLASS_LC, 300);
    scene.host.ceiling_bytes = ceiling_follow(&CEILING_NONE, 500 * MIB, 600 * MIB, 0, 0);
    g_assert_cmpint(decide(&scene).shortfall, ==, SHORTFALL_NONE);
    assert_mib(scene.orders[0].trial_bytes, 100);
    assert_mib(scene.orders[0].evict_bytes + scene.orders[1].evict_bytes, 0);

    /* Warm BE frames wait while the LC VM may have cold ones. */
    be->census = (Census){.cold_bytes = 20 * MIB, .warm_bytes = 280 * MIB, .can_hold_trial = true};
    decide(&scene);
    assert_mib(scene.orders[0].evict_bytes, 20);
    assert_mib(scene.orders[1].trial_bytes, 80);

    /* Growth is paid for at once. */
    be->resident_bytes += 100 * MIB;
    decide(&scene);
    g_assert_cmpuint(scene.orders[0].evict_bytes, >=, 700 * MIB - scene.host.ceiling_bytes);
}

static void test_cut_spares_a_thrashing_job(void)
{
    Scene scene = scene_new(500);
    ArbiterVm *be = add_unjudged_vm(&scene, VM_CLASS_BE, 300);
    ArbiterVm *lc = add_unjudged_vm(&scene, VM_CLASS_LC, 300);

    be->census = (Census){.cold_bytes = 300 * MIB, .swap_in_bytes_per_second = 50 * MIB};
    scene.host.ceiling_bytes = ceiling_follow(&CEILING_NONE, 500 * MIB, 600 * MIB, 0, 0);
    decide(&scene);
    assert_mib(scene.orders[0].evict_bytes, 0);
    assert_mib(scene.orders[1].trial_bytes, 100);

    /* It still gives before an LC frame in use does. */
    lc->census = (Census){.warm_bytes = 300 * MIB};
    decide(&scene);
    assert_mib(scene.orders[0].evict_bytes, 100);
    assert_mib(scene.orders[1].evict_bytes, 0);
}

static void test_only_a_fence_takes_lc_frames_unseen(void)
{
    Scene scene = scene_new(500);

    add_unjudged_vm(&scene, VM_CLASS_LC, 600);
    decide(&scene);
    assert_mib(scene.orders[0].trial_bytes, 100);
    assert_mib(scene.orders[0].evict_bytes, 0);

    scene.host.fences = &(ArbiterFence){570 * MIB, (FenceRole[]){FENCE_INSIDE}};
    scene.host.fence_count = 1;
    decide(&scene);
    assert_mib(scene.orders[0].evict_bytes, 30);
    assert_mib(scene.orders[0].trial_bytes, 70);
}

static void test_fence_is_held_at_any_cost(void)
{
    static const FenceRole roles[] = {FENCE_INSIDE, FENCE_INSIDE, FENCE_OUTSIDE, FENCE_NEIGHBOUR};
    Scene scene = scene_new(10000);

    scene.host.fences = &(ArbiterFence){500 * MIB, roles};
    scene.host.fence_count = 1;
    add_vm(&scene, VM_CLASS_BE, 300, 0)->stalled = true;
    add_vm(&scene, VM_CLASS_LC, 300, 0);
    add_vm(&scene, VM_CLASS_BE, 300, 300);
    add_vm(&scene, VM_CLASS_BE, 300, 40);
    decide(&scene);
    assert_mib(scene.orders[1].evict_bytes, 100);
    assert_mib(scene.orders[2].evict_bytes, 0);
    assert_mib(scene.orders[3].evict_bytes, 40);
}

static void add_random_vm(Scene *scene, GRand *random)
{
    int resident_mib = g_rand_int_range(random, 1, 200);
    ArbiterVm *vm = add_vm(scene, (VmClass)g_rand_int_range(random, 0, 3), (uint64_t)resident_mib,
                           (uint64_t)g_rand_int_range(random, 0, resident_mib));

    vm->shares = (unsigned)g_rand_int_range(random, 0, 5000);
    vm->min_bytes = g_rand_boolean(random) ? (uint64_t)g_rand_int_range(random, 0, 1 << 26) : 0;
    vm->max_bytes = g_rand_boolean(random) ? (uint64_t)g_rand_int_range(random, 0, 1 << 28) : 0;
    vm->disk_usable = g_rand_int_range(random, 0, 8) > 0;
    vm->census.swap_in_bytes_per_second = g_rand_double_range(random, 0, 4.0 * MIB);
}

static bool has_be_without_disk(const Scene *scene)
{
    for (size_t i = 0; i < scene->count; i++)
        if (scene->vms[i].class == VM_CLASS_BE && !scene->vms[i].disk_usable)
            return true;
    return false;
}

static void test_random_hosts(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);

    for (int trial = 0; trial < 200; trial++) {
        Scene scene = scene_new((uint64_t)g_rand_int_range(random, 1, 800));

        options_init(arbiter_option_table, &scene.options);
        scene.host.pool_limit_bytes = (uint64_t)g_rand_int_range(random, 0, 4) * 40 * MIB;
        for (int left = g_rand_int_range(random, 0, MAX_VMS + 1); left > 0; left--)
            add_random_vm(&scene, random);

        ArbiterVerdict verdict = settle(&scene);
        g_assert_cmpint(verdict.used_bytes > scene.host.budget_bytes, ==,
                        verdict.shortfall != SHORTFALL_NONE);
        for (size_t i = 0; i < scene.count; i++) {
            const ArbiterVm *vm = &scene.vms[i];
            /* Nobody gives up what it needs to run for the sake of such a VM. */
            bool is_spared = has_be_without_disk(&scene);

            if (vm->class != VM_CLASS_OFF && vm->disk_usable &&
                ((verdict.shortfall && !is_spared) || scene.orders[i].max_unmet))
                g_assert_cmpuint(vm->resident_bytes + vm->pool_bytes, <,
                                 vm->min_bytes + 2 * frame_size_bytes());
        }
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/arbiter/evicts-nothing-without-need", test_nothing_without_need);
    g_test_add_func("/arbiter/takes-memory-in-order", test_order);
    g_test_add_func("/arbiter/tightens-pools-once-cold-frames-do-not-suffice", test_tighten);
    g_test_add_func("/arbiter/tightens-pools-while-evicted-frames-come-back",
                    test_tighten_for_swap_ins);
    g_test_add_func("/arbiter/a-large-vm-thrashes-at-a-disks-speed",
                    test_large_vm_thrashes_at_a_disks_speed);
    g_test_add_func("/arbiter/others-look-for-cold-frames-while-a-slow-loop-gives-its-own",
                    test_scouts_for_a_slow_loop);
    g_test_add_func("/arbiter/divides-by-shares-over-many-slices", test_shares);
    g_test_add_func("/arbiter/a-vm-under-its-share-gets-it-by-using-it", test_shares_return);
    g_test_add_func("/arbiter/max-caps-resident-plus-pool", test_max);
    g_test_add_func("/arbiter/idle-vm-gives-to-thrashing-one", test_thrashing);
    g_test_add_func("/arbiter/a-pool-counts-as-size", test_a_pool_counts_as_size);
    g_test_add_func("/arbiter/headroom-follows-growth", test_headroom);
    g_test_add_func("/arbiter/saves-idle-memory-while-swap-ins-are-rare", test_proactive);
    g_test_add_func("/arbiter/full-pool-goes-to-disk", test_pool_limit);
    g_test_add_func("/arbiter/be-uses-the-pool-without-a-disk", test_no_disk);
    g_test_add_func("/arbiter/says-why-the-budget-is-unmet", test_shortfall);
    g_test_add_func("/arbiter/takes-zeros-first", test_zeros_go_first);
    g_test_add_func("/arbiter/takes-what-the-pool-refused-before-warm",
                    test_refused_goes_before_warm);
    g_test_add_func("/arbiter/lc-does-not-pay-for-a-stuck-be-vm",
                    test_lc_does_not_pay_for_stuck_be);
    g_test_add_func("/arbiter/cut-waits-for-trials", test_cut_waits_for_trials);
    g_test_add_func("/arbiter/a-cut-spares-a-thrashing-job", test_cut_spares_a_thrashing_job);
    g_test_add_func("/arbiter/only-a-fence-takes-lc-frames-unseen",
                    test_only_a_fence_takes_lc_frames_unseen);
    g_test_add_func("/arbiter/holds-a-fence-at-any-cost", test_fence_is_held_at_any_cost);
    g_test_add_func("/arbiter/random-hosts-settle-or-say-why", test_random_hosts);
    return g_test_run();
}
