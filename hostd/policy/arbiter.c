/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The plan counts on every evicted byte being freed, although the pool keeps part of what it takes.
 * So it never reaches for warmer memory on the strength of a guessed compression ratio; the next
 * call orders what is still missing.
 */
#include "policy/arbiter.h"

#include <math.h>

#include "policy/ceiling.h"
#include "policy/plan.h"
#include "util/clock.h"
#include "util/size.h"

#define MAX_HEADROOM 0.1 /* of the limit, however fast VMs grow */
/* Warm frames go for this part of the budget's fixed headroom, or for four batches' worth. */
#define WARM_HEADROOM_DIVISOR 4
#define NEAR_FRACTION         0.8
#define NEAR_SECONDS          10.0
/* Huge pages are joined up to here: well clear of the headroom, so that none is split again. */
#define ROOMY_FRACTION 0.85
#define BATCH_BYTES    (2 * MIB)
/* Scouts look for as much as comes back during a trial of the usual length. */
#define RELIEF_MINUTES 0.5
/*
 * A swap-in stalls a large VM as long as a small one, and no disk gives a guest of 64 GiB 2% of
 * that in a second. 2% of this is 5,000 pages, which take half a second to read one by one.
 */
#define MOST_THRASHING_BYTES (1024 * MIB)

#define FIELD(name) offsetof(ArbiterOptions, name)

const OptionSpec arbiter_option_table[] = {
    {"policy", "headroom", OPTION_FRACTION, FIELD(headroom), "1%", 0, MAX_HEADROOM, NULL},
    {"policy", "headroom-horizon", OPTION_DURATION, FIELD(headroom_horizon_ns), "100ms", 0, 1e10,
     NULL},
    {"policy", "thrashing-rate", OPTION_FRACTION, FIELD(thrashing_rate), "2%", 0.0001, 1, NULL},
    {"policy", "idle-swap-in-limit", OPTION_FRACTION, FIELD(idle_swap_in_limit), "0.2%", 0, 1,
     NULL},
    {0},
};

/* The order under pressure. */
static const Stage stages[] = {
    {VM_CLASS_BE, SOURCE_ZEROS},
    {VM_CLASS_LC, SOURCE_ZEROS},
    {VM_CLASS_BE, SOURCE_POOL}, /* left from a time without a disk */
    {VM_CLASS_BE, SOURCE_COLD_FOR_GOOD},
    {VM_CLASS_LC, SOURCE_STALE_POOL},
    {VM_CLASS_LC, SOURCE_COLDER},
    {VM_CLASS_BE, SOURCE_COLD_IF_CALM},
    {VM_CLASS_LC, SOURCE_COLD_IF_CALM},
    {VM_CLASS_BE, SOURCE_COLD},
    {VM_CLASS_BE, SOURCE_REFUSED_IF_CALM},
    {VM_CLASS_LC, SOURCE_REFUSED_IF_CALM},
    {VM_CLASS_BE, SOURCE_UNJUDGED},
    {VM_CLASS_LC, SOURCE_TRIAL},
    {VM_CLASS_LC, SOURCE_TEPID},
    {VM_CLASS_BE, SOURCE_TEPID},
    {VM_CLASS_BE, SOURCE_WARM},
    {VM_CLASS_LC, SOURCE_UNJUDGED},
    {VM_CLASS_LC, SOURCE_POOL},
    {VM_CLASS_LC, SOURCE_WARM},
    {VM_CLASS_BE, SOURCE_REST},
    {VM_CLASS_LC, SOURCE_REST},
};

static uint64_t headroom_under(const ArbiterOptions *options, uint64_t limit_bytes, double growth)
{
    double horizon_seconds = (double)options->headroom_horizon_ns / (double)NS_PER_SECOND;
    double bytes = (double)limit_bytes * options->headroom + growth * horizon_seconds;

    return (uint64_t)fmin(bytes, (double)limit_bytes * MAX_HEADROOM);
}

/* RAM that is kept free for a burst which may never come is not worth a steady run of swap-ins. */
static uint64_t optional_headroom(const ArbiterOptions *options, uint64_t budget_bytes)
{
    uint64_t fixed_bytes = headroom_under(options, budget_bytes, 0);

    return size_less(fixed_bytes, MAX(fixed_bytes / WARM_HEADROOM_DIVISOR, 4 * BATCH_BYTES));
}

static bool pays_in_swap_ins(const ArbiterOptions *options, const ArbiterVm *vm)
{
    uint64_t working_set_bytes = size_less(vm->resident_bytes, vm->census.idle_bytes);

    return vm->census.swap_in_bytes_per_minute >
           options->idle_swap_in_limit * (double)working_set_bytes;
}

static void tighten_pools(Plan *plan)
{
    for (size_t i = 0; i < plan->count; i++)
        plan->orders[i].tighten |= plan_role(plan, i) == FENCE_INSIDE_WITH_POOL;
}

/*
 * What an LC VM must not make up for, from this stage on: memory that a BE VM would have given up
 * by now if it could, and that of VMs which can give once they have arrived.
 */
static uint64_t excused_from(const Plan *plan, Stage stage)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < plan->count && plan->spares_lc && stage.class == VM_CLASS_LC; i++) {
        const ArbiterVm *vm = &plan->vms[i];

        if (stage.source == SOURCE_UNJUDGED && vm->class == VM_CLASS_BE)
            bytes +=
                size_less(planned_use(vm, &plan->orders[i]), MAX(vm->min_bytes, WORKING_BYTES));
        if (stage.source == SOURCE_WARM && vm->arriving)
            bytes += vm->resident_bytes;
    }
    return bytes;
}

/* Returns what is still needed. */
static uint64_t take_stage(Plan *plan, Stage stage, uint64_t need_bytes)
{
    if (stage.source == SOURCE_STALE_POOL)
        return plan_take_stale(plan, need_bytes);
    if (stage.source == SOURCE_COLDER)
        return plan_take_colder(plan, need_bytes);
    if (is_lc_tepid(stage))
        return plan_take_tepid(plan, need_bytes);
    return plan_take(plan, stage, size_less(need_bytes, excused_from(plan, stage)));
}

/* Before anyone's warm frames go, all VMs look for cold ones. */
static void send_scouts(Plan *plan, uint64_t size_bytes)
{
    for (size_t i = 0; i < plan->count; i++)
        if (plan_role(plan, i) >= FENCE_INSIDE && plan_can_evict(plan, &plan->vms[i]))
            plan->orders[i].scout_bytes = MAX(plan->orders[i].scout_bytes, size_bytes);
}

static void share_spare(Plan *plan, uint64_t spare_bytes)
{
    for (size_t i = 0; i < plan->count; i++)
        if (plan_role(plan, i) >= FENCE_INSIDE)
            plan->orders[i].spare_bytes =
                MIN(plan->orders[i].spare_bytes, spare_bytes / plan->count);
}

/* Plans for the VMs to stay headroom_bytes under the limit, and returns how tight that is. */
static Demand hold_limit(Plan *plan, uint64_t limit_bytes, uint64_t headroom_bytes, double growth)
{
    uint64_t used_bytes = plan_use(plan);
    uint64_t need_bytes = size_less(used_bytes, limit_bytes - headroom_bytes);

    share_spare(plan, size_less((uint64_t)((double)limit_bytes * ROOMY_FRACTION), used_bytes));
    if (need_bytes == 0) {
        double soon = (double)used_bytes + growth * NEAR_SECONDS;
        return soon > (double)limit_bytes * NEAR_FRACTION ? DEMAND_NEAR : DEMAND_PLENTIFUL;
    }
    /* A little more than needed, so that frames go in batches and not one for each fault. */
    need_bytes += MIN(headroom_bytes / 2, BATCH_BYTES);
    plan_weigh_classes(plan, need_bytes);
    for (size_t s = 0; s < G_N_ELEMENTS(stages) && need_bytes > 0; s++) {
        /* That takes seconds and its yield is unknown, so the plan does not count on it. */
        if (stages[s].source == SOURCE_COLD)
            tighten_pools(plan);
        if (stages[s].source == SOURCE_UNJUDGED && stages[s].class == VM_CLASS_BE &&
            !plan->is_patient)
            send_scouts(plan, MAX(need_bytes, headroom_bytes));
        if (is_lc_tepid(stages[s]))
            need_bytes = size_less(need_bytes, plan->optional_bytes);
        need_bytes = take_stage(plan, stages[s], need_bytes);
    }
    return DEMAND_SHORT;
}

/* What must go at once. */
static Demand hold_ceiling(Plan *plan, uint64_t limit_bytes, uint64_t ceiling_bytes,
                           uint64_t headroom_bytes, double growth)
{
    if (ceiling_bytes <= limit_bytes)
        return hold_limit(plan, limit_bytes, headroom_bytes, growth);
    hold_limit(plan, ceiling_bytes, ceiling_bytes / CEILING_DIVISOR / 2, growth);
    return DEMAND_SHORT;
}

/* What may wait for a trial. */
static void approach_limit(const Plan *firm, uint64_t limit_bytes, uint64_t ceiling_bytes,
                           uint64_t headroom_bytes)
{
    Plan plan = *firm;

    plan.is_patient = true;
    if (ceiling_bytes > limit_bytes)
        hold_limit(&plan, limit_bytes, headroom_bytes, 0);
}

/* Their memory may be on other nodes, so it is not counted on. */
static void ask_neighbours(const Plan *inside, uint64_t need_bytes)
{
    g_autofree FenceRole *roles = g_new(FenceRole, inside->count);
    Plan plan = *inside;

    for (size_t i = 0; i < plan.count; i++)
        roles[i] = inside->roles[i] == FENCE_NEIGHBOUR ? FENCE_INSIDE : FENCE_OUTSIDE;
    plan.roles = roles;
    for (size_t s = 0; stages[s].source < SOURCE_COLD; s++)
        need_bytes = take_stage(&plan, stages[s], need_bytes);
}

static void hold_fence(const ArbiterOptions *options, const Plan *all, const ArbiterFence *fence)
{
    Plan plan = *all;
    uint64_t cold_bytes = 0;
    double growth = 0;

    plan.roles = fence->roles;
    for (size_t i = 0; i < plan.count; i++) {
        if (fence->roles[i] >= FENCE_INSIDE) {
            growth += plan.vms[i].census.growth_bytes_per_second;
            cold_bytes += plan.vms[i].census.cold_bytes;
        }
    }

    uint64_t headroom_bytes = headroom_under(options, fence->limit_bytes, growth);
    uint64_t need_bytes = size_less(plan_use(&plan), fence->limit_bytes - headroom_bytes);
    Demand demand = hold_limit(&plan, fence->limit_bytes, headroom_bytes, growth);

    if (need_bytes > cold_bytes)
        ask_neighbours(&plan, need_bytes - cold_bytes);
    for (size_t i = 0; i < plan.count; i++)
        if (fence->roles[i] != FENCE_OUTSIDE)
            plan.orders[i].demand = MAX(plan.orders[i].demand, demand);
}

static void hold_max(const ArbiterOptions *options, const Plan *plan, size_t i, bool patiently)
{
    const ArbiterVm *vm = &plan->vms[i];
    ArbiterOrder *order = &plan->orders[i];
    Plan alone = {vm, order, 1, plan->pool_exists, .pool_has_room = plan->pool_has_room};
    double growth = vm->census.growth_bytes_per_second;
    uint64_t headroom_bytes = headroom_under(options, vm->max_bytes, growth);

    if (vm->max_bytes == 0 || vm->class == VM_CLASS_OFF)
        return;
    if (patiently)
        approach_limit(&alone, vm->max_bytes, vm->ceiling_bytes, headroom_bytes);
    else
        order->demand =
            hold_ceiling(&alone, vm->max_bytes, vm->ceiling_bytes, headroom_bytes, growth);
    order->max_unmet = planned_use(vm, order) > vm->max_bytes;
}

static void save_idle(Plan *plan, size_t i)
{
    const ArbiterVm *vm = &plan->vms[i];
    ArbiterOrder *order = &plan->orders[i];

    if (!plan_can_evict(plan, vm) || order->thrashing || order->pays)
        return;

    uint64_t bytes = MIN(vm->census.idle_bytes, size_less(vm->resident_bytes, vm->min_bytes));
    order->destination = plan_destination(plan, vm, false);
    /* Saving is no reason to push the pool's pages to disk. */
    if (order->destination == DESTINATION_DISK || plan->pool_has_room)
        order->evict_bytes = bytes - bytes % frame_size_bytes();
}

static void hold_pool_limit(Plan *plan, uint64_t over_bytes)
{
    over_bytes = plan_take(plan, (Stage){VM_CLASS_BE, SOURCE_POOL}, over_bytes);
    if (over_bytes > 0)
        tighten_pools(plan);
    plan_take(plan, (Stage){VM_CLASS_LC, SOURCE_POOL}, over_bytes);
}

/*
 * Cold frames may suffice and yet come back: a loop that waits for the disk is so slow that it
 * never runs out of them. Then it pays to make the pools denser, and to look for colder frames.
 */
static void spare_swap_ins(Plan *plan, bool is_at_budget)
{
    double soon_bytes = 0;

    for (size_t i = 0; i < plan->count; i++)
        if (plan->orders[i].pays)
            soon_bytes += plan->vms[i].census.swap_in_bytes_per_minute * RELIEF_MINUTES;
    if (soon_bytes > 0)
        tighten_pools(plan);
    for (size_t i = 0; i < plan->count && is_at_budget; i++) {
        const ArbiterVm *vm = &plan->vms[i];
        uint64_t bytes = MIN((uint64_t)soon_bytes, vm->census.unjudged_bytes);

        if (plan_can_evict(plan, vm) &&
            vm->census.unjudged_bytes >= vm->resident_bytes / SCOUTED_DIVISOR)
            plan->orders[i].scout_bytes = MAX(plan->orders[i].scout_bytes, bytes);
    }
}

static bool is_thrashing(const ArbiterOptions *options, const ArbiterVm *vm)
{
    double size =
        (double)CLAMP(vm->resident_bytes + vm->pool_bytes, WORKING_BYTES, MOST_THRASHING_BYTES);

    return vm->census.swap_in_bytes_per_second > options->thrashing_rate * size;
}

ArbiterVerdict arbiter_decide(const ArbiterOptions *options, const ArbiterHost *host,
                              const ArbiterVm *vms, size_t count, ArbiterOrder *orders)
{
    ArbiterVerdict verdict = {0};
    uint64_t pool_bytes = 0;
    double growth = 0;

    for (size_t i = 0; i < count; i++) {
        orders[i] = (ArbiterOrder){.thrashing = is_thrashing(options, &vms[i]),
                                   .pays = pays_in_swap_ins(options, &vms[i]),
                                   .no_disk = !vms[i].disk_usable,
                                   .spare_bytes = UINT64_MAX};
        verdict.used_bytes += vms[i].resident_bytes + vms[i].pool_bytes;
        pool_bytes += vms[i].pool_bytes;
        growth += vms[i].census.growth_bytes_per_second;
    }

    /* Write-back starts just under the limit, so that the pool has room for the next batch. */
    uint64_t pool_mark = host->pool_limit_bytes - MIN(host->pool_limit_bytes / 32, BATCH_BYTES);
    Plan plan = {vms, orders, count, host->pool_limit_bytes > 0,
                 .pool_has_room = pool_bytes < pool_mark};
    hold_pool_limit(&plan, size_less(pool_bytes, pool_mark));
    for (size_t i = 0; i < count; i++) {
        save_idle(&plan, i);
        hold_max(options, &plan, i, false);
    }
    /* Nothing that waits for a trial may be counted on at a fence, so those come first. */
    for (size_t i = 0; i < host->fence_count; i++)
        hold_fence(options, &plan, &host->fences[i]);
    for (size_t i = 0; i < count; i++)
        hold_max(options, &plan, i, true);
    verdict.headroom_bytes = headroom_under(options, host->budget_bytes, growth);
    plan.spares_lc = true;
    if (host->ceiling_bytes <= host->budget_bytes)
        plan.optional_bytes = optional_headroom(options, host->budget_bytes);
    verdict.demand = hold_ceiling(&plan, host->budget_bytes, host->ceiling_bytes,
                                  verdict.headroom_bytes, growth);
    approach_limit(&plan, host->budget_bytes, host->ceiling_bytes, verdict.headroom_bytes);
    plan_drop_useless_trials(&plan);
    if (verdict.demand != DEMAND_PLENTIFUL)
        spare_swap_ins(&plan,
                       verdict.used_bytes + 2 * verdict.headroom_bytes >= host->budget_bytes);

    for (size_t i = 0; i < count; i++) {
        orders[i].demand = MAX(orders[i].demand, verdict.demand);
        verdict.trial_bytes += orders[i].trial_bytes;
    }
    verdict.has_orders = plan_use(&plan) < verdict.used_bytes;
    verdict.shortfall_bytes = size_less(plan_use(&plan), host->budget_bytes);
    if (verdict.shortfall_bytes > 0)
        verdict.shortfall = shortfall_explain(vms, orders, count, verdict.shortfall_bytes);
    return verdict;
}
