/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "policy/plan.h"

#include "util/size.h"

#define BISECTION_STEPS 48
/* So much in a minute is 17 reads a second. A shell command in the guest can cause that. */
#define STRAY_BYTES (4 * MIB)
/* Any VM has a few frames that do not compress. More show that the pool is no place for it. */
#define REFUSED_DIVISOR 8U

FenceRole plan_role(const Plan *plan, size_t i)
{
    return plan->roles ? plan->roles[i] : FENCE_INSIDE_WITH_POOL;
}

static uint64_t bytes_inside(FenceRole role, const ArbiterVm *vm, const ArbiterOrder *order)
{
    if (role == FENCE_INSIDE)
        return vm->resident_bytes - order->zero_bytes - order->evict_bytes - order->trial_bytes;
    return role == FENCE_INSIDE_WITH_POOL ? planned_use(vm, order) : 0;
}

uint64_t fence_used_bytes(const FenceRole *roles, const ArbiterVm *vms, size_t count)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < count; i++)
        bytes += bytes_inside(roles[i], &vms[i], &(ArbiterOrder){0});
    return bytes;
}

uint64_t plan_use(const Plan *plan)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < plan->count; i++)
        bytes += bytes_inside(plan_role(plan, i), &plan->vms[i], &plan->orders[i]);
    return bytes;
}

bool plan_can_evict(const Plan *plan, const ArbiterVm *vm)
{
    return vm->class != VM_CLASS_OFF && !vm->stalled && (vm->disk_usable || plan->pool_has_room);
}

/* An LC VM may burst over the budget, so for that it is never evicted unseen. */
static bool can_wait(const Plan *plan, const ArbiterVm *vm)
{
    return vm->census.can_hold_trial &&
           (plan->is_patient || (plan->spares_lc && vm->class == VM_CLASS_LC));
}

static uint64_t all_cold(const ArbiterVm *vm)
{
    return vm->census.cold_bytes + (vm->disk_usable ? vm->census.refused_bytes : 0);
}

/* Sparing a VM ends its swap-ins, and it must not have to prove them anew each minute. */
bool frames_come_back(const ArbiterVm *vm, const ArbiterOrder *order)
{
    return order->pays && (vm->census.swap_in_bytes_per_minute > STRAY_BYTES ||
                           vm->census.swap_in_bytes_per_hour > 16 * STRAY_BYTES);
}

/*
 * A BE job that is short has just read these back, or had their huge page split. They are likely
 * its working set, although no sample says so yet.
 */
static uint64_t maybe_unused(const ArbiterVm *vm, const ArbiterOrder *order)
{
    bool is_short = vm->class == VM_CLASS_BE && (order->thrashing || frames_come_back(vm, order));

    return is_short ? 0 : vm->census.unjudged_bytes;
}

static uint64_t all_tepid(const Plan *plan, const ArbiterVm *vm)
{
    return vm->census.tepid_bytes[TEPID_STEPS - 1 - plan->spared_steps];
}

/* Its frames lie on both sides of cold, so the first octave of those goes with its tepid ones. */
static bool is_spared_job(const Plan *plan, const ArbiterVm *vm, const ArbiterOrder *order)
{
    return plan->spares_slow_jobs && vm->class == VM_CLASS_BE && frames_come_back(vm, order);
}

/* Where the stages of cold frames begin. */
static unsigned least_cold_step(const Plan *plan, const ArbiterVm *vm, const ArbiterOrder *order,
                                Source source)
{
    if (source == SOURCE_COLD_FOR_GOOD || source > SOURCE_REFUSED_IF_CALM)
        return 0;
    if (vm->class == VM_CLASS_LC && vm->pool_overflows)
        return plan->overflow_step;
    return is_spared_job(plan, vm, order) ? COLD_STEPS_PER_OCTAVE : 0;
}

/* How much a VM has in a source and in all the colder ones. */
static uint64_t evictable_through(const Plan *plan, const ArbiterVm *vm, const ArbiterOrder *order,
                                  Source source)
{
    const Census *census = &vm->census;
    uint64_t all_cold_bytes = all_cold(vm);
    unsigned least_step = least_cold_step(plan, vm, order, source);
    uint64_t tepid_bytes = source == SOURCE_TEPID ? all_tepid(plan, vm) : 0;

    /* Those that have been ordered are not to use up the unjudged. */
    if (source != SOURCE_TEPID && order->warmth == WARMTH_TEPID)
        tepid_bytes = size_less(order->zero_bytes + order->evict_bytes, all_cold_bytes);
    if (least_step > 0) {
        unsigned step = MAX(least_step, source == SOURCE_COLDER ? plan->step : 0);

        return order->thrashing && source != SOURCE_COLD ? 0 : census->colder_bytes[step];
    }
    if (source == SOURCE_UNJUDGED && is_spared_job(plan, vm, order))
        return 0;
    switch (source) {
    case SOURCE_COLD_FOR_GOOD:
        return order->thrashing || frames_come_back(vm, order) ? 0 : census->cold_bytes;
    case SOURCE_COLDER:
        return order->thrashing ? 0 : census->colder_bytes[plan->step];
    case SOURCE_COLD_IF_CALM:
        return order->thrashing ? 0 : census->cold_bytes;
    case SOURCE_COLD:
        return census->cold_bytes;
    case SOURCE_REFUSED_IF_CALM:
        return order->thrashing ? 0 : all_cold_bytes;
    case SOURCE_TRIAL:
    case SOURCE_UNJUDGED:
    case SOURCE_TEPID:
        return MAX(all_cold_bytes, MIN(all_cold_bytes + maybe_unused(vm, order) + tepid_bytes,
                                       size_less(vm->resident_bytes, WORKING_BYTES)));
    case SOURCE_WARM:
        return size_less(vm->resident_bytes, WORKING_BYTES);
    default:
        return vm->resident_bytes;
    }
}

/* They go for a BE VM's sake, and so only while the pool takes them. */
static uint64_t lc_tepid_left(const Plan *plan, const ArbiterVm *vm, const ArbiterOrder *order)
{
    const Census *census = &vm->census;

    if (!plan->pool_has_room || order->thrashing || order->warmth == WARMTH_ANY ||
        census->refused_bytes > all_tepid(plan, vm) / REFUSED_DIVISOR)
        return 0;
    return size_less(census->cold_bytes + all_tepid(plan, vm),
                     order->zero_bytes + order->evict_bytes);
}

static bool is_pool(Source source)
{
    return source == SOURCE_POOL || source == SOURCE_STALE_POOL;
}

static uint64_t available(const Plan *plan, size_t i, Stage stage)
{
    const ArbiterVm *vm = &plan->vms[i];
    const ArbiterOrder *order = &plan->orders[i];

    uint64_t above_min = size_less(vm->resident_bytes, vm->min_bytes);

    if (vm->class != stage.class || plan_role(plan, i) < FENCE_INSIDE || vm->stalled)
        return 0;
    if (stage.source == SOURCE_ZEROS)
        return size_less(MIN(vm->census.zero_bytes,
                             size_less(above_min, order->evict_bytes + order->trial_bytes)),
                         order->zero_bytes);
    if (!plan_can_evict(plan, vm) ||
        (stage.source == SOURCE_TRIAL &&
         (!plan->is_patient || !can_wait(plan, vm) || order->thrashing)))
        return 0;
    /* It is cold for being slow. What can wait for a trial leaves it to the stages after that. */
    if (plan->is_patient && order->thrashing && vm->class == VM_CLASS_BE &&
        (stage.source == SOURCE_COLD || stage.source == SOURCE_UNJUDGED))
        return 0;
    /* Under its min, the kernel lets no page go again that has been read in. */
    if (stage.source == SOURCE_STALE_POOL && vm->resident_bytes < vm->min_bytes)
        return 0;
    if (is_pool(stage.source))
        return vm->disk_usable && plan_role(plan, i) == FENCE_INSIDE_WITH_POOL
                   ? size_less(stage.source == SOURCE_POOL ? vm->pool_bytes : vm->stale_pool_bytes,
                               order->write_back_bytes)
                   : 0;

    /* The zeros are presumed to be among the coldest. */
    uint64_t bytes = size_less(MIN(evictable_through(plan, vm, order, stage.source), above_min),
                               order->zero_bytes + order->evict_bytes + order->trial_bytes);

    return is_lc_tepid(stage) ? MIN(bytes, lc_tepid_left(plan, vm, order)) : bytes;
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

uint64_t plan_offer(const Plan *plan, Stage stage)
{
    return total_portion(plan, stage, 0);
}

/* The highest level at which the stage yields need_bytes, or 0 if it never does. */
static double find_level(const Plan *plan, Stage stage, uint64_t need_bytes)
{
    if (plan_offer(plan, stage) <= need_bytes)
        return 0;

    double low = 0;
    double high = (double)plan_use(&(Plan){plan->vms, plan->orders, .count = plan->count});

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

Destination plan_destination(const Plan *plan, const ArbiterVm *vm, bool last_resort)
{
    if (!vm->disk_usable)
        return DESTINATION_POOL;
    if (vm->class == VM_CLASS_BE || !plan->pool_exists)
        return DESTINATION_DISK;
    return last_resort ? DESTINATION_POOL_OR_DISK : DESTINATION_POOL;
}

static void add_eviction(Plan *plan, size_t i, Source source, uint64_t bytes)
{
    const ArbiterVm *vm = &plan->vms[i];
    ArbiterOrder *order = &plan->orders[i];

    order->evict_bytes += bytes;
    if (order->evict_bytes <= vm->census.cold_bytes)
        order->warmth = WARMTH_COLD;
    else
        order->warmth =
            source == SOURCE_REFUSED_IF_CALM ? MAX(order->warmth, WARMTH_REFUSED) : WARMTH_ANY;

    bool has_refused = order->warmth > WARMTH_COLD && vm->census.refused_bytes > 0;

    if (order->destination != DESTINATION_POOL_OR_DISK)
        order->destination = plan_destination(plan, vm, source >= SOURCE_WARM || has_refused);
}

static void add_to_order(Plan *plan, size_t i, Source source, uint64_t bytes)
{
    const ArbiterVm *vm = &plan->vms[i];
    ArbiterOrder *order = &plan->orders[i];

    if (source == SOURCE_ZEROS || is_pool(source)) {
        *(source == SOURCE_ZEROS ? &order->zero_bytes : &order->write_back_bytes) += bytes;
        return;
    }
    if (is_lc_tepid((Stage){vm->class, source})) {
        add_eviction(plan, i, source, bytes);
        order->warmth = order->warmth == WARMTH_ANY ? WARMTH_TEPID : order->warmth;
        return;
    }
    if (source >= SOURCE_TRIAL && can_wait(plan, vm)) {
        uint64_t cold_bytes =
            MIN(bytes, size_less(all_cold(vm), order->zero_bytes + order->evict_bytes));

        order->trial_bytes += bytes - cold_bytes;
        bytes = cold_bytes;
        source = SOURCE_REFUSED_IF_CALM;
    }
    if (bytes > 0)
        add_eviction(plan, i, source, bytes);
}

uint64_t plan_take(Plan *plan, Stage stage, uint64_t need_bytes)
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

void plan_drop_useless_trials(Plan *plan)
{
    for (size_t i = 0; i < plan->count; i++) {
        ArbiterOrder *order = &plan->orders[i];

        if (order->trial_bytes == 0 || trial_would_help(&plan->vms[i].census, order->trial_bytes))
            continue;
        add_eviction(plan, i, SOURCE_WARM, order->trial_bytes);
        order->trial_bytes = 0;
    }
}
