/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Splits and joins the VM's transparent huge pages. Neither can change a byte. */
#include "engine/kernel/internal.h"

#include <sys/mman.h>

#include "engine/pages.h"

static void join(KernelEngine *kernel, FrameIndex first)
{
    uint64_t address = frames_address(kernel->frames, first);
    uint64_t size_bytes = frames_to_bytes(FRAME_ALIGNMENT);

    /* The advice overrides the host's settings, so they are heeded here. */
    if (!(frames_has_shared_ram(kernel->frames) ? kernel->host.has_shared_huge_pages
                                                : kernel->host.has_huge_pages) ||
        frames_address(kernel->frames, first + FRAME_ALIGNMENT - 1) == 0 ||
        address % size_bytes != 0)
        return;
    if (kernel_restore_region(kernel, first) == 0)
        pages_advise(kernel->pidfd, address, size_bytes, MADV_COLLAPSE);
}

void kernel_resize_pages(Engine *engine, FrameIndex first, bool huge)
{
    KernelEngine *kernel = kernel_of(engine);

    LOCK_SCOPE(&kernel->work);
    /* Advice for a part splits the whole. */
    if (huge)
        join(kernel, first);
    else
        kernel_advise(kernel, &first, 1, MADV_COLD);
    kernel_scan(kernel, first, (ScanMode){.unasked = huge});
    kernel->pass.outdated = true;
    kernel_measure(kernel);
}

void kernel_rescan(Engine *engine, FrameIndex first)
{
    KernelEngine *kernel = kernel_of(engine);

    LOCK_SCOPE(&kernel->work);
    kernel_scan(kernel, first, (ScanMode){.thorough = true});
}

/*
 * The kernel writes a huge page of its own choice to a partition whole, and never to zswap. But if
 * the cgroup may not have 512 more slots of swap, it splits that one page and goes on. At a limit,
 * the VM's own reclaim needs those slots. kernel_rest() lifts the cap.
 */
size_t kernel_keep_huge_pages_off_disk(KernelEngine *kernel, size_t count)
{
    pthread_mutex_lock(&kernel->lock);

    bool cornered = kernel->cornered;

    pthread_mutex_unlock(&kernel->lock);
    if (!kernel->host.has_partition || cornered)
        return count;
    cgroup_cap_swap(kernel->cgroup, frames_to_bytes(FRAME_ALIGNMENT - 1));
    return MIN(count, FRAME_ALIGNMENT / 2);
}
