/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Chooses the pages that leave the pool. Each class of density and cost holds tickets, and the
 * winner gives up its oldest page. One sweep of the index counts the classes and queues the oldest
 * of each, in numbers that grow with the index, so that a draw takes constant time on average.
 */
#include <math.h>
#include <stdlib.h>

#include "store/private.h"

#define FRAMES_PER_VICTIM 128U
#define MIN_VICTIMS       1024U
#define MIN_CLASS_VICTIMS 16U

/* Tickets in plain proportion to ratio / cost let too many of the valuable pages go. */
#define TICKET_POWER    4
#define WINS_OCTAVES    64.0
#define BISECTION_STEPS 12U

/* Draws per batch that may be spent on pages that are gone or shared. */
#define MAX_DRAWS        (16 * MOVE_PAGES)
#define MAX_SHARED_SKIPS (4 * MOVE_PAGES)

typedef uint32_t AgeTable[LOTTERY_CLASSES][STAMP_COUNT];

/* The fewest returns of each class. */
static const uint8_t class_returns[RETURN_CLASSES] = {0, 1, 2, 3, 5, 8};

static unsigned class_of(const Store *store, FrameIndex frame, Entry entry)
{
    if (store->options.replacement == REPLACEMENT_OLDEST)
        return 0;

    uint32_t slot_bytes = pool_slot_bytes(&store->pool, entry_payload(entry));
    unsigned density = slot_bytes * DENSITY_CLASSES / (uint32_t)store->pool.page_bytes;
    unsigned returns = returns_of(&store->returns, frame);
    unsigned kind = RETURN_CLASSES - 1;

    while (class_returns[kind] > returns)
        kind--;
    return (2 * kind + entry_has_copy(entry)) * DENSITY_CLASSES + MIN(density, DENSITY_CLASSES - 1);
}

static double tickets_per_member(const Store *store, unsigned class)
{
    double ratio = (class % DENSITY_CLASSES + 0.5) / DENSITY_CLASSES;
    unsigned kind = class / DENSITY_CLASSES;
    double cost = page_cost(class_returns[kind / 2], kind % 2, store->options.write_cost);

    return pow(ratio / cost, TICKET_POWER);
}

static void count_members(Store *store, FrameCount frame_count, uint32_t epoch, AgeTable table)
{
    Lottery *lottery = &store->lottery;

    memset(lottery->members, 0, sizeof(lottery->members));
    for (FrameIndex frame = 0; frame < frame_count; frame++) {
        Entry entry = index_get(&store->index, frame);

        if (entry_kind(entry) != ENTRY_POOL)
            continue;
        unsigned class = class_of(store, frame, entry);
        table[class][entry_age(entry, epoch)]++;
        if (lottery->members[class]++ == 0)
            lottery->tickets[class] = tickets_per_member(store, class);
    }
}

/* How many members a class is expected to lose, if each ticket wins this many times on average. */
static double losses(const Lottery *lottery, unsigned class, double wins)
{
    return -expm1(-wins * lottery->tickets[class]) * lottery->members[class];
}

/* About the wins for each ticket at which all classes together lose count members, or all. */
static double wins_for(const Lottery *lottery, uint32_t count)
{
    double low = -WINS_OCTAVES, high = WINS_OCTAVES;

    for (unsigned step = 0; step < BISECTION_STEPS; step++) {
        double middle = (low + high) / 2, total = 0;

        for (unsigned i = 0; i < LOTTERY_CLASSES; i++)
            total += losses(lottery, i, exp2(middle));
        *(total < count ? &low : &high) = middle;
    }
    return exp2(high);
}

/* Turns the counts per age into the places in the queue at which each age starts. */
static uint32_t lay_out_queues(Store *store, AgeTable table)
{
    Lottery *lottery = &store->lottery;
    uint32_t size = MAX(store->index.frame_count / FRAMES_PER_VICTIM, MIN_VICTIMS), at = 0;
    double wins = wins_for(lottery, size);

    for (unsigned i = 0; i < LOTTERY_CLASSES; i++) {
        uint32_t quota = MIN_CLASS_VICTIMS + (uint32_t)losses(lottery, i, wins);

        lottery->next[i] = at;
        for (unsigned age = STAMP_COUNT; lottery->members[i] && age-- > 0;) {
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

    count_members(store, frame_count, epoch, *table);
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
        unsigned class = class_of(store, frame, entry);
        uint32_t at = (*table)[class][entry_age(entry, epoch)]++;
        if (at >= lottery->next[class] && at < lottery->end[class])
            lottery->victims[at] = (Victim){frame, entry_stamp(entry)};
    }
}

/* A class with no member if none has any. */
static unsigned pick_class(Lottery *lottery)
{
    double total = 0;
    unsigned winner = 0;

    for (unsigned i = 0; i < LOTTERY_CLASSES; i++)
        total += lottery->members[i] * lottery->tickets[i];

    double ticket = erand48(lottery->random) * total;
    for (unsigned i = 0; i < LOTTERY_CLASSES && ticket >= 0; i++) {
        winner = lottery->members[i] ? i : winner;
        ticket -= lottery->members[i] * lottery->tickets[i];
    }
    return winner;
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
    uint64_t drawn_bytes = 0;
    unsigned skips = 0;
    size_t count = 0;

    for (unsigned draw = 0; draw < MAX_DRAWS && store->pool_frames > count; draw++) {
        if (count == MOVE_PAGES || drawn_bytes >= size_bytes)
            break;

        unsigned class = pick_class(lottery);
        if (lottery->stale || lottery->next[class] == lottery->end[class]) {
            /* The next batch refills, since a refill would queue the pages of this one again. */
            lottery->stale = true;
            if (count)
                break;
            refill(store);
            continue;
        }
        lottery->members[class]--;
        if (pin_victim(store, lottery->victims[lottery->next[class]++], &skips, &transfers[count]))
            drawn_bytes += pool_slot_bytes(&store->pool, entry_payload(transfers[count++].from));
    }
    return count;
}
