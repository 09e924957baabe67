// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * A cgroup at its own memory limit kills without asking the OOM notifier, so its pages are never
 * hidden. A limit can also be set after they were, and the write to memory.max then reclaims and
 * kills before it returns: no sweep would be in time.
 *
 * That reclaim does call shrinkers, but only those that have an object in the cgroup. So each
 * cgroup with hidden pages gets one small object, its watch, and the shrinker releases the pages.
 */
#include "guest.h"

#include <linux/list_lru.h>
#include <linux/memcontrol.h>
#include <linux/sched/mm.h>
#include <linux/shrinker.h>
#include <linux/slab.h>
#include <linux/version.h>
#include <linux/xarray.h>

#ifndef CONFIG_MEMCG
#error "vmtier_guest needs a kernel with CONFIG_MEMCG"
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 8, 0)
#define list_lru_add_obj list_lru_add
#define list_lru_del_obj list_lru_del
#endif

struct watch {
    struct list_head link;
    struct mem_cgroup *memcg; /* a reference */
    bool was_limited;
};

static DEFINE_XARRAY(watches); /* by css id */
static struct list_lru watch_lru;
static struct kmem_cache *watch_cache;
static struct shrinker *shrinker;

static bool is_root(struct mem_cgroup *memcg)
{
    return !memcg->css.parent;
}

static bool is_limited(struct mem_cgroup *memcg)
{
    for (; memcg; memcg = parent_mem_cgroup(memcg))
        if (min(READ_ONCE(memcg->memory.max), READ_ONCE(memcg->memory.high)) < PAGE_COUNTER_MAX)
            return true;
    return false;
}

static void watch_drop(struct watch *watch)
{
    xa_erase(&watches, watch->memcg->css.id);
    list_lru_del_obj(&watch_lru, &watch->link);
    css_put(&watch->memcg->css);
    kmem_cache_free(watch_cache, watch);
}

static bool watch_add(struct mem_cgroup *memcg)
{
    const gfp_t gfp = GFP_NOWAIT | __GFP_NOWARN;
    struct mem_cgroup *previous;
    struct watch *watch;

    /* With cgroup.memory=nokmem, objects belong to no cgroup. */
    if (memcg->kmemcg_id < 0 || !css_tryget_online(&memcg->css))
        return false;
    previous = set_active_memcg(memcg);
    watch = kmem_cache_alloc_lru(watch_cache, &watch_lru, gfp);
    set_active_memcg(previous);
    if (!watch) {
        css_put(&memcg->css);
        return false;
    }

    watch->memcg = memcg;
    INIT_LIST_HEAD(&watch->link);
    list_lru_add_obj(&watch_lru, &watch->link);
    /* Pairs with the xchg() that sets a limit: we see the limit, or its reclaim sees the watch. */
    smp_mb();
    if (is_limited(memcg) ||
        !list_lru_count_one(&watch_lru, page_to_nid(virt_to_page(watch)), memcg) ||
        xa_insert(&watches, memcg->css.id, watch, gfp)) {
        watch_drop(watch);
        return false;
    }
    return true;
}

static bool admit(struct mem_cgroup *memcg)
{
    if (is_limited(memcg))
        return false;
    /* Shrinkers do not run for a removed cgroup, but do for its parent. */
    while (!is_root(memcg) && !mem_cgroup_online(memcg))
        memcg = parent_mem_cgroup(memcg);
    return is_root(memcg) || xa_load(&watches, memcg->css.id) || watch_add(memcg);
}

bool cgroups_admit(struct folio *folio)
{
    struct mem_cgroup *memcg;
    bool admitted;

    rcu_read_lock();
    memcg = folio_memcg(folio);
    admitted = !memcg || admit(memcg);
    rcu_read_unlock();
    return admitted;
}

void cgroups_drop_dead(void)
{
    unsigned long id;
    struct watch *watch;

    /* The kernel moves the watch of a removed cgroup to its parent, where it serves until then. */
    xa_for_each (&watches, id, watch)
        if (!mem_cgroup_online(watch->memcg) && admit(watch->memcg))
            watch_drop(watch);
}

void cgroups_drop_all(void)
{
    unsigned long id;
    struct watch *watch;

    xa_for_each (&watches, id, watch)
        watch_drop(watch);
}

static unsigned long count_objects(struct shrinker *unused, struct shrink_control *control)
{
    if (!control->memcg || !is_limited(control->memcg) ||
        !list_lru_shrink_count(&watch_lru, control))
        return 0;
    /* Enough to be scanned at once: with seeks 0, reclaim asks for half. */
    return 2;
}

static unsigned long scan_objects(struct shrinker *unused, struct shrink_control *control)
{
    unsigned long id;
    struct watch *watch;

    mutex_lock(&vmtier_lock);
    /* Only limits from before the sweep are sure to have been seen by all of it. */
    xa_for_each (&watches, id, watch)
        watch->was_limited = is_limited(watch->memcg);
    if (list_lru_shrink_count(&watch_lru, control))
        frames_sweep_all();
    xa_for_each (&watches, id, watch)
        if (watch->was_limited && is_limited(watch->memcg))
            watch_drop(watch);
    mutex_unlock(&vmtier_lock);
    return SHRINK_STOP;
}

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 7, 0)
/*
 * Before 6.7 a shrinker gets its id only as it is registered, and the list needs that id. No
 * reclaim for a cgroup calls it while the list is empty, and count_objects() ignores the root.
 */
static struct shrinker *shrinker_alloc(unsigned int flags, const char *name)
{
    static struct shrinker storage = {
        .count_objects = count_objects,
        .scan_objects = scan_objects,
    };

    storage.flags = flags;
    return register_shrinker(&storage, "%s", name) ? NULL : &storage;
}

#define shrinker_register(shrinker) ((void)0)
#define shrinker_free               unregister_shrinker
#endif

int cgroups_init(void)
{
    watch_cache = kmem_cache_create("vmtier_watch", sizeof(struct watch), 0, SLAB_ACCOUNT, NULL);
    if (!watch_cache)
        return -ENOMEM;
    shrinker = shrinker_alloc(SHRINKER_MEMCG_AWARE | SHRINKER_NUMA_AWARE, "vmtier");
    if (!shrinker)
        goto destroy_cache;
    shrinker->count_objects = count_objects;
    shrinker->scan_objects = scan_objects;
    shrinker->seeks = 0;
    shrinker->batch = 1;
    if (list_lru_init_memcg(&watch_lru, shrinker))
        goto free_shrinker;
    shrinker_register(shrinker);
    return 0;

free_shrinker:
    shrinker_free(shrinker);
destroy_cache:
    kmem_cache_destroy(watch_cache);
    return -ENOMEM;
}

void cgroups_exit(void)
{
    shrinker_free(shrinker);
    list_lru_destroy(&watch_lru);
    kmem_cache_destroy(watch_cache);
}
