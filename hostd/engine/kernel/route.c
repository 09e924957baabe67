/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the VM's cgroup is set to. The settings also bind the kernel's own reclaim. */
#include "engine/kernel/internal.h"

static bool set(KernelEngine *kernel, CgroupSetting setting, uint64_t value)
{
    g_autoptr(GError) error = NULL;

    if (cgroup_set(kernel->cgroup, setting, value, &error))
        return true;
    LOCK_SCOPE(&kernel->lock);
    g_free(kernel->failure);
    kernel->failure = g_steal_pointer(&error->message);
    return false;
}

static bool is_cornered(KernelEngine *kernel)
{
    LOCK_SCOPE(&kernel->lock);

    return kernel->cornered;
}

bool kernel_set_route(KernelEngine *kernel, Route route)
{
    Cgroup *cgroup = kernel_cgroup(kernel);

    if (!cgroup)
        return true;

    uint64_t zswap_max = route == ROUTE_DISK ? 0 : cgroup_original(cgroup, CGROUP_ZSWAP_MAX);
    /* Kept off the disk even for one move, a VM whose pages do not compress can die at a limit. */
    bool bars_disk = route == ROUTE_POOL && !is_cornered(kernel);
    uint64_t writeback = bars_disk ? 0 : cgroup_original(cgroup, CGROUP_ZSWAP_WRITEBACK);

    return set(kernel, CGROUP_ZSWAP_MAX, zswap_max) &&
           set(kernel, CGROUP_ZSWAP_WRITEBACK, writeback != 0);
}

static uint64_t whole_frames(uint64_t bytes)
{
    return bytes - bytes % frame_size_bytes();
}

/*
 * memory.min counts only as far as every cgroup above grants it, and those are not ours to change.
 * But guest RAM can leave only through swap, so a cap on that holds min on any host.
 */
static bool hold_min(KernelEngine *kernel, uint64_t min_bytes)
{
    uint64_t least_bytes = cgroup_original(kernel->cgroup, CGROUP_MIN);
    uint64_t swap_bytes = cgroup_original(kernel->cgroup, CGROUP_SWAP_MAX);

    if (min_bytes > 0) {
        FrameCounts counts = frames_count(kernel->frames);
        uint64_t touched_bytes = frames_to_bytes(counts.resident + counts.evicted);

        least_bytes = MAX(least_bytes, whole_frames(min_bytes));
        swap_bytes = MIN(swap_bytes, whole_frames(size_less(touched_bytes, min_bytes)));
    }
    return set(kernel, CGROUP_MIN, least_bytes) && set(kernel, CGROUP_SWAP_MAX, swap_bytes);
}

void kernel_rest(KernelEngine *kernel)
{
    pthread_mutex_lock(&kernel->lock);

    VmClass vm_class = kernel->vm_class;
    uint64_t min_bytes = kernel->min_bytes;

    pthread_mutex_unlock(&kernel->lock);
    if (!kernel->host.zswap_is_on || vm_class == VM_CLASS_OFF)
        kernel->resting_route = ROUTE_POOL_OR_DISK;
    else
        kernel->resting_route = vm_class == VM_CLASS_LC ? ROUTE_POOL : ROUTE_DISK;
    if (kernel_cgroup(kernel) &&
        !(kernel_set_route(kernel, kernel->resting_route) && hold_min(kernel, min_bytes)))
        return;
    LOCK_SCOPE(&kernel->lock);
    g_clear_pointer(&kernel->failure, g_free);
}

void kernel_check_cgroup(KernelEngine *kernel)
{
    Cgroup *cgroup = kernel->cgroup;
    g_autoptr(GError) error = NULL;
    bool alone = cgroup && cgroup_holds_alone(cgroup_path(cgroup), kernel->engine.pid, &error);

    kernel->cgroup_is_back = alone && kernel->cgroup_is_lost;
    if (!cgroup || alone || kernel->cgroup_is_lost)
        return;
    cgroup_let_go(cgroup);
    LOCK_SCOPE(&kernel->lock);
    kernel->cgroup_problem = g_steal_pointer(&error->message);
    kernel->cgroup_is_lost = true;
}
