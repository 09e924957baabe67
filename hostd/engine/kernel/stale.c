/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finds the idle pages in the pool. Guests allocate in runs, so most lie among others that are idle
 * too, and their run soon shows as still. The elders find those that lie among pages in use.
 */
#include "engine/kernel/internal.h"

/* An hour by default. Frames that wait for 4 minutes would have come back 15 times in that. */
#define STILL_FRAME_AGES 12U
/* With a full pool, something goes to disk anyway. Those frames would have come back 4 times. */
#define FULL_FRAME_AGES 3U
/* Some runs are always still by chance, or for a while. */
#define LEAST_STALE_SHARE (1.0 / 32)
/* A search takes about 1 ms for 64 GiB. */
#define SEARCH_NS (2 * NS_PER_SECOND)

/* Zeros that went unnoticed are not in zswap, nor is what it has written. Both would look idle. */
static uint64_t count_absent(const KernelEngine *kernel, const FrameCounts *counts)
{
    return size_less(counts->pooled, kernel->usage.zswapped_bytes / frame_size_bytes());
}

bool kernel_knows_oldest(const KernelEngine *kernel)
{
    FrameCounts counts = frames_count(kernel->frames);

    return count_absent(kernel, &counts) < counts.pooled / 4;
}

/*
 * Each page that is sent past zswap costs the cgroup's oldest entry its second chance. Once all
 * have lost it, zswap writes those and keeps our pages. They may be in use, unless they have had
 * time to come back since.
 */
void kernel_note_pushed_out(KernelEngine *kernel, size_t sent, uint64_t pushed_out)
{
    uint64_t now_ns = clock_now_ns(), age_ns = kernel->options.pool_idle_after_ns;
    bool has_rested =
        kernel->rests_until_ns > 0 && now_ns < kernel->rests_until_ns + age_ns / FULL_AGE_DIVISOR;

    if (pushed_out <= sent / 4 || has_rested)
        return;
    kernel->rests_until_ns = now_ns + age_ns;
    LOCK_SCOPE(&kernel->lock);
    kernel->pool_rests = true;
}

uint64_t kernel_stale_pool_bytes(const KernelEngine *kernel, const FrameCounts *counts)
{
    uint64_t absent = count_absent(kernel, counts);
    uint64_t frames = MAX(counts->still, kernel->elders_are_stale ? counts->elders : 0);
    /* zswap writes the oldest, and those would be read from disk in vain. */
    uint64_t bytes = frames >= 2 * absent ? frames_to_bytes(frames - absent) : 0;
    double share = (double)bytes / (double)MAX(kernel->usage.zswapped_bytes, 1U);

    return kernel->pool_rests || share < LEAST_STALE_SHARE
               ? 0
               : (uint64_t)((double)kernel->usage.zswap_bytes * share);
}

static void find_still(KernelEngine *kernel, uint64_t now_ns)
{
    uint32_t seconds = (uint32_t)(kernel->options.pool_idle_after_ns / NS_PER_SECOND);

    if (now_ns < kernel->searched_ns + SEARCH_NS)
        return;
    kernel->searched_ns = now_ns;
    frames_find_still(kernel->frames,
                      now_ns < kernel->crowded_until_ns
                          ? (Lull){seconds / FULL_AGE_DIVISOR + 1, FULL_FRAME_AGES * seconds}
                          : (Lull){seconds + 1, STILL_FRAME_AGES * seconds},
                      now_ns);
}

void kernel_follow_pool(KernelEngine *kernel, uint64_t now_ns)
{
    FrameCounts counts = frames_count(kernel->frames);
    uint64_t absent = count_absent(kernel, &counts);
    Cohort old = {size_less(counts.elders, absent), counts.swap_ins_elders};
    Cohort young = {counts.pooled - absent - old.frames, counts.swap_ins_pooled - old.swap_ins};
    bool can_move = kernel_can_move_pool(kernel);

    pthread_mutex_lock(&kernel->lock);

    bool is_full = kernel_pool_is_full(kernel);

    /* The first write-back ends either, and leaves most of the idle pages where they are. */
    if (is_full || kernel->was_crowded)
        kernel->crowded_until_ns = now_ns + kernel->options.pool_idle_after_ns;
    kernel->was_crowded = false;
    pthread_mutex_unlock(&kernel->lock);
    if (can_move && counts.pooled > 0)
        find_still(kernel, now_ns);
    if (can_move && elders_follow(&kernel->elders, old, young, now_ns))
        frames_choose_elders(kernel->frames);
    LOCK_SCOPE(&kernel->lock);
    kernel->pool_rests = now_ns < kernel->rests_until_ns;
    kernel->elders_are_stale =
        can_move && elders_are_stale(&kernel->elders, is_full, now_ns < kernel->crowded_until_ns);
}
