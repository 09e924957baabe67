/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "store/tier-changes.h"
#include "store/tier.h"
#include "util/error.h"

struct Tiers {
    uint64_t keep_free_bytes;
    double keep_free_share;
    pthread_mutex_t change_lock; /* around entering and closing tiers; taken before lock */
    pthread_mutex_t lock;        /* never held across I/O */
    TierList active;
    /* Under change_lock. */
    GPtrArray *all;        /* owns the drained ones too */
    GHashTable *opening;   /* the real paths of those that are being probed, without any lock */
    pthread_cond_t opened; /* one has left that set */
    TierChanges changes;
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
    tiers->keep_free_share = options->keep_free_share;
    lock_init(&tiers->change_lock);
    lock_init(&tiers->lock);
    tiers->all = g_ptr_array_new_with_free_func(tier_free);
    tiers->opening = g_hash_table_new(g_str_hash, g_str_equal);
    pthread_cond_init(&tiers->opened, NULL);
    tier_changes_init(&tiers->changes);
    return tiers;
}

void tiers_free(Tiers *tiers)
{
    for (unsigned i = 0; i < tiers->active.count; i++)
        tiers->active.tiers[i]->ops->close(tiers->active.tiers[i]);
    g_ptr_array_unref(tiers->all);
    g_hash_table_unref(tiers->opening);
    pthread_cond_destroy(&tiers->opened);
    tier_changes_clear(&tiers->changes);
    pthread_mutex_destroy(&tiers->change_lock);
    pthread_mutex_destroy(&tiers->lock);
    g_free(tiers);
}

GPtrArray *tiers_keep_changes(Tiers *tiers, const char *file)
{
    g_autoptr(GError) error = NULL;
    LOCK_SCOPE(&tiers->change_lock);

    if (!tier_changes_load(&tiers->changes, file, &error))
        g_warning("%s. Tiers added or drained by command are forgotten", error->message);
    return tier_changes_added(&tiers->changes);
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

/* Needs change_lock, and lets go of it while it waits for the disk. */
static Tier *open_new(Tiers *tiers, const TierSpec *spec, bool known, GError **error)
{
    Tier *tier = g_new0(Tier, 1);

    tier->path = g_strdup(spec->path);
    tier->keep_free_bytes = tiers->keep_free_bytes;
    tier->keep_free_share = tiers->keep_free_share;
    tier->free_bytes = UINT64_MAX;
    tier->given_limit_bytes = spec->limit_bytes;
    tier->price = spec->price;

    g_hash_table_add(tiers->opening, tier->path);
    pthread_mutex_unlock(&tiers->change_lock);
    tier->ops = ops_for(tier->path, error);
    bool opened = tier->ops && tier->ops->open(tier, known, error);
    pthread_mutex_lock(&tiers->change_lock);
    g_hash_table_remove(tiers->opening, tier->path);
    pthread_cond_broadcast(&tiers->opened);

    if (!opened) {
        tier_free(tier);
        return NULL;
    }
    tier->draining = tier_changes_is_drained(&tiers->changes, tier->path);
    g_ptr_array_add(tiers->all, tier);
    insert(tiers, tier);
    return tier;
}

/* Needs change_lock, which it may let go of, and a real path. */
static Tier *find_or_open(Tiers *tiers, const TierSpec *spec, bool known, GError **error)
{
    while (g_hash_table_contains(tiers->opening, spec->path))
        pthread_cond_wait(&tiers->opened, &tiers->change_lock);

    Tier *tier = find(tiers, spec->path);
    if (tier)
        return tier;
    if (tiers->active.count + g_hash_table_size(tiers->opening) < MAX_TIERS)
        return open_new(tiers, spec, known, error);
    fail(error, VMTIER_ERROR_INVALID, "cannot add tier %s: there are %u already; drain one",
         spec->path, MAX_TIERS);
    return NULL;
}

static char *resolve(const char *path, GError **error)
{
    char *real_path = realpath(path, NULL);

    if (!real_path)
        fail_errno(error, "cannot use tier %s", path);
    return real_path;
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

/* Returns the real path of a tier that may be added. */
static char *prepare(const char *path, uint64_t limit_bytes, double price, GError **error)
{
    if (limit_bytes && limit_bytes < slab_bytes())
        fail(error, VMTIER_ERROR_INVALID, "the limit of tier %s must be at least %u MiB", path,
             (unsigned)(slab_bytes() / MIB));
    else if (!isfinite(price) || price < 0)
        fail(error, VMTIER_ERROR_INVALID, "the price of tier %s must be 0 or more", path);
    else if (make_directory(path, error))
        return resolve(path, error);
    return NULL;
}

/* Needs change_lock, which it may let go of, and a real path. */
static Tier *set_up(Tiers *tiers, const TierSpec *spec, GError **error)
{
    Tier *tier = find_or_open(tiers, spec, false, error);

    if (tier) {
        tier->given_limit_bytes = spec->limit_bytes;
        tier->price = spec->price;
        tier->full_ns = 0;
    }
    return tier;
}

bool tiers_add(Tiers *tiers, const char *path, uint64_t limit_bytes, double price, GError **error)
{
    g_autofree char *real_path = prepare(path, limit_bytes, price, error);
    TierSpec spec = {real_path, limit_bytes, price};
    LOCK_SCOPE(&tiers->change_lock);
    Tier *tier = real_path ? set_up(tiers, &spec, error) : NULL;

    if (!tier)
        return false;
    tier_changes_note_added(&tiers->changes, &spec);
    tier->draining = false;
    return true;
}

bool tiers_configure(Tiers *tiers, const TierSpec *spec, GError **error)
{
    g_autofree char *real_path = prepare(spec->path, spec->limit_bytes, spec->price, error);
    LOCK_SCOPE(&tiers->change_lock);

    if (!real_path)
        return false;
    if (!tier_changes_is_drained(&tiers->changes, real_path))
        return set_up(tiers, &(TierSpec){real_path, spec->limit_bytes, spec->price}, error) != NULL;
    g_message("tier %s stays drained; `vmtier tier add` takes it back into use", spec->path);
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
        uint64_t limit = MIN(tier_capacity_bytes(tier), UINT64_MAX / MAX_TIERS);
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
    tier_changes_note_drained(&tiers->changes, tier->path);
    tier->draining = true;
    retire_if_drained(tiers, tier);
    return true;
}

static void info_free(void *data)
{
    TierInfo *info = data;

    g_free(info->path);
    g_free(info->problem);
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
            .problem = tier_problem(tier),
            .direct = tier->direct,
            .limit_bytes =
                tier->given_limit_bytes ? tier_limit_bytes(tier) : tier_capacity_bytes(tier),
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

void tiers_measure(Tiers *tiers)
{
    TierList list;

    tiers_writable(tiers, &list);
    for (unsigned i = 0; i < list.count; i++)
        list.tiers[i]->ops->measure(list.tiers[i]);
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

Tier *tiers_recall(Tiers *tiers, const TierSpec *spec, GError **error)
{
    g_autofree char *real_path = resolve(spec->path, error);
    TierSpec real = {real_path, spec->limit_bytes, spec->price};
    LOCK_SCOPE(&tiers->change_lock);
    Tier *tier = real_path ? find_or_open(tiers, &real, true, error) : NULL;

    if (tier) {
        LOCK_SCOPE(&tiers->lock);
        tier->users++;
    }
    return tier;
}

bool tiers_reopen(Tiers *tiers, const TierSpec *spec, GError **error)
{
    Tier *tier = tiers_recall(tiers, spec, error);

    if (tier)
        tiers_put(tiers, tier);
    return tier != NULL;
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
