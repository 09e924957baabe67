/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Frees the pages that have been written to disk. They stay in the swap cache until reclaim meets
 * them, and memory.reclaim, which goes by node, zone and generation, often meets pages that are in
 * use first. Those are then written in their turn. So where it is known which frames were written,
 * each is mapped and paged out once more: a clean page is freed at once, with no I/O.
 */
#include "engine/kernel/internal.h"

#include <string.h>
#include <sys/mman.h>

/* What a disk of 3 GB/s writes in 10 ms. Any more are left to memory.reclaim. */
#define MOST_WRITES 8192U
#define SWEEP_BYTES (2 * MIB)
/* Reclaim takes 64 pages at a time, whatever it is asked for. */
#define LEAST_RECLAIM_BYTES (256 * KIB)

void kernel_assume_unless_shown(KernelEngine *kernel, const SwapUsage *before, uint64_t zswap_bytes,
                                uint64_t cached_bytes)
{
    if (memcmp(before, &kernel->usage, sizeof *before) != 0)
        return;
    stat_lag_assume(&kernel->lag, zswap_bytes, cached_bytes, clock_now_ns());
    kernel_measure(kernel);
}

/* Returns the swap cache that it has freed. The route is for pages that it takes in error. */
static uint64_t reclaim_swap_cache(KernelEngine *kernel, uint64_t size_bytes, Route route)
{
    uint64_t mapped_bytes = kernel_measure(kernel);
    SwapUsage before = kernel->usage;

    size_bytes = MIN(size_bytes, size_less(before.cached_bytes, before.writing_bytes));
    if (size_bytes == 0)
        return 0;
    /* Barred from the disk and turned down by zswap, reclaim would go on to unmap the whole VM. */
    kernel_set_route(kernel, route == ROUTE_POOL ? ROUTE_POOL_OR_DISK : route);

    bool done = cgroup_reclaim(kernel->cgroup, size_bytes) == 0;

    if (kernel_measure(kernel) < mapped_bytes)
        kernel->pass.outdated = kernel->pass.overtaken = true;
    /* Asked again for the same swap cache, the kernel would take pages that are in use. */
    if (done)
        kernel_assume_unless_shown(kernel, &before, 0, size_bytes);

    uint64_t file_bytes = size_less(before.file_bytes, kernel->usage.file_bytes);

    kernel->unswept_bytes = size_less(kernel->unswept_bytes, size_less(size_bytes, file_bytes));
    return size_less(before.cached_bytes, kernel->usage.cached_bytes);
}

uint64_t kernel_count_pushed_out(const KernelEngine *kernel)
{
    return kernel->usage.zswapped_bytes >= NOISE_BYTES && kernel_can_move_pool(kernel)
               ? host_swap_count_write_backs()
               : 0;
}

void kernel_note_writes(KernelEngine *kernel, const FrameIndex *frames, const uint64_t *pages,
                        size_t count, uint64_t pushed_out)
{
    bool is_known = !frames_has_shared_ram(kernel->frames);

    kernel_note_pushed_out(kernel, count, pushed_out);
    kernel->counted_pushed_bytes += frames_to_bytes(MIN(pushed_out, count));
    if (is_known)
        kernel->unswept_bytes += frames_to_bytes(MIN(pushed_out, count));
    for (size_t i = 0; i < count; i++) {
        Write write = {frames[i], pages[i]};

        if (frames_is_resident(kernel->frames, write.frame))
            continue;
        if (is_known && write.page != 0 && kernel->writes->len < MOST_WRITES)
            g_array_append_val(kernel->writes, write);
        else
            kernel->unswept_bytes += frame_size_bytes();
    }
}

/* Takes up to a batch of the oldest writes, as far as they have ended, and lists those to free. */
static size_t take_written(KernelEngine *kernel, FrameIndex *frames, uint64_t *first_page)
{
    unsigned taken = 0;
    size_t count = 0;

    for (; taken < kernel->writes->len && count < ENGINE_BATCH_FRAMES; taken++) {
        Write write = g_array_index(kernel->writes, Write, taken);
        SwapState state = frames_swap_state(kernel->frames, write.page);

        if (state == SWAP_STATE_WRITING)
            break;
        if (state != SWAP_STATE_WRITTEN || frames_is_resident(kernel->frames, write.frame))
            continue;
        if (count == 0)
            *first_page = write.page;
        frames[count++] = write.frame;
    }
    g_array_remove_range(kernel->writes, 0, taken);
    return count;
}

uint64_t kernel_free_written(KernelEngine *kernel)
{
    FrameIndex frames[ENGINE_BATCH_FRAMES];
    uint64_t first_page = 0;
    size_t count = take_written(kernel, frames, &first_page);

    if (count == 0 || !kernel_set_route(kernel, ROUTE_DISK))
        return 0;
    kernel_measure(kernel);

    SwapUsage before = kernel->usage;

    /* Once swap is half full, a page that is mapped loses its slot, and has to be written again. */
    kernel_map(kernel, frames, 1);

    bool stays_clean = frames_swap_state(kernel->frames, first_page) == SWAP_STATE_MAPPED;
    uint64_t freed_bytes = stays_clean ? frames_to_bytes(count) : 0;

    if (stays_clean)
        kernel_map(kernel, frames + 1, count - 1);
    kernel_advise(kernel, frames, stays_clean ? count : 1, MADV_PAGEOUT);
    kernel_scan_regions(kernel, frames, count, (ScanMode){.to_disk = true, .as_sent = true});
    kernel->unswept_bytes += frames_to_bytes(count) - freed_bytes;
    kernel_measure(kernel);
    kernel_assume_unless_shown(kernel, &before, 0, MIN(freed_bytes, before.cached_bytes));
    return freed_bytes;
}

uint64_t kernel_drop_swap_cache(KernelEngine *kernel, uint64_t size_bytes, Route route)
{
    uint64_t freed_bytes = kernel_free_written(kernel);

    return freed_bytes > 0 || kernel->writes->len > 0
               ? freed_bytes
               : reclaim_swap_cache(kernel, size_bytes, route);
}

/* zswap also writes pages for the kernel's own reclaim, and leaves those in the swap cache too. */
static void count_other_writes(KernelEngine *kernel)
{
    uint64_t bytes = size_less(kernel->usage.pushed_bytes, kernel->counted_pushed_bytes);

    kernel->counted_pushed_bytes += bytes;
    kernel->unswept_bytes += MIN(bytes, kernel->usage.cached_bytes);
}

bool kernel_sweep(KernelEngine *kernel)
{
    count_other_writes(kernel);
    if (!kernel_cgroup(kernel))
        g_array_set_size(kernel->writes, 0);
    if (kernel->usage.cached_bytes == 0 || !kernel_cgroup(kernel))
        kernel->unswept_bytes = 0;
    if (kernel->unswept_bytes == 0 && kernel->writes->len == 0)
        return false;

    /*
     * Reclaim is asked for no more than we have written. What it takes in error goes where the
     * VM's class says, so an LC page causes no new write while zswap has room.
     */
    uint64_t freed_bytes = kernel_drop_swap_cache(kernel, MIN(kernel->unswept_bytes, SWEEP_BYTES),
                                                  kernel->resting_route);

    kernel_rest(kernel);
    return freed_bytes > 0;
}

/* Until then the last victims have freed nothing, and a steady run of writes would put that off. */
void kernel_sweep_ahead(KernelEngine *kernel)
{
    if (!kernel_cgroup(kernel) ||
        (kernel->writes->len == 0 && kernel->unswept_bytes < LEAST_RECLAIM_BYTES))
        return;
    kernel_free_written(kernel);
    if (kernel->unswept_bytes >= LEAST_RECLAIM_BYTES)
        reclaim_swap_cache(kernel, MIN(kernel->unswept_bytes, SWEEP_BYTES), kernel->resting_route);
    kernel_rest(kernel);
}
