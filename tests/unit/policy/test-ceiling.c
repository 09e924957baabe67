/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A lowered budget, while a BE VM takes up all that an LC VM's trial frees. */
#include "policy/arbiter.h"
#include "policy/ceiling.h"
#include "util/clock.h"

#define LOOK_NS        (10 * NS_PER_MS)
#define LOOKS_A_SECOND (NS_PER_SECOND / LOOK_NS)

/* Returns the use after so many seconds. A cut of 2% is left to a trial that never ends. */
static uint64_t use_after(uint64_t budget_bytes, uint64_t swap_in_bytes_per_second,
                          unsigned seconds)
{
    ArbiterOptions options;
    Ceiling ceiling = CEILING_NONE;
    ArbiterOrder orders[2];
    ArbiterVm vms[] = {
        {VM_CLASS_LC, .resident_bytes = budget_bytes / 2, .disk_usable = true,
         .census = {.unjudged_bytes = budget_bytes / 10, .can_hold_trial = true}},
        {VM_CLASS_BE, .resident_bytes = budget_bytes / 2 + budget_bytes / 50, .disk_usable = true},
    };
    ArbiterVm *be = &vms[1];
    uint64_t used_bytes = 0;

    options_init(arbiter_option_table, &options);
    for (uint64_t look = 0; look < seconds * LOOKS_A_SECOND; look++) {
        be->resident_bytes += swap_in_bytes_per_second / LOOKS_A_SECOND;
        used_bytes = vms[0].resident_bytes + be->resident_bytes;

        ArbiterHost host = {budget_bytes, budget_bytes / 4,
                            .ceiling_bytes =
                                ceiling_follow(&ceiling, budget_bytes, used_bytes,
                                               (double)swap_in_bytes_per_second, look * LOOK_NS)};

        arbiter_decide(&options, &host, vms, G_N_ELEMENTS(vms), orders);
        g_assert_cmpuint(orders[0].evict_bytes, ==, 0);
        be->resident_bytes -= orders[1].evict_bytes;
        used_bytes -= orders[1].evict_bytes;
    }
    return used_bytes;
}

static void test_budget_is_met_beside_a_loop(void)
{
    g_assert_cmpuint(use_after(2 * GIB, 64 * MIB, 20), <=, 2 * GIB);
    g_assert_cmpuint(use_after(512 * GIB, 500 * MIB, 40), <=, 512 * GIB);
}

static void test_trial_is_awaited_without_growth(void)
{
    g_assert_cmpuint(use_after(2 * GIB, 0, 120), ==, 2 * GIB + 2 * GIB / 50);
}

static void test_fast_growth_leaves_a_trial_its_time(void)
{
    Ceiling ceiling = CEILING_NONE;
    uint64_t first_bytes = ceiling_follow(&ceiling, 2 * GIB, 3 * GIB, 0, 0);

    g_assert_cmpuint(ceiling_follow(&ceiling, 2 * GIB, 3 * GIB, 2.0 * GIB, 20 * NS_PER_SECOND), ==,
                     first_bytes - 64 * MIB);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/ceiling/budget-is-met-beside-a-loop", test_budget_is_met_beside_a_loop);
    g_test_add_func("/ceiling/trial-is-awaited-without-growth",
                    test_trial_is_awaited_without_growth);
    g_test_add_func("/ceiling/fast-growth-leaves-a-trial-its-time",
                    test_fast_growth_leaves_a_trial_its_time);
    return g_test_run();
}
