// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * Hidden pages are memory that the guest cannot reclaim. Three things give it back:
 *
 *   the reserve   a share of RAM always stays free or reclaimable
 *   the probe     a guest that keeps reading back what it reclaimed gets pages back, faster and
 *                 faster for as long as the host does not answer by evicting others
 *   the OOM hook  everything is released before the kernel would kill
 */
#include "guest.h"

#include <linux/jiffies.h>
#include <linux/moduleparam.h>
#include <linux/oom.h>
#include <linux/sizes.h>
#include <linux/vmstat.h>
#include <linux/workqueue.h>

#define TICK            (HZ / 4)
#define TICKS_PER_PROBE 4
/*
 * If the host is short of memory too, each page that the probe releases is paged twice. So after a
 * probe has failed, the next waits for this many refaults per page, but for no more than 4 GiB.
 */
#define REFAULTS_PER_PAGE 256
#define MAX_WAIT_REFAULTS (SZ_4G / PAGE_SIZE)
/* Tasks whose reclaim failed before the release still arrive at the OOM killer after it. */
#define OOM_GRACE (2 * HZ)
#define OOM_PAUSE (10 * HZ)

static unsigned int reserve_percent = 15;
module_param(reserve_percent, uint, 0644);
MODULE_PARM_DESC(reserve_percent, "Share of RAM that stays free or reclaimable (default 15)");

static struct {
    unsigned long ticks;
    unsigned long refaults; /* the kernel's count at the last probe */
    unsigned long evicted;  /* pages announced since */
    unsigned long step;     /* pages that the last probe was to release */
    unsigned long spent;    /* all steps since the host last answered */
    unsigned long wait;     /* refaults until the next step */
    long owed;              /* negative after a large folio overshot */
} probe;

static u64 oom_grace_end, oom_pause_end;
static struct workqueue_struct *queue;
static struct delayed_work tick_work;

/* Free pages, and those on the LRU lists that are not locked or hidden. */
static long room_pages(void)
{
    long pages = global_zone_page_state(NR_FREE_PAGES);
    int list;

    for (list = 0; list < NR_LRU_LISTS; list++)
        pages += global_node_page_state(NR_LRU_BASE + list);
    /* Hidden pages count as mlocked at once, and as unevictable once reclaim has met them. */
    return pages - max(global_zone_page_state(NR_MLOCK), global_node_page_state(NR_UNEVICTABLE));
}

static long reserve_pages(void)
{
    return totalram_pages() / 100 * min(READ_ONCE(reserve_percent), 100U);
}

long relief_allowance(void)
{
    if (time_before64(get_jiffies_64(), oom_pause_end))
        return -1;
    return max(room_pages() - reserve_pages(), 0L);
}

void relief_count_evictions(unsigned long pages)
{
    probe.evicted += pages;
}

static void keep_reserve(void)
{
    long room = room_pages(), reserve = reserve_pages();

    /* The gap to where hiding stops keeps pages from going back and forth. */
    if (room < reserve - reserve / 8)
        frames_release(reserve - room, false);
}

static unsigned long count_refaults(void)
{
    return global_node_page_state(WORKINGSET_REFAULT_ANON) +
           global_node_page_state(WORKINGSET_REFAULT_FILE);
}

static void probe_host(void)
{
    unsigned long total = count_refaults();
    unsigned long refaults = total - probe.refaults;
    unsigned long least = DIV_ROUND_UP(refaults, REFAULTS_PER_PAGE);
    bool host_has_room = probe.evicted <= max(probe.step / 2, least);

    if (!host_has_room) {
        probe.wait =
            min_t(u64, probe.wait + (u64)probe.spent * REFAULTS_PER_PAGE, MAX_WAIT_REFAULTS);
        probe.spent = 0;
    }
    probe.wait -= min(probe.wait, refaults);
    probe.step = host_has_room && !probe.wait ? clamp(2 * probe.step, least, refaults) : 0;
    probe.spent += probe.step;
    probe.refaults = total;
    probe.evicted = 0;
    probe.owed += probe.step;
    if (probe.owed > 0)
        probe.owed = min(probe.owed - (long)frames_release(probe.owed, true), 0L);
}

static void tick(struct work_struct *work)
{
    mutex_lock(&vmtier_lock);
    keep_reserve();
    if (++probe.ticks % TICKS_PER_PROBE == 0) {
        probe_host();
        cgroups_drop_dead();
    }
    frames_sweep_some();
    mutex_unlock(&vmtier_lock);
    queue_delayed_work(queue, &tick_work, TICK);
}

/* If *freed is not 0 afterwards, the allocation tries again and nothing is killed. */
static int on_out_of_memory(struct notifier_block *block, unsigned long unused, void *data)
{
    unsigned long *freed = data;
    unsigned long pages;

    mutex_lock(&vmtier_lock);
    pages = frames_release(ULONG_MAX, false);
    oom_pause_end = get_jiffies_64() + OOM_PAUSE;
    if (pages) {
        oom_grace_end = get_jiffies_64() + OOM_GRACE;
        pr_info_ratelimited("memory is short: released %lu hidden pages\n", pages);
    }
    if (time_before64(get_jiffies_64(), oom_grace_end))
        *freed += max(pages, 1UL);
    mutex_unlock(&vmtier_lock);
    return NOTIFY_OK;
}

static struct notifier_block oom_block = {.notifier_call = on_out_of_memory};

int relief_start(void)
{
    queue = alloc_workqueue("vmtier", WQ_MEM_RECLAIM | WQ_UNBOUND | WQ_FREEZABLE, 1);
    if (!queue)
        return -ENOMEM;
    memset(&probe, 0, sizeof(probe));
    probe.refaults = count_refaults();
    oom_grace_end = oom_pause_end = get_jiffies_64();
    register_oom_notifier(&oom_block);
    INIT_DELAYED_WORK(&tick_work, tick);
    queue_delayed_work(queue, &tick_work, TICK);
    return 0;
}

void relief_stop(void)
{
    cancel_delayed_work_sync(&tick_work);
    destroy_workqueue(queue);
    unregister_oom_notifier(&oom_block);
}
