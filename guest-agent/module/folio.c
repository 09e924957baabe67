// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * A folio is hidden by setting its mlocked flag. Reclaim moves such a folio to the unevictable list
 * on first sight, without unmapping it, taking a swap slot or reading it, and never scans it again.
 *
 * No reference is kept. The owner frees the folio as usual, which clears the flag, and migration,
 * memory offlining and huge page splits go on working.
 *
 * The kernel treats the flag as a hint that may be wrong either way. If a process locks a hidden
 * folio and we then clear the flag, reclaim finds the locked mapping and sets it again.
 */
#include "guest.h"

#include <linux/memory_hotplug.h>
#include <linux/swap.h>
#include <linux/vmstat.h>

#if __has_include(<linux/folio_batch.h>)
#include <linux/folio_batch.h>
#else
#include <linux/pagevec.h>
#endif

struct folio *vmtier_folio_get(unsigned long pfn)
{
    struct page *page = pfn_to_online_page(pfn);
    struct folio *folio;

    if (!page)
        return NULL;
    folio = page_folio(page);
    if (!folio_test_swapbacked(folio) && !folio_test_mlocked(folio) &&
        !folio_test_unevictable(folio))
        return NULL;

    /* The count is 0 while the folio is being freed, split or migrated. */
    if (!folio_try_get(folio))
        return ERR_PTR(-EAGAIN);
    if (page_folio(page) != folio) {
        folio_put(folio);
        return ERR_PTR(-EAGAIN);
    }
    return folio;
}

bool vmtier_folio_needs_swap(struct folio *folio)
{
    /* Anonymous memory and shmem; not file pages, hugetlb or what MADV_FREE gave up. */
    return folio_test_swapbacked(folio);
}

bool vmtier_folio_hide(struct folio *folio)
{
    bool hidden;

    /*
     * Taking the LRU flag shuts out reclaim. A folio that it has already isolated is past the
     * check for our flag, and might reach the page allocator with the flag still set.
     */
    if (!folio_test_clear_lru(folio))
        return false;
    hidden = !folio_test_set_mlocked(folio);
    if (hidden)
        zone_stat_mod_folio(folio, NR_MLOCK, folio_nr_pages(folio));
    folio_set_lru(folio);
    return hidden;
}

static void make_evictable(struct folio *folio)
{
    struct folio_batch batch;

    folio_batch_init(&batch);
    folio_batch_add(&batch, folio);
    check_move_unevictable_folios(&batch);
}

bool vmtier_folio_release(struct folio *folio)
{
    bool was_hidden = folio_test_clear_mlocked(folio);
    bool on_lru;

    if (was_hidden)
        zone_stat_mod_folio(folio, NR_MLOCK, -folio_nr_pages(folio));
    if (folio_test_unevictable(folio))
        make_evictable(folio);

    /*
     * Whoever has the folio off its list may have seen the flag just before we cleared it, and be
     * about to file it as unevictable. The barrier pairs with the order of those steps in
     * lru_add(): unevictable first, then LRU.
     */
    on_lru = folio_test_lru(folio);
    smp_rmb();
    if (was_hidden)
        return on_lru && !folio_test_unevictable(folio);
    return on_lru || !folio_test_unevictable(folio);
}
