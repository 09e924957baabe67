/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Evicts, writes back and restores. The kernel may decline any page, so results are measured. */
#include "engine/kernel/internal.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>

#include "util/bitmap.h"

#define REGION_WORDS (FRAME_ALIGNMENT / WORD_BITS)

#define RECLAIM_NS (200 * NS_PER_MS)
/* A memory.stat that was brought up to date in the middle of a move hides what that one freed. */
#define FRUITLESS_WRITE_BACKS 4U

static FrameIndex region_of(FrameIndex frame)
{
    return frame - frame % FRAME_ALIGNMENT;
}

int kernel_scan_regions(KernelEngine *kernel, const FrameIndex *frames, size_t count, ScanMode mode)
{
    int status = 0;

    for (size_t i = 0; i < count && status == 0; i++)
        if (i == 0 || region_of(frames[i]) != region_of(frames[i - 1]))
            status = kernel_scan(kernel, region_of(frames[i]), mode);
    return status;
}

/* kept may be frames. */
static size_t keep_resident(KernelEngine *kernel, const FrameIndex *frames, size_t count,
                            FrameIndex *kept)
{
    size_t kept_count = 0;

    for (size_t i = 0; i < count; i++)
        if (frames_is_resident(kernel->frames, frames[i]))
            kept[kept_count++] = frames[i];
    return kept_count;
}

static void end_move(KernelEngine *kernel)
{
    kernel->pass.outdated = true;
    kernel_rest(kernel);
    kernel_measure(kernel);
}

/* Returns how many went, or -errno. */
static int page_out(KernelEngine *kernel, const FrameIndex *frames, size_t count, Route route,
                    bool are_zeros)
{
    FrameIndex going[ENGINE_BATCH_FRAMES], staying[ENGINE_BATCH_FRAMES];
    uint64_t pages[ENGINE_BATCH_FRAMES];
    size_t offered = keep_resident(kernel, frames, count, going);
    size_t left = offered;
    bool is_written = route == ROUTE_DISK && kernel_cgroup(kernel);

    memcpy(staying, going, offered * sizeof *going);
    if (is_written) {
        kernel_free_written(kernel);
        frames_find_pages(kernel->frames, going, offered, pages);
    }

    uint64_t pushed_out = is_written ? kernel_count_pushed_out(kernel) : 0;
    ScanMode mode = {.to_disk = route == ROUTE_DISK, .zeros = are_zeros, .as_sent = true};
    int status = kernel_set_route(kernel, route) ? 0 : -EPERM;

    /* Linux 6.1 spares a page that has been referenced, and clears the reference. */
    for (int attempt = 0; attempt < 2 && left > 0 && status == 0; attempt++) {
        status = kernel_advise(kernel, staying, left, MADV_PAGEOUT);
        if (status == 0)
            status = kernel_scan_regions(kernel, staying, left, mode);
        left = keep_resident(kernel, staying, left, staying);
    }
    if (is_written)
        kernel_note_writes(kernel, going, pages, offered,
                           kernel_count_pushed_out(kernel) - pushed_out);
    end_move(kernel);
    return left < offered ? (int)(offered - left) : status;
}

int kernel_reclaim(Engine *engine, size_t count, EvictTarget target)
{
    KernelEngine *kernel = kernel_of(engine);
    Route route;

    LOCK_SCOPE(&kernel->work);
    if (!kernel_cgroup(kernel) || !kernel_choose_route(kernel, target, &route))
        return 0;
    if (route != ROUTE_DISK)
        count = kernel_keep_huge_pages_off_disk(kernel, count);

    uint64_t before_bytes = kernel_measure(kernel);
    uint64_t deadline_ns = clock_now_ns() + RECLAIM_NS;
    uint64_t went = 0;
    int status = kernel_set_route(kernel, route) ? 0 : -EPERM;

    /* It may take file cache and swap cache first. */
    while (status == 0 && went == 0) {
        status = cgroup_reclaim(kernel->cgroup, frames_to_bytes(count));
        went = size_less(before_bytes, kernel_measure(kernel)) / frame_size_bytes();
        if (clock_now_ns() >= deadline_ns)
            break;
    }
    kernel_count_evictions(kernel, went, route == ROUTE_DISK);
    kernel->unseen_departures += went;
    kernel->pass.overtaken = true;
    if (route == ROUTE_DISK)
        kernel->unswept_bytes += frames_to_bytes(went);
    end_move(kernel);
    return went > 0 || status == -EAGAIN ? (int)went : status;
}

/* Appends a region's evicted frames, or its oldest in the pool, until there are `most`. */
static size_t list_evicted(KernelEngine *kernel, FrameIndex region, bool all, FrameIndex *frames,
                           size_t count, size_t most)
{
    uint64_t bits[REGION_WORDS];

    if (all)
        frames_read_bits(kernel->frames, ENGINE_BITS_EVICTED, (FrameRange){region, FRAME_ALIGNMENT},
                         bits);
    else
        frames_read_oldest(kernel->frames, region, bits);
    for (unsigned w = 0; w < REGION_WORDS; w++)
        while (bits[w] && count < most)
            frames[count++] = region + w * WORD_BITS + word_pop_bit(&bits[w]);
    return count;
}

/* A page takes its full size until its write has ended. This much is a tenth of the headroom. */
static size_t most_in_flight(const KernelEngine *kernel)
{
    return MAX(kernel->layout->frame_count / 1024, ENGINE_BATCH_FRAMES / 4);
}

/*
 * Nothing tells zswap to write one cgroup's pages back. So some are read in and evicted again with
 * zswap closed. Each then goes to disk, or takes the place of the oldest entry, which does.
 */
static int move_pool_to_disk(KernelEngine *kernel)
{
    FrameCount frame_count = kernel->layout->frame_count;
    FrameIndex frames[ENGINE_BATCH_FRAMES];
    size_t count = 0, most = MIN(most_in_flight(kernel), ENGINE_BATCH_FRAMES);

    for (FrameCount seen = 0; seen < frame_count && count < most / 2; seen += FRAME_ALIGNMENT) {
        FrameIndex region = kernel->write_back_cursor;
        size_t listed = list_evicted(kernel, region, false, frames, count, most);

        /* What the guest has taken back since the last pass is to stay. */
        if (listed > count && kernel_scan(kernel, region, (ScanMode){.thorough = true}) == 0)
            count = list_evicted(kernel, region, false, frames, count, most);
        kernel->write_back_cursor = (region + FRAME_ALIGNMENT) % frame_count;
        if (count > 0 && kernel->write_back_cursor == 0)
            break;
    }
    if (count == 0)
        return 0;
    kernel_touch(kernel, frames, count);
    kernel_scan_regions(kernel, frames, count, (ScanMode){.unasked = true});
    return page_out(kernel, frames, count, ROUTE_DISK, false);
}

/*
 * Sends the oldest frames to disk in the place of so many victims, which may compress half as well.
 * If the victims went there instead, zswap would soon write its oldest itself; see stale.c.
 */
static bool make_room(KernelEngine *kernel, size_t count)
{
    size_t moved = 0;

    while (moved < 2 * count && kernel_knows_oldest(kernel)) {
        int went = move_pool_to_disk(kernel);

        if (went <= 0)
            break;
        moved += (size_t)went;
        if (moved >= count && !host_zswap_is_full())
            break;
    }
    return moved >= count;
}

/* A cut can fill the rest between two checks of the host, and then victims would stay in RAM. */
static void follow_zswap_cap(KernelEngine *kernel)
{
    bool is_full =
        kernel->resting_route == ROUTE_POOL ? host_zswap_is_full() : kernel->host.zswap_is_full;

    LOCK_SCOPE(&kernel->lock);
    kernel->host.zswap_is_full = is_full;
    if (kernel_pool_is_full(kernel) && kernel->host.zswap_is_on)
        kernel->overflows_until_ns = clock_now_ns() + OVERFLOW_NS;
}

static int send_victims(KernelEngine *kernel, const FrameIndex *frames, size_t count,
                        EvictTarget target)
{
    Route route;

    if (kernel_pool_wants_room(kernel, target) && make_room(kernel, count))
        return page_out(kernel, frames, count,
                        target == EVICT_TO_POOL ? ROUTE_POOL : ROUTE_POOL_OR_DISK, false);
    return kernel_choose_route(kernel, target, &route)
               ? page_out(kernel, frames, count, route, target == EVICT_ZEROS)
               : 0;
}

int kernel_evict(Engine *engine, const FrameIndex *frames, size_t count, EvictTarget target)
{
    KernelEngine *kernel = kernel_of(engine);
    FrameIndex zeros[ENGINE_BATCH_FRAMES];

    if (target == EVICT_ZEROS) {
        size_t found = 0;

        for (size_t i = 0; i < count; i++)
            if (kernel_is_zero(engine, frames[i]))
                zeros[found++] = frames[i];
        frames = zeros;
        count = found;
    }

    LOCK_SCOPE(&kernel->work);
    if (target == EVICT_ZEROS)
        return send_victims(kernel, frames, count, target);
    kernel_sweep_ahead(kernel);
    follow_zswap_cap(kernel);

    int went = send_victims(kernel, frames, count, target);

    kernel_look_for_returns(kernel);
    return went;
}

/*
 * Swap cache that we have not written is what zswap has turned down. Reclaim sends pages in use to
 * disk before it gets to that, so it comes after the idle pages, which it is among.
 */
static int64_t free_cache_first(KernelEngine *kernel, uint64_t size_bytes)
{
    EngineStats stats;

    kernel_stats(&kernel->engine, &stats);

    bool only_ours = stats.stale_pool_bytes > 0 || kernel->unswept_bytes > 0;
    Route route = only_ours ? kernel->resting_route : ROUTE_DISK;

    if (!kernel_set_route(kernel, route))
        return -ENOTSUP;
    return (int64_t)kernel_drop_swap_cache(
        kernel, only_ours ? MIN(size_bytes, kernel->unswept_bytes) : size_bytes, route);
}

int64_t kernel_write_back(Engine *engine, uint64_t pool_bytes)
{
    KernelEngine *kernel = kernel_of(engine);

    LOCK_SCOPE(&kernel->work);

    int64_t status =
        kernel_cgroup(kernel) ? free_cache_first(kernel, MAX(pool_bytes, NOISE_BYTES)) : -ENOTSUP;

    if (status < 0)
        return status;

    uint64_t freed_bytes = (uint64_t)status;
    SwapUsage before = kernel->usage;

    if (freed_bytes == 0 && before.zswap_bytes > 0 && kernel_can_move_pool(kernel) &&
        kernel->writes->len < most_in_flight(kernel)) {
        int went = move_pool_to_disk(kernel);
        double share = (double)frames_to_bytes((uint64_t)MAX(went, 0)) /
                       (double)MAX(before.zswapped_bytes, 1U);

        kernel_assume_unless_shown(kernel, &before,
                                   (uint64_t)((double)before.zswap_bytes * MIN(share, 1)), 0);
        freed_bytes = size_less(before.zswap_bytes, kernel->usage.zswap_bytes);
    }
    kernel_rest(kernel);
    if (freed_bytes > 0)
        kernel->fruitless_write_backs = 0;
    if (freed_bytes > 0 || (before.cached_bytes > 0 && before.writing_bytes > 0) ||
        kernel->writes->len > 0 || ++kernel->fruitless_write_backs < FRUITLESS_WRITE_BACKS)
        return (int64_t)freed_bytes;

    pthread_mutex_lock(&kernel->lock);
    kernel->stuck_until_ns = clock_now_ns() + STUCK_NS;
    pthread_mutex_unlock(&kernel->lock);
    return 0;
}

int kernel_restore_region(KernelEngine *kernel, FrameIndex region)
{
    FrameIndex frames[ENGINE_BATCH_FRAMES];
    int status = kernel_scan(kernel, region, (ScanMode){.thorough = true});
    size_t count =
        status == 0 ? list_evicted(kernel, region, true, frames, 0, ENGINE_BATCH_FRAMES) : 0;

    if (count > 0) {
        status = kernel_touch(kernel, frames, count);
        kernel_scan(kernel, region, (ScanMode){.unasked = true});
    }
    return status;
}

int kernel_restore(Engine *engine, FrameRange range)
{
    KernelEngine *kernel = kernel_of(engine);
    int failure = 0;

    /* Or the kernel would evict one page for each that is read. */
    kernel_brake(engine, (Brake){0});
    LOCK_SCOPE(&kernel->work);
    for (FrameIndex region = region_of(range.first); region < range.first + range.count;
         region += FRAME_ALIGNMENT) {
        int status = kernel_restore_region(kernel, region);

        if (failure == 0)
            failure = status;
    }
    kernel_measure(kernel);
    return failure;
}
