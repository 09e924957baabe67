/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <glib.h>

#include "policy/grants.h"

static const GrantHost over_budget = {.room_bytes = -(int64_t)MIB, .vm_count = 2};

static Grant grant(GrantHost host, ArbiterVm vm)
{
    return grant_for(&host, &vm, &(ArbiterOrder){0});
}

static void test_be_waits_and_lc_does_not(void)
{
    Grant be = grant(over_budget, (ArbiterVm){.class = VM_CLASS_BE, .resident_bytes = GIB});

    g_assert_true(be.binding);
    g_assert_cmpuint(be.bytes, ==, 0);
    g_assert_false(grant(over_budget, (ArbiterVm){.class = VM_CLASS_LC}).binding);
}

static void test_be_grows_slower_than_room_is_made(void)
{
    GrantHost host = over_budget;

    host.freed_bytes = 8 * MIB;
    g_assert_cmpuint(grant(host, (ArbiterVm){.class = VM_CLASS_BE}).bytes, ==, MIB);
    host.freed_bytes = 0;
    host.trickle = true;
    g_assert_cmpuint(grant(host, (ArbiterVm){.class = VM_CLASS_BE}).bytes, ==, frame_size_bytes());
}

static void test_min_is_always_granted(void)
{
    ArbiterVm vm = {.class = VM_CLASS_BE, .min_bytes = GIB, .resident_bytes = GIB / 2};

    g_assert_cmpuint(grant(over_budget, vm).bytes, >=, GIB / 4);
}

static void test_max_binds_lc_too(void)
{
    GrantHost roomy = {.room_bytes = (int64_t)(100 * GIB), .vm_count = 1};
    ArbiterVm vm = {.class = VM_CLASS_LC, .max_bytes = GIB, .resident_bytes = GIB};

    g_assert_false(grant(roomy, vm).binding);
    vm.pool_bytes = 64 * MIB;
    g_assert_true(grant(roomy, vm).binding);
    g_assert_cmpuint(grant(roomy, vm).bytes, ==, 0);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/grants/be-waits-and-lc-does-not", test_be_waits_and_lc_does_not);
    g_test_add_func("/grants/be-grows-slower-than-room-is-made",
                    test_be_grows_slower_than_room_is_made);
    g_test_add_func("/grants/min-is-always-granted", test_min_is_always_granted);
    g_test_add_func("/grants/max-binds-lc-too", test_max_binds_lc_too);
    return g_test_run();
}
