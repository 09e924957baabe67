/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "scene.h"

Scene scene_new(uint64_t budget_mib)
{
    Scene scene = {.host = {.budget_bytes = budget_mib * MIB, .pool_limit_bytes = 1000 * MIB}};

    options_init(arbiter_option_table, &scene.options);
    scene.options.headroom = 0;
    return scene;
}

ArbiterVm *add_vm(Scene *scene, VmClass class, uint64_t resident_mib, uint64_t cold_mib)
{
    scene->vms[scene->count] = (ArbiterVm){
        .class = class,
        .shares = 1000,
        .resident_bytes = resident_mib * MIB,
        .disk_usable = true,
        .census = {.cold_bytes = cold_mib * MIB, .warm_bytes = (resident_mib - cold_mib) * MIB},
    };
    return &scene->vms[scene->count++];
}

ArbiterVerdict decide(Scene *scene)
{
    return arbiter_decide(&scene->options, &scene->host, scene->vms, scene->count, scene->orders);
}

static void carry_out(ArbiterVm *vm, const ArbiterOrder *order, uint64_t slice_bytes)
{
    uint64_t bytes = MIN(order->evict_bytes, slice_bytes);

    g_assert_cmpuint(order->write_back_bytes, <=, vm->pool_bytes);
    g_assert_cmpuint(order->evict_bytes, <=,
                     vm->resident_bytes - MIN(vm->min_bytes, vm->resident_bytes));
    if (!vm->disk_usable)
        g_assert_true(order->write_back_bytes == 0 &&
                      (bytes == 0 || order->destination == DESTINATION_POOL));
    if (order->warmth != WARMTH_ANY)
        g_assert_cmpuint(order->evict_bytes, <=, vm->census.cold_bytes);
    vm->pool_bytes -= MIN(order->write_back_bytes, slice_bytes);
    vm->resident_bytes -= bytes;
    vm->census.cold_bytes -= MIN(bytes, vm->census.cold_bytes);
    if (order->destination != DESTINATION_DISK)
        vm->pool_bytes += bytes / 2;
}

ArbiterVerdict settle(Scene *scene)
{
    for (unsigned turn = 0;; turn++) {
        ArbiterVerdict verdict = decide(scene);

        g_assert_cmpuint(turn, <, 20000);
        if (!verdict.has_orders)
            return verdict;
        for (size_t i = 0; i < scene->count; i++)
            carry_out(&scene->vms[i], &scene->orders[i], 2 * MIB);
    }
}
