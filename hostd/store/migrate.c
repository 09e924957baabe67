/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Moves pages between slabs and tiers. A pass marks slabs for one purpose, then sweeps the index
 * for their pages. Those are verified and written in frame order, so a move also fixes the layout.
 */
#include <errno.h>

#include "store/private.h"
#include "util/crash.h"

/* A tier needs room above the first mark, demotes down to the second, and promotes to the third. */
#define CROWDED_PERCENT 90U
#define ROOMY_PERCENT   80U
#define PROMOTE_PERCENT 95U

/* In periods of cool-after without a touch. */
#define COLD_PERIODS      2U
#define FORGOTTEN_PERIODS 12U

#define MERGE_SLABS  4U
#define SPARSE_SLOTS (SLAB_SLOTS / MERGE_SLABS)

typedef struct {
    const Tier *tier; /* that the slabs are on, where the test asks */
    uint64_t now_ns, period_ns;
} Criteria;

typedef bool SlabTest(Slab *slab, const Criteria *criteria);

typedef struct {
    uint32_t id;
    uint64_t touched_ns;
} Candidate;

static int coldest_first(const void *a, const void *b)
{
    uint64_t left = ((const Candidate *)a)->touched_ns, right = ((const Candidate *)b)->touched_ns;

    return (left > right) - (left < right);
}

/* The slabs in use that pass the test, coldest first. */
static GArray *find(Store *store, SlabTest *test, const Tier *tier)
{
    GArray *found = g_array_new(FALSE, FALSE, sizeof(Candidate));
    Slabs *slabs = &store->slabs;
    Criteria criteria = {tier, slabs->now_ns, store->options.cool_after_ns};

    for (uint32_t id = 0; id < slabs->count; id++) {
        Slab *slab = &slabs->slabs[id];

        lock_take(&store->lock);
        bool passes = slab->volume && slab->used && test(slab, &criteria);
        Candidate candidate = {id, slab->touched_ns};
        pthread_mutex_unlock(&store->lock);
        if (passes)
            g_array_append_val(found, candidate);
    }
    g_array_sort(found, coldest_first);
    return found;
}

/* Frees found. Returns whether it marked any. */
static bool mark(Store *store, GArray *found, uint64_t most, SlabFate fate)
{
    uint64_t count = MIN(most, found->len);

    for (guint i = 0; i < count; i++)
        store->slabs.slabs[g_array_index(found, Candidate, i).id].fate = fate;
    g_array_unref(found);
    return count > 0;
}

static bool is_idle(const Slab *slab, const Criteria *criteria, unsigned periods)
{
    return criteria->now_ns >= slab->touched_ns + periods * criteria->period_ns;
}

static bool is_draining(Slab *slab, const Criteria *criteria)
{
    (void)criteria;
    return slab->volume->tier->draining;
}

static bool plan_drain(Store *store, const TierList *tiers)
{
    store->migration.to = *tiers;
    return mark(store, find(store, is_draining, NULL), MAX_SLABS, SLAB_LEAVES);
}

static bool has_spare_copies(Slab *slab, const Criteria *criteria)
{
    return slab->used > slab->pages &&
           (tier_is_above(slab->volume->tier, CROWDED_PERCENT) ||
            (slab->pages <= SPARSE_SLOTS && is_idle(slab, criteria, FORGOTTEN_PERIODS)));
}

static bool plan_shedding(Store *store, const TierList *tiers)
{
    (void)tiers;
    return store->copies && mark(store, find(store, has_spare_copies, NULL), MAX_SLABS, SLAB_SHEDS);
}

static bool is_cold(Slab *slab, const Criteria *criteria)
{
    return slab->volume->tier == criteria->tier && is_idle(slab, criteria, COLD_PERIODS);
}

/* Slabs between a tier's use and a share of its limit; negative if it is below. */
static int64_t slabs_above(const Tier *tier, unsigned percent)
{
    uint64_t mark_bytes = tier_limit_bytes(tier) / 100 * percent;

    return (int64_t)(tier->used_bytes / slab_bytes()) - (int64_t)(mark_bytes / slab_bytes());
}

/* Makes the tiers from first to before end the destination. Returns their room, in slabs. */
static uint64_t aim(Store *store, const TierList *tiers, unsigned first, unsigned end,
                    unsigned percent)
{
    TierList *to = &store->migration.to;
    uint64_t room = 0;

    to->count = 0;
    for (unsigned i = first; i < end; i++) {
        int64_t above = slabs_above(tiers->tiers[i], percent);

        if (above < 0 && !tier_is_above(tiers->tiers[i], percent)) {
            to->tiers[to->count++] = tiers->tiers[i];
            room += -above;
        }
    }
    return room;
}

static bool plan_demotion(Store *store, const TierList *tiers)
{
    store->migration.tally = &store->demoted;
    for (unsigned i = 0; store->options.demote && i + 1 < tiers->count; i++) {
        const Tier *tier = tiers->tiers[i];

        if (!tier_is_above(tier, CROWDED_PERCENT))
            continue;
        uint64_t room = aim(store, tiers, i + 1, tiers->count, 100);
        uint64_t excess = MAX(slabs_above(tier, ROOMY_PERCENT), MERGE_SLABS);
        if (mark(store, find(store, is_cold, tier), MIN(excess, room), SLAB_LEAVES))
            return true;
    }
    return false;
}

static bool was_faulted(Slab *slab, const Criteria *criteria)
{
    slab->faulted = slab->faulted && !is_idle(slab, criteria, 1);
    return slab->faulted && slab->pages && slab->volume->tier == criteria->tier;
}

static bool plan_promotion(Store *store, const TierList *tiers)
{
    store->migration.tally = &store->promoted;
    for (unsigned i = tiers->count; store->options.promote && i-- > 1;) {
        const Tier *tier = tiers->tiers[i];
        unsigned faster = 0;

        while (faster < i && tier_is_faster(tiers->tiers[faster], tier))
            faster++;
        uint64_t room = aim(store, tiers, 0, faster, PROMOTE_PERCENT);
        if (room && mark(store, find(store, was_faulted, tier), room, SLAB_LEAVES))
            return true;
    }
    return false;
}

static bool is_sparse(Slab *slab, const Criteria *criteria)
{
    return slab->used <= SPARSE_SLOTS && is_cold(slab, criteria);
}

static bool plan_merging(Store *store, const TierList *tiers)
{
    for (unsigned i = 0; i < tiers->count; i++) {
        GArray *found = find(store, is_sparse, tiers->tiers[i]);

        /* One of each group stays to take the others' pages, since the tier may be full. */
        store->migration.to = (TierList){{tiers->tiers[i]}, 1};
        if (mark(store, found, (uint64_t)found->len / MERGE_SLABS * (MERGE_SLABS - 1), SLAB_LEAVES))
            return true;
    }
    return false;
}

/* The purposes take turns, so that one that is stuck does not starve the others. */
static bool start(Store *store)
{
    static bool (*const plans[])(Store *, const TierList *) = {
        plan_drain, plan_shedding, plan_demotion, plan_promotion, plan_merging};
    Migration *migration = &store->migration;
    TierList tiers;

    tiers_writable(store->tiers, &tiers);
    migration->cursor = 0;
    migration->progressed = false;
    for (size_t i = 0; i < G_N_ELEMENTS(plans); i++) {
        migration->tally = NULL;
        if (plans[migration->next_purpose++ % G_N_ELEMENTS(plans)](store, &tiers))
            return true;
    }
    return false;
}

static bool is_leaving(const Store *store, Entry entry)
{
    return entry_kind(entry) == ENTRY_TIER &&
           slab_of(&store->slabs, entry_slot(entry))->fate == SLAB_LEAVES;
}

/* Drops the marked slabs' copies, and pins and starts to read their pages. Returns how many. */
static size_t gather(Store *store, StoreContext *context)
{
    Migration *migration = &store->migration;
    FrameIndex end = sweep_end(store, migration->cursor);
    size_t count = 0;

    for (; migration->cursor < end && count < MOVE_PAGES; migration->cursor++) {
        FrameIndex frame = migration->cursor;
        Transfer *transfer = &context->transfers[count];

        migration->progressed |= entry_drop_copy(store, frame, SLAB_SHEDS);
        if (!is_leaving(store, index_get(&store->index, frame)) ||
            !transfer_pin(store, frame, ENTRY_TIER, transfer))
            continue;
        char *page = context->pages + count++ * store->pool.page_bytes;
        transfer->data = page;
        transfer->checksum = entry_checksum(transfer->from);
        disk_add_read(store, context, entry_slot(transfer->from), page, &transfer->status);
    }
    return count;
}

/* Returns how many are left. A page that cannot be read stays where it is. */
static size_t keep_verified(Store *store, Transfer *transfers, size_t count)
{
    size_t kept = 0;

    for (size_t i = 0; i < count; i++) {
        Transfer transfer = transfers[i];

        if (transfer.status == 0 &&
            page_checksum(store, transfer.frame, transfer.data) == transfer.checksum) {
            transfer.status = -ENOSPC;
            transfers[kept++] = transfer;
            continue;
        }
        counter_add(&store->bad_checksums, transfer.status == 0);
        tier_note_error(slab_of(&store->slabs, entry_slot(transfer.from))->volume->tier);
        transfer_unpin(store, &transfer);
    }
    return kept;
}

/* Returns whether the pass goes on. */
static bool move_slice(Store *store, StoreContext *context)
{
    Migration *migration = &store->migration;
    size_t count = gather(store, context);
    bool stuck = false;

    disk_run_reads(context);
    count = keep_verified(store, context->transfers, count);
    disk_write(store, context, context->transfers, count, &migration->to);
    if (count)
        crash_point("store-move-written");
    for (size_t i = 0; i < count; i++) {
        stuck |= context->transfers[i].status < 0;
        if (!disk_finish(store, &context->transfers[i]))
            continue;
        migration->progressed = true;
        if (migration->tally)
            counter_add(migration->tally, 1);
    }
    return !stuck && migration->cursor < store->index.frame_count;
}

bool migration_step(Store *store, StoreContext *context)
{
    Migration *migration = &store->migration;

    if (!migration->sweeping && slabs_give_back(&store->slabs))
        return true;
    if (!migration->sweeping && !start(store))
        return false;
    migration->sweeping = move_slice(store, context);
    if (migration->sweeping)
        return true;
    for (uint32_t id = 0; id < store->slabs.count; id++)
        store->slabs.slabs[id].fate = SLAB_STAYS;
    return migration->progressed;
}
