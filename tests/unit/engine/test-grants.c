/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <glib.h>

#include "policy/grants.h"

static const GrantHost over_budget = {.budget_bytes = GIB, .used_bytes = GIB + MIB, .vm_count = 2};
static const GrantFence far_away = {(int64_t)(400 * GIB), .reserve_bytes = GIB, .vm_count = 2};
static const ArbiterVm lc_vm = {.class = VM_CLASS_LC, .disk_usable = true};
static const ArbiterVm be_vm = {.class = VM_CLASS_BE, .disk_usable = true};

static Grant grant_at(GrantFence fence, GrantHost host, ArbiterVm vm)
{
    return grant_for(&host, &fence, &vm, &(ArbiterOrder){0});
}

static Grant grant(GrantHost host, ArbiterVm vm)
{
    return grant_at(far_away, host, vm);
}

static void test_be_waits_and_lc_does_not(void)
{
    g_assert_cmpuint(grant(over_budget, be_vm).limit_bytes, ==, 0);
    g_assert_cmpuint(grant(over_budget, lc_vm).bytes, ==, 0);
    g_assert_cmpuint(grant(over_budget, lc_vm).limit_bytes, ==, 100 * GIB);
}

static void test_lc_waits_at_a_fence(void)
{
    GrantFence fence = {.room_bytes = -(int64_t)MIB, .reserve_bytes = GIB, .vm_count = 2};
    GrantHost host = over_budget;
    ArbiterVm protected = lc_vm;

    protected.min_bytes = GIB;
    g_assert_cmpuint(grant_at(fence, host, lc_vm).limit_bytes, ==, 0);
    g_assert_cmpuint(grant_at(fence, host, protected).limit_bytes, ==, 0);
    host.trickle = true;
    g_assert_cmpuint(grant_at(fence, host, lc_vm).limit_bytes, ==, frame_size_bytes());
    fence.freed_bytes = 8 * MIB;
    g_assert_cmpuint(grant_at(fence, host, lc_vm).limit_bytes, ==, MIB);
    fence.room_bytes = -(int64_t)GIB / 2;
    g_assert_cmpuint(grant_at(fence, host, lc_vm).limit_bytes, ==, 0);
}

static void test_be_without_a_disk_stops(void)
{
    GrantHost host = over_budget;
    ArbiterVm vm = {.class = VM_CLASS_BE};

    host.trickle = true;
    host.hopeless = SHORTFALL_NO_DISK;
    g_assert_cmpuint(grant(host, vm).limit_bytes, ==, frame_size_bytes());
    host.used_bytes = GIB + GIB / 9;
    g_assert_cmpuint(grant(host, vm).limit_bytes, ==, 0);
    vm.scanning = true;
    g_assert_cmpuint(grant(host, vm).limit_bytes, >=, MIB);
}

static void test_be_grows_slower_than_room_is_made(void)
{
    GrantHost host = over_budget;

    host.freed_bytes = 8 * MIB;
    g_assert_cmpuint(grant(host, be_vm).bytes, ==, MIB);
    host.freed_bytes = 0;
    host.trickle = true;
    g_assert_cmpuint(grant(host, be_vm).bytes, ==, frame_size_bytes());
}

static void test_min_is_always_granted(void)
{
    ArbiterVm vm = {.class = VM_CLASS_BE, .min_bytes = GIB, .resident_bytes = GIB / 2};

    g_assert_cmpuint(grant(over_budget, vm).bytes, >=, GIB / 4);
}

static void test_max_binds_lc_too(void)
{
    GrantHost roomy = {.budget_bytes = 100 * GIB, .vm_count = 1};
    ArbiterVm vm = {.class = VM_CLASS_LC, .max_bytes = GIB, .resident_bytes = GIB};

    g_assert_cmpuint(grant(roomy, vm).limit_bytes, >, GIB);
    vm.pool_bytes = 64 * MIB;
    g_assert_cmpuint(grant(roomy, vm).limit_bytes, ==, 0);
}

static bool is_braked(GrantHost host, ArbiterVm vm)
{
    vm.resident_bytes = GIB / 2;
    return grant_brake(&host, &vm, &(ArbiterOrder){.demand = DEMAND_PLENTIFUL}).is_on;
}

static void test_brake(void)
{
    GrantHost roomy = {.budget_bytes = 100 * GIB, .vm_count = 1};
    GrantHost hopeless = over_budget;
    ArbiterVm vm = be_vm;

    hopeless.hopeless = SHORTFALL_MINIMUMS;
    g_assert_true(is_braked(over_budget, be_vm));
    g_assert_false(is_braked(roomy, be_vm));
    g_assert_false(is_braked(hopeless, be_vm));
    g_assert_false(is_braked(over_budget, lc_vm));
    g_assert_false(is_braked(over_budget, (ArbiterVm){.class = VM_CLASS_BE}));
    vm.max_bytes = GIB / 4;
    g_assert_true(is_braked(roomy, vm));
    vm = be_vm;
    vm.min_bytes = GIB / 2;
    g_assert_false(is_braked(over_budget, vm));
}

static void test_brake_comes_early(void)
{
    GrantHost host = {.budget_bytes = 100 * GIB, .used_bytes = 90 * GIB, .vm_count = 1};
    ArbiterOrder order = {.demand = DEMAND_NEAR};
    ArbiterVm vm = be_vm;

    vm.resident_bytes = 60 * GIB;
    g_assert_true(grant_brake(&host, &vm, &order).is_on);
    g_assert_cmpuint(grant_brake(&host, &vm, &order).room_bytes, ==, 10 * GIB);
    host.hopeless = SHORTFALL_MINIMUMS;
    g_assert_false(grant_brake(&host, &vm, &order).is_on);
    vm.max_bytes = 64 * GIB;
    g_assert_true(grant_brake(&host, &vm, &order).is_on);
    g_assert_cmpuint(grant_brake(&host, &vm, &order).room_bytes, ==, 4 * GIB);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/grants/be-waits-and-lc-does-not", test_be_waits_and_lc_does_not);
    g_test_add_func("/grants/be-grows-slower-than-room-is-made",
                    test_be_grows_slower_than_room_is_made);
    g_test_add_func("/grants/lc-waits-at-a-fence", test_lc_waits_at_a_fence);
    g_test_add_func("/grants/be-without-a-disk-stops", test_be_without_a_disk_stops);
    g_test_add_func("/grants/min-is-always-granted", test_min_is_always_granted);
    g_test_add_func("/grants/max-binds-lc-too", test_max_binds_lc_too);
    g_test_add_func("/grants/only-a-be-vm-that-can-give-is-braked", test_brake);
    g_test_add_func("/grants/the-brake-is-on-before-the-room-is-gone", test_brake_comes_early);
    return g_test_run();
}
