/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/kernel/swap.h"

#include <glib.h>
#include <string.h>

#include "util/process.h"

static bool allows_huge_pages(const char *path)
{
    char text[128];

    return read_small_file(path, text, sizeof text) && !strstr(text, "[never]") &&
           !strstr(text, "[deny]");
}

/* Once at its cap, it takes no page until it is back under nine tenths of that. */
bool host_zswap_is_full(void)
{
    char percent[16];

    return read_small_file(ZSWAP_CAP_PATH, percent, sizeof percent) &&
           meminfo_bytes("Zswap") >=
               meminfo_bytes("MemTotal") / 100 * g_ascii_strtoull(percent, NULL, 10) / 10 * 9;
}

void host_swap_read(HostSwap *swap)
{
    g_autofree char *areas = NULL;
    g_autofree char *enabled = NULL;
    char pages[16];

    g_file_get_contents("/proc/swaps", &areas, NULL, NULL);
    g_file_get_contents(ZSWAP_DIR "enabled", &enabled, NULL, NULL);
    *swap = (HostSwap){
        .total_bytes = meminfo_bytes("SwapTotal"),
        .free_bytes = meminfo_bytes("SwapFree"),
        .has_partition = areas && strstr(areas, " partition\t"),
        .has_zswap = enabled != NULL,
        .zswap_is_on = enabled && *enabled == 'Y',
    };
    swap->zswap_is_full = swap->zswap_is_on && host_zswap_is_full();
    swap->reads_ahead = !read_small_file(READAHEAD_PATH, pages, sizeof pages) || *pages != '0';
    swap->has_huge_pages = allows_huge_pages(HUGE_PAGES_DIR "enabled");
    swap->has_shared_huge_pages = allows_huge_pages(HUGE_PAGES_DIR "shmem_enabled");
    swap->khugepaged_reads_back = swap->has_huge_pages &&
                                  read_small_file(READ_BACK_PATH, pages, sizeof pages) &&
                                  *pages != '0';
}

uint64_t host_swap_count_write_backs(void)
{
    g_autofree char *text = NULL;

    return g_file_get_contents("/proc/vmstat", &text, NULL, NULL) ? number_after(text, "\nzswpwb ")
                                                                  : 0;
}

static uint64_t part(uint64_t bytes, double share)
{
    return (uint64_t)((double)bytes * share);
}

void host_swap_estimate(uint64_t swapped_bytes, SwapUsage *usage)
{
    uint64_t all_bytes = size_less(meminfo_bytes("SwapTotal"), meminfo_bytes("SwapFree"));
    double share = (double)swapped_bytes / (double)MAX(MAX(all_bytes, swapped_bytes), 1U);
    uint64_t unmapped_bytes =
        size_less(meminfo_bytes("Active(anon)") + meminfo_bytes("Inactive(anon)"),
                  meminfo_bytes("AnonPages") + meminfo_bytes("Shmem"));
    uint64_t cached_bytes = meminfo_bytes("SwapCached");

    *usage = (SwapUsage){
        .zswapped_bytes = part(meminfo_bytes("Zswapped"), share),
        .zswap_bytes = part(meminfo_bytes("Zswap"), share),
        .cached_bytes = part(MIN(unmapped_bytes, cached_bytes), share),
    };
}
