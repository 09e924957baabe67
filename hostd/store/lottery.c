/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Chooses the pages that leave the pool. Each class of density and cost holds tickets, and the
 * winner gives up its oldest page. One sweep of the index queues the oldest of every class, in
 * numbers that grow with the index, so that a draw takes constant time on average.
 */
#include <stdlib.h>

#include "store/private.h"

#define FRAMES_PER_VICTIM 128U
#define MIN_VICTIMS       1024U
#define MIN_CLASS_VICTIMS 32U

/* Draws per batch that may be spent on pages that are gone or shared. */
#define MAX_DRAWS        (16 * MOVE_PAGES)
#define MAX_SHARED_SKIPS (4 * MOVE_PAGES)

typedef uint32_t AgeTable[LOTTERY_CLASSES][STAMP_COUNT];

unsigned lottery_class(const Store *store, Entry entry)
{
    if (store->options.replacement == REPLACEMENT_OLDEST)
        return 0;
    uint32_t slot_bytes = pool_slot_bytes(&store->pool, entry_payload(entry));
    unsigned density = slot_bytes * DENSITY_CLASSES / (uint32_t)store->pool.page_bytes;
    return MIN(density, DENSITY_CLASSES - 1) + (entry_has_copy(entry) ? DENSITY_CLASSES : 0);
}

/* Returns their sum. */
static double count_tickets(const Store *store, double *tickets)
{
    double total = 0;

    for (unsigned i = 0; i < LOTTERY_CLASSES; i++) {
        double ratio = (i % DENSITY_CLASSES + 0.5) / DENSITY_CLASSES;

        tickets[i] = (double)store->members[i] * ratio /
                     (i < DENSITY_CLASSES ? COST_WRITE_AND_READ : COST_READ);
        total += tickets[i];
    }
    return total;
}

/* Turns the counts per age into the places in the queue at which each age starts. */
static uint32_t lay_out_queues(Store *store, AgeTable table)
{
    Lottery *lottery = &store->lottery;
    double tickets[LOTTERY_CLASSES];
    double total = count_tickets(store, tickets);
    uint32_t size = MAX(store->index.frame_count / FRAMES_PER_VICTIM, MIN_VICTIMS), at = 0;

    for (unsigned i = 0; i < LOTTERY_CLASSES; i++) {
        uint32_t quota =
            MIN_CLASS_VICTIMS + (total > 0 ? (uint32_t)(size * tickets[i] / total) : 0);

        lottery->next[i] = at;
        for (unsigned age = STAMP_COUNT; age-- > 0;) {
            uint32_t count = table[i][age];

            table[i][age] = at;
            at += count;
        }
        at = lottery->end[i] = MIN(at, lottery->next[i] + quota);
    }
    return at;
}

static void refill(Store *store)
{
    Lottery *lottery = &store->lottery;
    g_autofree AgeTable *table = g_new0(AgeTable, 1);
    FrameCount frame_count = store->index.frame_count;
    uint32_t epoch = *store->index.epoch;

    for (FrameIndex frame = 0; frame < frame_count; frame++) {
        Entry entry = index_get(&store->index, frame);

        if (entry_kind(entry) == ENTRY_POOL)
            (*table)[lottery_class(store, entry)][entry_age(entry, epoch)]++;
    }
    uint32_t size = lay_out_queues(store, *table);
    g_free(lottery->victims);
    lottery->victims = g_new0(Victim, size);
    lottery->size_bytes = size * sizeof(Victim);
    lottery->stale = false;

    /* Pages that came or went since the count make the queues less exact, and nothing worse. */
    for (FrameIndex frame = 0; frame < frame_count; frame++) {
        Entry entry = index_get(&store->index, frame);

        if (entry_kind(entry) != ENTRY_POOL)
            continue;
        unsigned class = lottery_class(store, entry);
        uint32_t at = (*table)[class][entry_age(entry, epoch)]++;
        if (at < lottery->end[class])
            lottery->victims[at] = (Victim){frame, entry_stamp(entry)};
    }
}

static unsigned pick_class(Lottery *lottery, const double *tickets, double total)
{
    double ticket = erand48(lottery->random) * total;
    unsigned class = 0;

    for (; class < LOTTERY_CLASSES - 1 && ticket >= tickets[class]; class ++)
        ticket -= tickets[class];
    return class;
}

static bool is_shared(Store *store, Entry pinned)
{
    LOCK_SCOPE(&store->lock);
    return *pool_holders_locked(&store->pool, entry_payload(pinned)) > 2;
}

/* A shared page frees nothing by leaving, so it goes to the back while others may be found. */
static bool pin_victim(Store *store, Victim victim, unsigned *skips, Transfer *transfer)
{
    if (!transfer_pin(store, victim.frame, ENTRY_POOL, transfer))
        return false;
    Entry entry = transfer->from;
    if (entry_stamp(entry) == victim.stamp) {
        if (*skips == MAX_SHARED_SKIPS || !is_shared(store, entry))
            return true;
        ++*skips;
        entry_amend(store, victim.frame, entry, entry_with_stamp(entry, *store->index.epoch));
    }
    transfer_unpin(store, transfer);
    return false;
}

size_t lottery_draw(Store *store, uint64_t size_bytes, Transfer *transfers)
{
    Lottery *lottery = &store->lottery;
    double tickets[LOTTERY_CLASSES];
    double total = count_tickets(store, tickets);
    uint64_t drawn_bytes = 0;
    unsigned skips = 0;
    size_t count = 0;

    if (lottery->stale)
        refill(store);
    for (unsigned draw = 0; total > 0 && count < MOVE_PAGES && drawn_bytes < size_bytes; draw++) {
        unsigned class = pick_class(lottery, tickets, total);

        if (draw == MAX_DRAWS)
            break;
        if (lottery->next[class] == lottery->end[class]) {
            /* The next batch refills, since a refill would queue the pages of this one again. */
            lottery->stale = store->members[class] > count;
            if (count)
                break;
            refill(store);
            total = count_tickets(store, tickets);
        } else if (pin_victim(store, lottery->victims[lottery->next[class]++], &skips,
                              &transfers[count])) {
            drawn_bytes += pool_slot_bytes(&store->pool, entry_payload(transfers[count++].from));
        }
    }
    return count;
}
