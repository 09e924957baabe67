/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Where victims go, and the cgroup's settings for that. They also bind the kernel's own reclaim. */
#include "engine/kernel/internal.h"

/*
 * While memory is short, the pool counts as full from here on, which is clear of where write-back
 * starts. Victims then take the place of older pages, or pass the pool by.
 */
#define OVERFLOW_FILL 0.92
/* What a VM may add under the brake. The cgroup charges 64 pages ahead for each of 16 vCPUs. */
#define BRAKE_SLACK_BYTES (8 * MIB)
/* Two batches. The cap is set anew after each. */
#define LEAST_SWAP_ROOM_BYTES (4 * MIB)

bool kernel_pool_is_full(const KernelEngine *kernel)
{
    return kernel->pool_fill > OVERFLOW_FILL || kernel->host.zswap_is_full;
}

void kernel_brake(Engine *engine, Brake brake)
{
    KernelEngine *kernel = kernel_of(engine);
    Cgroup *cgroup = kernel_cgroup(kernel);

    if (!cgroup)
        return;
    if (!brake.is_on) {
        cgroup_lift_brake(cgroup);
        return;
    }

    /* What the VM reclaims from itself leaves its resident size before it joins its pool. */
    uint64_t size_bytes = brake.room_bytes > 0 ? kernel_read_size(kernel) : 0;
    uint64_t room_bytes = size_less(brake.room_bytes, size_less(size_bytes, brake.size_bytes));

    cgroup_brake(cgroup, room_bytes + BRAKE_SLACK_BYTES, room_bytes > 0);
}

bool kernel_pool_wants_room(KernelEngine *kernel, EvictTarget target)
{
    LOCK_SCOPE(&kernel->lock);

    return (target == EVICT_TO_POOL || target == EVICT_TO_POOL_OR_DISK) && kernel->is_short &&
           kernel_pool_is_full(kernel) && kernel->pool_fill <= 1 && !kernel->cornered &&
           kernel->host.zswap_is_on && kernel_can_move_pool(kernel);
}

bool kernel_choose_route(KernelEngine *kernel, EvictTarget target, Route *route)
{
    LOCK_SCOPE(&kernel->lock);

    /* zswap keeps a page of zeros in no room, and from Linux 6.12 on so does any swap. */
    if (target == EVICT_ZEROS) {
        *route = kernel->host.zswap_is_on ? ROUTE_POOL : ROUTE_DISK;
        return true;
    }

    bool has_pool =
        kernel->host.zswap_is_on && (kernel->pool_fill <= 1 || target == EVICT_TO_POOL_ALWAYS);

    if (kernel->is_short && kernel_pool_is_full(kernel) && kernel_cgroup(kernel) &&
        target != EVICT_TO_POOL_ALWAYS) {
        *route = ROUTE_DISK;
        return true;
    }
    if (target == EVICT_TO_POOL || target == EVICT_TO_POOL_ALWAYS) {
        *route = ROUTE_POOL;
        return has_pool;
    }
    *route = has_pool && target == EVICT_TO_POOL_OR_DISK ? ROUTE_POOL_OR_DISK : ROUTE_DISK;
    return true;
}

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

    /* A written page is freed by mapping it, at which it must keep its slot. */
    if (route == ROUTE_DISK && kernel->frees_slots &&
        !set(kernel, CGROUP_SWAP_MAX, kernel->swap_cap_bytes))
        return false;
    return set(kernel, CGROUP_ZSWAP_MAX, zswap_max) &&
           set(kernel, CGROUP_ZSWAP_WRITEBACK, writeback != 0);
}

static uint64_t whole_frames(uint64_t bytes)
{
    return bytes - bytes % frame_size_bytes();
}

/*
 * A page that is read from disk keeps its slot, and until the guest writes to it each eviction just
 * drops it: it never reaches the pool again. But the kernel frees the slot if the cgroup has over
 * half of the swap that it may have.
 */
static uint64_t cap_that_frees_slots(KernelEngine *kernel)
{
    bool has_returns =
        kernel->resting_route == ROUTE_POOL && kernel_disk_bytes(kernel) >= NOISE_BYTES;

    pthread_mutex_lock(&kernel->lock);
    kernel->frees_slots = has_returns && !kernel->cornered && !kernel_pool_is_full(kernel);
    pthread_mutex_unlock(&kernel->lock);
    if (!kernel->frees_slots)
        return CGROUP_MAX;

    uint64_t used_bytes = cgroup_swap_bytes(kernel->cgroup);

    return whole_frames(used_bytes + MAX(used_bytes / 4, LEAST_SWAP_ROOM_BYTES));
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
    kernel->swap_cap_bytes = swap_bytes;

    uint64_t cap_bytes = cap_that_frees_slots(kernel);

    return set(kernel, CGROUP_MIN, least_bytes) &&
           set(kernel, CGROUP_SWAP_MAX, MIN(swap_bytes, cap_bytes));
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
    Cgroup *cgroup = kernel_cgroup(kernel);
    g_autoptr(GError) error = NULL;

    if (!cgroup) {
        g_autoptr(Cgroup) usable = cgroup_open_process(kernel->engine.pid, kernel->vm_dir, NULL);

        kernel->cgroup_is_back = usable != NULL;
        return;
    }
    if (cgroup_holds_alone(cgroup_path(cgroup), kernel->engine.pid, &error))
        return;
    cgroup_let_go(cgroup);
    LOCK_SCOPE(&kernel->lock);
    kernel->cgroup_problem = g_steal_pointer(&error->message);
    kernel->cgroup_is_lost = true;
}
