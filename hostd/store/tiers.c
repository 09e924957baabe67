/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "store/tier.h"
#include "util/error.h"

struct Tiers {
    uint64_t keep_free_bytes;
    pthread_mutex_t change_lock; /* around opening and closing tiers; taken before lock */
    pthread_mutex_t lock;        /* never held across I/O */
    TierList active;
    GPtrArray *all; /* under change_lock; owns the drained ones too */
};

static void tier_free(void *data)
{
    Tier *tier = data;

    g_free(tier->path);
    g_free(tier);
}

Tiers *tiers_new(const StoreOptions *options)
{
    Tiers *tiers = g_new0(Tiers, 1);

    tiers->keep_free_bytes = options->keep_free_bytes;
    lock_init(&tiers->change_lock);
    lock_init(&tiers->lock);
    tiers->all = g_ptr_array_new_with_free_func(tier_free);
    return tiers;
}

void tiers_free(Tiers *tiers)
{
    for (unsigned i = 0; i < tiers->active.count; i++)
        tiers->active.tiers[i]->ops->close(tiers->active.tiers[i]);
    g_ptr_array_unref(tiers->all);
    pthread_mutex_destroy(&tiers->change_lock);
    pthread_mutex_destroy(&tiers->lock);
    g_free(tiers);
}

/* Needs either lock. */
static Tier *find(const Tiers *tiers, const char *real_path)
{
    for (unsigned i = 0; i < tiers->active.count; i++) {
        if (g_str_equal(tiers->active.tiers[i]->path, real_path))
            return tiers->active.tiers[i];
    }
    return NULL;
}

/* Tiers of about the same speed stay in the order given. */
static void insert(Tiers *tiers, Tier *tier)
{
    LOCK_SCOPE(&tiers->lock);
    TierList *list = &tiers->active;
    unsigned at = list->count++;

    for (; at > 0 && tier_is_faster(tier, list->tiers[at - 1]); at--)
        list->tiers[at] = list->tiers[at - 1];
    list->tiers[at] = tier;
}

static const TierOps *ops_for(const char *path, GError **error)
{
    struct stat status;

    if (stat(path, &status) < 0)
        fail_errno(error, "cannot use tier %s", path);
    else if (S_ISDIR(status.st_mode))
        return &tier_directory_ops;
    else if (S_ISBLK(status.st_mode) || S_ISREG(status.st_mode))
        return &tier_device_ops;
    else
        fail(error, VMTIER_ERROR_INVALID, "tier %s is not a directory, a block device or a file",
             path);
    return NULL;
}

/* Needs change_lock. A new tier gets the limit and the price. */
static Tier *find_or_open(Tiers *tiers, const char *path, bool known, uint64_t limit_bytes,
                          double price, GError **error)
{
    g_autofree char *real_path = realpath(path, NULL);

    if (!real_path) {
        fail_errno(error, "cannot use tier %s", path);
        return NULL;
    }
    Tier *tier = find(tiers, real_path);
    if (tier)
        return tier;
    if (tiers->active.count == MAX_TIERS) {
        fail(error, VMTIER_ERROR_INVALID, "cannot add tier %s: there are %u already; drain one",
             path, MAX_TIERS);
        return NULL;
    }
    tier = g_new0(Tier, 1);
    tier->path = g_steal_pointer(&real_path);
    tier->keep_free_bytes = tiers->keep_free_bytes;
    tier->given_limit_bytes = limit_bytes;
    tier->price = price;
    tier->ops = ops_for(tier->path, error);
    if (!tier->ops || !tier->ops->open(tier, known, error)) {
        tier_free(tier);
        return NULL;
    }
    g_ptr_array_add(tiers->all, tier);
    insert(tiers, tier);
    return tier;
}

static bool make_directory(const char *path, GError **error)
{
    g_autofree char *absolute = g_canonicalize_filename(path, NULL);

    /* A mistyped device must not become a directory in RAM. */
    if (access(path, F_OK) == 0 ||
        (g_str_has_prefix(absolute, "/dev/") && !g_str_has_prefix(absolute, "/dev/shm/")))
        return true;
    return g_mkdir_with_parents(path, 0700) == 0 || fail_errno(error, "cannot make tier %s", path);
}

bool tiers_add(Tiers *tiers, const char *path, uint64_t limit_bytes, double price, GError **error)
{
    LOCK_SCOPE(&tiers->change_lock);

    if (limit_bytes && limit_bytes < slab_bytes())
        return fail(error, VMTIER_ERROR_INVALID, "the limit of tier %s must be at least %u MiB",
                    path, (unsigned)(slab_bytes() / MIB));
    if (!isfinite(price) || price < 0)
        return fail(error, VMTIER_ERROR_INVALID, "the price of tier %s must be 0 or more", path);
    if (!make_directory(path, error))
        return false;
    Tier *tier = find_or_open(tiers, path, false, limit_bytes, price, error);
    if (!tier)
        return false;
    tier->given_limit_bytes = limit_bytes;
    tier->price = price;
    tier->full_ns = 0;
    tier->draining = false;
    return true;
}

/* Needs change_lock. */
static void retire_if_drained(Tiers *tiers, Tier *tier)
{
    TierList *list = &tiers->active;
    unsigned kept = 0;

    {
        LOCK_SCOPE(&tiers->lock);
        if (!tier->draining || tier->users)
            return;
        for (unsigned i = 0; i < list->count; i++) {
            if (list->tiers[i] != tier)
                list->tiers[kept++] = list->tiers[i];
        }
        if (kept == list->count)
            return;
        list->count = kept;
    }
    tier->ops->close(tier);
    g_message("tier %s is drained", tier->path);
}

static uint64_t room_beside(const Tiers *tiers, const Tier *leaving)
{
    uint64_t room_bytes = 0;

    for (unsigned i = 0; i < tiers->active.count; i++) {
        const Tier *tier = tiers->active.tiers[i];
        uint64_t limit = MIN(tier_limit_bytes(tier), UINT64_MAX / MAX_TIERS);
        uint64_t used = tier->used_bytes;

        if (tier != leaving && !tier->draining && limit > used)
            room_bytes += limit - used;
    }
    return room_bytes;
}

bool tiers_drain(Tiers *tiers, const char *path, GError **error)
{
    g_autofree char *real_path = realpath(path, NULL);
    LOCK_SCOPE(&tiers->change_lock);
    Tier *tier = find(tiers, real_path ? real_path : path);

    if (!tier)
        return fail(error, VMTIER_ERROR_INVALID, "%s is not a tier; see: vmtier tier list", path);
    uint64_t page_bytes = frames_to_bytes(tier->pages), room_bytes = room_beside(tiers, tier);
    if (page_bytes > room_bytes)
        return fail(error, VMTIER_ERROR_FAILED,
                    "tier %s holds %" PRIu64 " MiB and the others have room for %" PRIu64
                    " MiB; add a tier first, or release VMs",
                    path, (page_bytes + MIB - 1) / MIB, room_bytes / MIB);
    tier->draining = true;
    retire_if_drained(tiers, tier);
    return true;
}

static void info_free(void *data)
{
    TierInfo *info = data;

    g_free(info->path);
    g_free(info);
}

GPtrArray *tiers_list(Tiers *tiers)
{
    GPtrArray *list = g_ptr_array_new_with_free_func(info_free);
    LOCK_SCOPE(&tiers->lock);

    for (unsigned i = 0; i < tiers->active.count; i++) {
        const Tier *tier = tiers->active.tiers[i];
        TierInfo info = {
            .path = g_strdup(tier->path),
            .kind = tier->kind,
            .health = tier_health(tier),
            .direct = tier->direct,
            .limit_bytes = tier_limit_bytes(tier),
            .used_bytes = tier->used_bytes,
            .peak_bytes = tier->peak_bytes,
            .written_bytes = tier->written_bytes,
            .read_bytes = tier->read_bytes,
            .errors = tier->errors,
            .latency_ns = tier->latency_ns,
            .price = tier->price,
        };

        info.cost = info.price * (double)info.peak_bytes / GIB;
        g_ptr_array_add(list, g_memdup2(&info, sizeof(info)));
    }
    return list;
}

void tiers_writable(Tiers *tiers, TierList *list)
{
    LOCK_SCOPE(&tiers->lock);

    list->count = 0;
    for (unsigned i = 0; i < tiers->active.count; i++) {
        if (!tiers->active.tiers[i]->draining)
            list->tiers[list->count++] = tiers->active.tiers[i];
    }
}

bool tiers_have_room(Tiers *tiers)
{
    TierList list;

    tiers_writable(tiers, &list);
    for (unsigned i = 0; i < list.count; i++) {
        if (!tier_is_full(list.tiers[i]) && !tier_is_resting(list.tiers[i]))
            return true;
    }
    return false;
}

bool tiers_get(Tiers *tiers, Tier *tier)
{
    LOCK_SCOPE(&tiers->lock);

    if (tier->draining)
        return false;
    tier->users++;
    return true;
}

Tier *tiers_recall(Tiers *tiers, const char *path, uint64_t limit_bytes, double price,
                   GError **error)
{
    LOCK_SCOPE(&tiers->change_lock);
    Tier *tier = find_or_open(tiers, path, true, limit_bytes, price, error);

    if (tier) {
        LOCK_SCOPE(&tiers->lock);
        tier->users++;
    }
    return tier;
}

void tiers_put(Tiers *tiers, Tier *tier)
{
    {
        LOCK_SCOPE(&tiers->lock);
        if (--tier->users || !tier->draining)
            return;
    }
    LOCK_SCOPE(&tiers->change_lock);
    retire_if_drained(tiers, tier);
}
