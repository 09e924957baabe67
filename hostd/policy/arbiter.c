/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The plan counts on every evicted byte being freed, although the pool keeps part of what it takes.
 * So it never reaches for warmer memory on the strength of a guessed compression ratio; the next
 * call orders what is still missing.
 */
#include "policy/arbiter.h"

#include <math.h>

#include "util/clock.h"
#include "util/size.h"

#define MAX_HEADROOM  0.1 /* of the limit, however fast VMs grow */
#define NEAR_FRACTION 0.8
#define NEAR_SECONDS  10.0
#define BATCH_BYTES   (2 * MIB)
/* A BE VM with less than this makes no progress at all, so this much is the very last to go. */
#define WORKING_BYTES   (4 * MIB)
#define BISECTION_STEPS 48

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

typedef enum {
    SOURCE_ZEROS,
    SOURCE_POOL,
    SOURCE_COLD_IF_CALM, /* a thrashing VM's frames are not as cold as they look */
    SOURCE_COLD,
    SOURCE_REFUSED_IF_CALM,
    SOURCE_UNJUDGED,
    SOURCE_WARM,
    SOURCE_REST,
} Source;

typedef struct {
    VmClass class;
    Source source;
} Stage;

/* The order under pressure. */
static const Stage stages[] = {
    {VM_CLASS_BE, SOURCE_ZEROS},
    {VM_CLASS_LC, SOURCE_ZEROS},
    {VM_CLASS_BE, SOURCE_POOL}, /* left from a time without a disk */
    {VM_CLASS_BE, SOURCE_COLD_IF_CALM},
    {VM_CLASS_LC, SOURCE_COLD_IF_CALM},
    {VM_CLASS_BE, SOURCE_COLD},
    {VM_CLASS_BE, SOURCE_REFUSED_IF_CALM},
    {VM_CLASS_LC, SOURCE_REFUSED_IF_CALM},
    {VM_CLASS_BE, SOURCE_UNJUDGED},
    {VM_CLASS_BE, SOURCE_WARM},
    {VM_CLASS_LC, SOURCE_UNJUDGED},
    {VM_CLASS_LC, SOURCE_POOL},
    {VM_CLASS_LC, SOURCE_WARM},
    {VM_CLASS_BE, SOURCE_REST},
    {VM_CLASS_LC, SOURCE_REST},
};

typedef struct {
    const ArbiterVm *vms;
    ArbiterOrder *orders;
    size_t count;
    bool pool_exists;
    bool pool_has_room;
    const FenceRole *roles; /* NULL for all VMs with their pools */
    bool spares_lc;         /* the limit is only the budget */
} Plan;

static uint64_t planned_use(const ArbiterVm *vm, const ArbiterOrder *order)
{
    return vm->resident_bytes + vm->pool_bytes - order->zero_bytes - order->evict_bytes -
           order->write_back_bytes;
}

static FenceRole role_of(const Plan *plan, size_t i)
{
    return plan->roles ? plan->roles[i] : FENCE_INSIDE_WITH_POOL;
}

static uint64_t bytes_inside(FenceRole role, const ArbiterVm *vm, const ArbiterOrder *order)
{
    if (role == FENCE_INSIDE)
        return vm->resident_bytes - order->zero_bytes - order->evict_bytes;
    return role == FENCE_INSIDE_WITH_POOL ? planned_use(vm, order) : 0;
}

uint64_t fence_used_bytes(const FenceRole *roles, const ArbiterVm *vms, size_t count)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < count; i++)
        bytes += bytes_inside(roles[i], &vms[i], &(ArbiterOrder){0});
    return bytes;
}

static uint64_t total_planned_use(const Plan *plan)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < plan->count; i++)
        bytes += bytes_inside(role_of(plan, i), &plan->vms[i], &plan->orders[i]);
    return bytes;
}

static bool can_evict(const Plan *plan, const ArbiterVm *vm)
{
    return vm->class != VM_CLASS_OFF && !vm->stalled && (vm->disk_usable || plan->pool_has_room);
}

/* How much a VM has in a source and in all the colder ones. */
static uint64_t evictable_through(const ArbiterVm *vm, const ArbiterOrder *order, Source source)
{
    const Census *census = &vm->census;
    uint64_t all_cold_bytes = census->cold_bytes + (vm->disk_usable ? census->refused_bytes : 0);

    switch (source) {
    case SOURCE_COLD_IF_CALM:
        return order->thrashing ? 0 : census->cold_bytes;
    case SOURCE_COLD:
        return census->cold_bytes;
    case SOURCE_REFUSED_IF_CALM:
        return order->thrashing ? 0 : all_cold_bytes;
    case SOURCE_UNJUDGED:
        return MAX(all_cold_bytes, MIN(all_cold_bytes + census->unjudged_bytes,
                                       size_less(vm->resident_bytes, WORKING_BYTES)));
    case SOURCE_WARM:
        return size_less(vm->resident_bytes, WORKING_BYTES);
    default:
        return vm->resident_bytes;
    }
}

static uint64_t available(const Plan *plan, size_t i, Stage stage)
{
    const ArbiterVm *vm = &plan->vms[i];
    const ArbiterOrder *order = &plan->orders[i];

    uint64_t above_min = size_less(vm->resident_bytes, vm->min_bytes);

    if (vm->class != stage.class || role_of(plan, i) < FENCE_INSIDE || vm->stalled)
        return 0;
    if (stage.source == SOURCE_ZEROS)
        return size_less(MIN(vm->census.zero_bytes, size_less(above_min, order->evict_bytes)),
                         order->zero_bytes);
    if (!can_evict(plan, vm))
        return 0;
    if (stage.source == SOURCE_POOL)
        return vm->disk_usable && role_of(plan, i) == FENCE_INSIDE_WITH_POOL
                   ? size_less(vm->pool_bytes, order->write_back_bytes)
                   : 0;
    /* The zeros are presumed to be among the coldest. */
    return size_less(MIN(evictable_through(vm, order, stage.source), above_min),
                     order->zero_bytes + order->evict_bytes);
}

/* What a VM gives if each is to keep no more than level bytes a share. */
static uint64_t portion(const Plan *plan, size_t i, Stage stage, double level)
{
    uint64_t most = available(plan, i, stage);

    if (most == 0)
        return 0;

    const ArbiterVm *vm = &plan->vms[i];
    double over = (double)planned_use(vm, &plan->orders[i]) - level * MAX(vm->shares, 1);
    return over >= (double)most ? most : (uint64_t)MAX(over, 0);
}

static uint64_t total_portion(const Plan *plan, Stage stage, double level)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < plan->count; i++)
        bytes += portion(plan, i, stage, level);
    return bytes;
}

/* The highest level at which the stage yields need_bytes, or 0 if it never does. */
static double find_level(const Plan *plan, Stage stage, uint64_t need_bytes)
{
    if (total_portion(plan, stage, 0) <= need_bytes)
        return 0;

    double low = 0;
    double high = (double)total_planned_use(&(Plan){plan->vms, plan->orders, .count = plan->count});

    for (int step = 0; step < BISECTION_STEPS; step++) {
        double middle = (low + high) / 2;
        uint64_t bytes = total_portion(plan, stage, middle);

        if (bytes < need_bytes) {
            high = middle;
            continue;
        }
        low = middle;
        if (bytes - need_bytes < frame_size_bytes())
            break;
    }
    return low;
}

static Destination destination_of(const Plan *plan, const ArbiterVm *vm, bool last_resort)
{
    if (!vm->disk_usable)
        return DESTINATION_POOL;
    if (vm->class == VM_CLASS_BE || !plan->pool_exists)
        return DESTINATION_DISK;
    return last_resort ? DESTINATION_POOL_OR_DISK : DESTINATION_POOL;
}

static void add_to_order(Plan *plan, size_t i, Source source, uint64_t bytes)
{
    const ArbiterVm *vm = &plan->vms[i];
    ArbiterOrder *order = &plan->orders[i];

    if (source == SOURCE_ZEROS || source == SOURCE_POOL) {
        *(source == SOURCE_ZEROS ? &order->zero_bytes : &order->write_back_bytes) += bytes;
        return;
    }
    order->evict_bytes += bytes;
    if (order->evict_bytes <= vm->census.cold_bytes)
        order->warmth = WARMTH_COLD;
    else
        order->warmth =
            source == SOURCE_REFUSED_IF_CALM ? MAX(order->warmth, WARMTH_REFUSED) : WARMTH_ANY;

    bool has_refused = order->warmth > WARMTH_COLD && vm->census.refused_bytes > 0;

    if (order->destination != DESTINATION_POOL_OR_DISK)
        order->destination = destination_of(plan, vm, source >= SOURCE_WARM || has_refused);
}

/* Takes from those with the most memory per share, and returns what is still needed. */
static uint64_t take_stage(Plan *plan, Stage stage, uint64_t need_bytes)
{
    if (need_bytes == 0)
        return 0;

    double level = find_level(plan, stage, need_bytes);
    uint64_t frame_bytes = frame_size_bytes();
    for (size_t i = 0; i < plan->count; i++) {
        uint64_t bytes = portion(plan, i, stage, level);

        /* Whole frames: up if the VM has them, but never into its min. */
        bytes = MIN(bytes + frame_bytes - 1, available(plan, i, stage)) / frame_bytes * frame_bytes;
        if (bytes > 0)
            add_to_order(plan, i, stage.source, bytes);
        need_bytes = size_less(need_bytes, bytes);
    }
    return need_bytes;
}

static uint64_t headroom_under(const ArbiterOptions *options, uint64_t limit_bytes, double growth)
{
    double horizon_seconds = (double)options->headroom_horizon_ns / (double)NS_PER_SECOND;
    double bytes = (double)limit_bytes * options->headroom + growth * horizon_seconds;

    return (uint64_t)fmin(bytes, (double)limit_bytes * MAX_HEADROOM);
}

static void tighten_pools(Plan *plan)
{
    for (size_t i = 0; i < plan->count; i++)
        plan->orders[i].tighten |= role_of(plan, i) == FENCE_INSIDE_WITH_POOL;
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

/* Room that is made for a BE VM which cannot give it back would be lost to the LC VMs for good. */
static bool would_feed_stuck_be(const Plan *plan, Stage stage)
{
    if (!plan->spares_lc || stage.class != VM_CLASS_LC || stage.source != SOURCE_COLD_IF_CALM)
        return false;
    for (size_t i = 0; i < plan->count; i++)
        if (plan->vms[i].class == VM_CLASS_BE && !can_evict(plan, &plan->vms[i]))
            return true;
    return false;
}

/* Plans for the VMs to stay headroom_bytes under the limit, and returns how tight that is. */
static Demand hold_limit(Plan *plan, uint64_t limit_bytes, uint64_t headroom_bytes, double growth)
{
    uint64_t used_bytes = total_planned_use(plan);
    uint64_t need_bytes = size_less(used_bytes, limit_bytes - headroom_bytes);

    if (need_bytes == 0) {
        double soon = (double)used_bytes + growth * NEAR_SECONDS;
        return soon > (double)limit_bytes * NEAR_FRACTION ? DEMAND_NEAR : DEMAND_PLENTIFUL;
    }
    /* A little more than needed, so that frames go in batches and not one for each fault. */
    need_bytes += MIN(headroom_bytes / 2, BATCH_BYTES);
    for (size_t s = 0; s < G_N_ELEMENTS(stages) && need_bytes > 0; s++) {
        /* That takes seconds and its yield is unknown, so the plan does not count on it. */
        if (stages[s].source == SOURCE_COLD)
            tighten_pools(plan);
        if (would_feed_stuck_be(plan, stages[s]))
            need_bytes = size_less(total_planned_use(plan), limit_bytes);
        need_bytes =
            take_stage(plan, stages[s], size_less(need_bytes, excused_from(plan, stages[s])));
    }
    return DEMAND_SHORT;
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
    uint64_t need_bytes = size_less(total_planned_use(&plan), fence->limit_bytes - headroom_bytes);
    Demand demand = hold_limit(&plan, fence->limit_bytes, headroom_bytes, growth);

    if (need_bytes > cold_bytes)
        ask_neighbours(&plan, need_bytes - cold_bytes);
    for (size_t i = 0; i < plan.count; i++)
        if (fence->roles[i] != FENCE_OUTSIDE)
            plan.orders[i].demand = MAX(plan.orders[i].demand, demand);
}

static void hold_max(const ArbiterOptions *options, const Plan *plan, size_t i)
{
    const ArbiterVm *vm = &plan->vms[i];
    ArbiterOrder *order = &plan->orders[i];
    Plan alone = {vm, order, 1, plan->pool_exists, .pool_has_room = plan->pool_has_room};
    double growth = vm->census.growth_bytes_per_second;

    if (vm->max_bytes == 0 || vm->class == VM_CLASS_OFF)
        return;
    order->demand =
        hold_limit(&alone, vm->max_bytes, headroom_under(options, vm->max_bytes, growth), growth);
    order->max_unmet = planned_use(vm, order) > vm->max_bytes;
}

static void save_idle(const ArbiterOptions *options, Plan *plan, size_t i)
{
    const ArbiterVm *vm = &plan->vms[i];
    ArbiterOrder *order = &plan->orders[i];
    uint64_t working_set_bytes = size_less(vm->resident_bytes, vm->census.idle_bytes);
    double allowed = options->idle_swap_in_limit * (double)working_set_bytes;

    if (!can_evict(plan, vm) || order->thrashing || vm->census.swap_in_bytes_per_minute > allowed)
        return;

    uint64_t bytes = MIN(vm->census.idle_bytes, size_less(vm->resident_bytes, vm->min_bytes));
    order->destination = destination_of(plan, vm, false);
    /* Saving is no reason to push the pool's pages to disk. */
    if (order->destination == DESTINATION_DISK || plan->pool_has_room)
        order->evict_bytes = bytes - bytes % frame_size_bytes();
}

static void hold_pool_limit(Plan *plan, uint64_t over_bytes)
{
    over_bytes = take_stage(plan, (Stage){VM_CLASS_BE, SOURCE_POOL}, over_bytes);
    if (over_bytes > 0)
        tighten_pools(plan);
    take_stage(plan, (Stage){VM_CLASS_LC, SOURCE_POOL}, over_bytes);
}

/* Blames the disks or a stall only if fixing those would be enough. */
static Shortfall explain_shortfall(const Plan *plan, uint64_t shortfall_bytes)
{
    uint64_t held[SHORTFALL_KINDS] = {0};

    for (size_t i = 0; i < plan->count; i++) {
        const ArbiterVm *vm = &plan->vms[i];
        uint64_t left = planned_use(vm, &plan->orders[i]);
        uint64_t protected = MIN(vm->min_bytes, vm->resident_bytes);

        if (vm->class == VM_CLASS_OFF) {
            held[vm->arriving ? SHORTFALL_ARRIVING : SHORTFALL_UNMANAGED] += left;
            continue;
        }
        held[SHORTFALL_MINIMUMS] += protected;
        if (!vm->disk_usable || vm->stalled)
            held[vm->disk_usable ? SHORTFALL_STALLED : SHORTFALL_NO_DISK] += left - protected;
    }
    if (held[SHORTFALL_ARRIVING] >= shortfall_bytes)
        return SHORTFALL_ARRIVING;
    shortfall_bytes -= held[SHORTFALL_ARRIVING];
    if (held[SHORTFALL_NO_DISK] + held[SHORTFALL_STALLED] >= shortfall_bytes)
        return held[SHORTFALL_NO_DISK] >= held[SHORTFALL_STALLED] ? SHORTFALL_NO_DISK
                                                                  : SHORTFALL_STALLED;
    return held[SHORTFALL_MINIMUMS] >= held[SHORTFALL_UNMANAGED] ? SHORTFALL_MINIMUMS
                                                                 : SHORTFALL_UNMANAGED;
}

static bool is_thrashing(const ArbiterOptions *options, const ArbiterVm *vm)
{
    double size = (double)MAX(vm->resident_bytes, WORKING_BYTES);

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
                                   .no_disk = !vms[i].disk_usable};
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
        save_idle(options, &plan, i);
        hold_max(options, &plan, i);
    }
    verdict.headroom_bytes = headroom_under(options, host->budget_bytes, growth);
    plan.spares_lc = true;
    verdict.demand = hold_limit(&plan, host->budget_bytes, verdict.headroom_bytes, growth);
    plan.spares_lc = false;
    for (size_t i = 0; i < host->fence_count; i++)
        hold_fence(options, &plan, &host->fences[i]);

    for (size_t i = 0; i < count; i++)
        orders[i].demand = MAX(orders[i].demand, verdict.demand);
    verdict.has_orders = total_planned_use(&plan) < verdict.used_bytes;
    verdict.shortfall_bytes = size_less(total_planned_use(&plan), host->budget_bytes);
    if (verdict.shortfall_bytes > 0)
        verdict.shortfall = explain_shortfall(&plan, verdict.shortfall_bytes);
    return verdict;
}

const char *shortfall_text(Shortfall shortfall)
{
    switch (shortfall) {
    case SHORTFALL_MINIMUMS:
        return "the VMs' min settings protect too much; lower one, or raise the budget";
    case SHORTFALL_UNMANAGED:
        return "VMs whose memory cannot be moved use too much; stop one, or raise the budget";
    case SHORTFALL_NO_DISK:
        return "the pool is not enough and no tier can take pages; add a tier or make room on one, "
               "or raise the budget";
    case SHORTFALL_STALLED:
        return "some VMs' pages cannot be evicted at present; see their state, or raise the budget";
    case SHORTFALL_ARRIVING:
        return "VMs that are being migrated or restored cannot give memory up until they have "
               "arrived";
    case SHORTFALL_OUTRUN:
        return "eviction is not keeping up with the VMs' growth, or with a cut of the budget; if "
               "that lasts, raise the budget, give an lc VM a max, or add a faster tier";
    default:
        return "";
    }
}
