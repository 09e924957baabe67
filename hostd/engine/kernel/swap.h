/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The host's swap, zswap and huge pages, which vmtierd uses and never switches on. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "util/size.h"

#define SETUP_FIX "vmtier setup"

#define ZSWAP_DIR      "/sys/module/zswap/parameters/"
#define ZSWAP_CAP_PATH ZSWAP_DIR "max_pool_percent"
#define HUGE_PAGES_DIR "/sys/kernel/mm/transparent_hugepage/"
#define READAHEAD_PATH "/proc/sys/vm/page-cluster"
#define READ_BACK_PATH HUGE_PAGES_DIR "khugepaged/max_ptes_swap"

typedef struct {
    uint64_t total_bytes; /* of all swap areas */
    uint64_t free_bytes;
    bool has_partition; /* only that can take a huge page whole */
    bool has_zswap;     /* the kernel was built with it */
    bool zswap_is_on;
    bool zswap_is_full; /* at its own cap, whatever the pool limit says */
    bool reads_ahead;
    bool has_huge_pages; /* for private memory that asks for them, as QEMU's does */
    bool has_shared_huge_pages;
    bool khugepaged_reads_back; /* evicted pages, to make a huge page of their region */
} HostSwap;

/* What swap holds, and what that costs in RAM: for one cgroup, or for the whole host. */
typedef struct {
    uint64_t zswapped_bytes; /* of pages in zswap */
    uint64_t zswap_bytes;    /* the RAM that those take */
    uint64_t zero_bytes;     /* of pages of zeros, which take neither RAM nor disk; an estimate */
    uint64_t cached_bytes;   /* of pages that are unmapped and still in the swap cache */
    uint64_t unmapped_shared_bytes;
    uint64_t writing_bytes; /* on their way to a disk */
    uint64_t file_bytes;    /* of file cache */
    uint64_t huge_bytes;    /* of transparent huge pages */
    uint64_t pushed_bytes;  /* that zswap has ever written to disk */
    uint64_t loaded_bytes;  /* that have ever come back from it */
} SwapUsage;

void host_swap_read(HostSwap *swap);
bool host_zswap_is_full(void);
/* The pages that zswap has ever written to disk, for the whole host. Unlike a cgroup's, it is
 * exact. */
uint64_t host_swap_count_write_backs(void);
/* The part of the host's usage that falls to so many swapped bytes, if all pages were alike. */
void host_swap_estimate(uint64_t swapped_bytes, SwapUsage *usage);
