/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "policy/grants.h"

#include "util/size.h"

/* How far an LC VM may outrun eviction past its max. */
#define LC_MAX_SLACK_BYTES (16 * MIB)
/* Growth between two looks where waiting is of no use. */
#define HOPELESS_BYTES (16 * MIB)
/* Over a limit, the VMs together get back this part of what is freed. */
#define SHARE_OF_FREED 4
/* A BE VM whose pages have nowhere to go stops altogether, this part of the budget above it. */
#define LAST_TRICKLE_DIVISOR 10

/* What exceeds the budget is under a min or unmanaged, so slowing a VM cannot mend it. */
static bool is_in_vain(const GrantHost *host)
{
    return host->hopeless && host->hopeless <= SHORTFALL_UNMANAGED;
}

static uint64_t share_of_room(int64_t room_bytes, uint64_t freed_bytes, size_t vm_count)
{
    /* Half, so that the next look comes while there is still room to evict in. */
    if (room_bytes > 0)
        return (uint64_t)room_bytes / 2 / vm_count;
    return freed_bytes / SHARE_OF_FREED / vm_count;
}

uint64_t grant_share_of_fence(const GrantFence *fence)
{
    return share_of_room(fence->room_bytes, fence->freed_bytes, fence->vm_count);
}

static uint64_t share_of_budget(const GrantHost *host, const ArbiterVm *vm)
{
    bool can_give = vm->disk_usable && !vm->stalled;
    bool far_over =
        host->used_bytes > host->budget_bytes + host->budget_bytes / LAST_TRICKLE_DIVISOR;
    uint64_t bytes = share_of_room((int64_t)host->budget_bytes - (int64_t)host->used_bytes,
                                   host->freed_bytes, host->vm_count);

    /* An LC VM's share binds only its scans, and a migration is a way out. */
    bool must_go_on = vm->class == VM_CLASS_LC || vm->scanning;

    if ((host->hopeless && must_go_on) || (can_give && is_in_vain(host)))
        return HOPELESS_BYTES;
    if (host->trickle && (must_go_on || can_give || !far_over))
        return MAX(bytes, frames_to_bytes(1));
    return bytes;
}

static uint64_t limit_at_fence(const GrantHost *host, const GrantFence *fence, const ArbiterVm *vm)
{
    /* So that it can at least be shut down. */
    bool trickles = host->trickle && (vm->class == VM_CLASS_LC || fence->room_bytes > 0);

    /* Half of the reserve is the host's whatever happens. */
    if (fence->room_bytes <= -(int64_t)fence->reserve_bytes / 2)
        return 0;
    return MAX(grant_share_of_fence(fence), trickles ? frames_to_bytes(1) : 0);
}

Grant grant_for(const GrantHost *host, const GrantFence *fence, const ArbiterVm *vm,
                const ArbiterOrder *order)
{
    uint64_t bytes = share_of_budget(host, vm);
    uint64_t used_bytes = vm->resident_bytes + vm->pool_bytes;
    bool binding = vm->class == VM_CLASS_BE;

    if (vm->max_bytes > 0 && !order->max_unmet) {
        uint64_t most_bytes = MAX(vm->max_bytes, vm->ceiling_bytes) +
                              (vm->class == VM_CLASS_LC ? LC_MAX_SLACK_BYTES : 0);

        bytes = MIN(bytes, MAX(size_less(most_bytes, used_bytes) / 2,
                               host->trickle ? frames_to_bytes(1) : 0));
        binding |= used_bytes >= most_bytes;
    }
    if (vm->resident_bytes < vm->min_bytes)
        bytes = MAX(bytes, frames_to_bytes(1) + (vm->min_bytes - vm->resident_bytes) / 2);

    uint64_t fence_bytes = limit_at_fence(host, fence, vm);

    return (Grant){MIN(bytes, fence_bytes), binding ? MIN(bytes, fence_bytes) : fence_bytes};
}

Brake grant_brake(const GrantHost *host, const ArbiterVm *vm, const ArbiterOrder *order)
{
    uint64_t size_bytes = vm->resident_bytes + vm->pool_bytes;
    uint64_t room_bytes =
        is_in_vain(host) ? UINT64_MAX : size_less(host->budget_bytes, host->used_bytes);

    if (vm->max_bytes > 0)
        room_bytes = MIN(room_bytes, size_less(MAX(vm->max_bytes, vm->ceiling_bytes), size_bytes));

    /* A VM that cannot reclaim from itself would come to a halt. */
    bool can_reclaim = vm->disk_usable && !vm->stalled && vm->resident_bytes > vm->min_bytes;
    bool is_near = room_bytes == 0 || (room_bytes < UINT64_MAX && order->demand > DEMAND_PLENTIFUL);

    return (Brake){vm->class == VM_CLASS_BE && can_reclaim && is_near, room_bytes, size_bytes};
}
