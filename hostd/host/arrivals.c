/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "host/arrivals.h"

/* Orders for less than this part of the budget are the churn of a busy host, and would never end.
 */
#define CHURN_DIVISOR 50

static uint64_t ordered_inside(const Look *look, const Fence *fence)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < look->count; i++)
        if (fence->roles[i] >= FENCE_INSIDE)
            bytes += look->orders[i].zero_bytes + look->orders[i].evict_bytes +
                     look->orders[i].trial_bytes + look->orders[i].write_back_bytes;
    return bytes;
}

static bool is_before(const Look *look, size_t one, size_t other)
{
    uint64_t one_ns = look->usages[one].queued_ns, other_ns = look->usages[other].queued_ns;

    return one_ns != other_ns ? one_ns < other_ns : one < other;
}

bool arrival_would_block_earlier_ones(const Look *look, const Fence *fence, size_t vm)
{
    int64_t room_bytes = fence->now.room_bytes;
    uint64_t needed_bytes = 0;

    for (size_t i = 0; i < look->count; i++) {
        const ArbiterVm *other = &look->figures[i];

        if (fence->roles[i] < FENCE_INSIDE)
            continue;
        if (other->arriving && is_before(look, i, vm))
            needed_bytes += look->usages[i].coming_bytes;
        else if (other->class != VM_CLASS_OFF && other->disk_usable)
            room_bytes += (int64_t)size_less(other->resident_bytes, other->min_bytes);
    }
    /* The margin is for what later ones take before they can be stopped. */
    return needed_bytes > 0 && room_bytes < (int64_t)(needed_bytes + fence->reserve_bytes);
}

static bool must_wait_at(const Look *look, const Fences *fences, const Fence *fence, size_t vm)
{
    /* If no VM can give, the kernel's swap is the last way to get it in. */
    bool can_swap = fences_host_memory(fences)->free_swap_bytes > fence->reserve_bytes;

    if (fence->now.room_bytes <= 0 &&
        (!can_swap || ordered_inside(look, fence) > fence->limit_bytes / CHURN_DIVISOR))
        return true;
    return !look->usages[vm].runs_guest && arrival_would_block_earlier_ones(look, fence, vm);
}

void arrivals_pace(const Look *look, const Fences *fences, uint64_t budget_bytes)
{
    const GPtrArray *list = fences_list(fences);
    bool room_is_coming = look->used_bytes > budget_bytes &&
                          ordered_inside(look, list->pdata[0]) > budget_bytes / CHURN_DIVISOR;

    for (size_t i = 0; i < look->count; i++) {
        if (!look->figures[i].arriving)
            continue;

        bool waits = room_is_coming && !look->usages[i].runs_guest;

        for (unsigned f = 0; f < list->len && !waits; f++) {
            const Fence *fence = list->pdata[f];

            waits = fence->roles[i] >= FENCE_INSIDE && must_wait_at(look, fences, fence, i);
        }
        vm_freeze(look->vms[i], waits && look->usages[i].is_receiving);
    }
}
