/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "policy/grants.h"

#include <glib.h>

/* How far an LC VM may outrun eviction past its max. */
#define LC_MAX_SLACK_BYTES (16 * MIB)
/* Growth between two looks where waiting is of no use. */
#define HOPELESS_BYTES (16 * MIB)
/* Over the budget, the VMs together get back this part of what is freed. */
#define SHARE_OF_FREED 4

static uint64_t share_of_room(const GrantHost *host)
{
    if (host->hopeless)
        return HOPELESS_BYTES;
    /* Half, so that the next look comes while there is still room to evict in. */
    if (host->room_bytes > 0)
        return (uint64_t)host->room_bytes / 2 / host->vm_count;
    return host->freed_bytes / SHARE_OF_FREED / host->vm_count;
}

Grant grant_for(const GrantHost *host, const ArbiterVm *vm, const ArbiterOrder *order)
{
    Grant grant = {share_of_room(host), vm->class == VM_CLASS_BE};
    uint64_t used_bytes = vm->resident_bytes + vm->pool_bytes;

    if (vm->max_bytes > 0 && !order->max_unmet) {
        uint64_t limit_bytes = vm->max_bytes + (vm->class == VM_CLASS_LC ? LC_MAX_SLACK_BYTES : 0);

        grant.bytes =
            MIN(grant.bytes, used_bytes < limit_bytes ? (limit_bytes - used_bytes) / 2 : 0);
        grant.binding |= used_bytes >= limit_bytes;
    }
    if (vm->resident_bytes < vm->min_bytes)
        grant.bytes =
            MAX(grant.bytes, frames_to_bytes(1) + (vm->min_bytes - vm->resident_bytes) / 2);
    if (host->trickle)
        grant.bytes = MAX(grant.bytes, frames_to_bytes(1));
    return grant;
}
