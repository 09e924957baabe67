/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A guest that touches its pages at random, with some of them resident (by second chance), a pool
 * of fixed size, and a tier. It counts the disk traffic once the pool is full.
 */
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "measure.h"
#include "util/clock.h"

/* Touches per frame that are measured, after those that warm up. */
#define TOUCHES 4U

#define WRITE_BACK_ABOVE 0.97

typedef enum {
    OUT,
    IDLE,
    USED
} State;

typedef struct {
    Bench *bench;
    GRand *random;
    double *weights;    /* summed up, by rank */
    FrameIndex *frames; /* by rank */
    uint8_t *states;
    FrameIndex hand;
    FrameCount resident;
    uint64_t swap_ins;
} Churn;

static void rank_frames(Churn *churn)
{
    FrameCount count = churn->bench->frame_count;
    double sum = 0;

    for (FrameIndex rank = 0; rank < count; rank++) {
        int other = g_rand_int_range(churn->random, 0, (int)rank + 1);

        churn->weights[rank] = sum += pow(rank + 1, -churn->bench->parameters.skew);
        churn->frames[rank] = churn->frames[other];
        churn->frames[other] = rank;
    }
}

static FrameIndex pick(Churn *churn)
{
    FrameIndex low = 0, high = churn->bench->frame_count - 1;
    double weight = g_rand_double(churn->random) * churn->weights[high];

    while (low < high) {
        FrameIndex middle = (low + high) / 2;

        if (churn->weights[middle] < weight)
            low = middle + 1;
        else
            high = middle;
    }
    return churn->frames[low];
}

/* As the daemon does: reports the fill, and writes back ahead of the limit. */
static void hold_pool_limit(Bench *bench)
{
    double limit = (double)frames_to_bytes(bench->frame_count) * bench->parameters.pool_share;
    StoreStats stats;

    store_stats(bench->store, &stats);
    double excess = (double)stats.pool_bytes - limit * WRITE_BACK_ABOVE;
    if (excess > 0) {
        store_write_back(bench->store, bench->context, (uint64_t)excess);
        store_stats(bench->store, &stats);
    }
    store_set_pool_fill(bench->store, (double)stats.pool_bytes / limit);
}

static void evict_batch(Churn *churn)
{
    Bench *bench = churn->bench;
    FrameIndex frames[MOVE_PAGES];

    for (size_t count = 0; count < MOVE_PAGES;
         churn->hand = (churn->hand + 1) % bench->frame_count) {
        uint8_t *state = &churn->states[churn->hand];

        if (*state == IDLE)
            frames[count++] = churn->hand;
        *state = *state == USED ? IDLE : OUT;
    }
    evict(bench, frames, MOVE_PAGES, STORE_TO_POOL_OR_DISK);
    churn->resident -= MOVE_PAGES;
    hold_pool_limit(bench);
}

/* As in the daemon, RAM that the pool does not take is there for resident pages. */
static bool is_over_budget(const Churn *churn)
{
    const Bench *bench = churn->bench;
    double share = bench->parameters.resident_share + bench->parameters.pool_share;
    uint64_t used_bytes = frames_to_bytes(churn->resident) + bench->store->pool.backed_bytes;

    return (double)used_bytes > (double)frames_to_bytes(bench->frame_count) * share;
}

static void run(Churn *churn, uint64_t start_ns, unsigned touches_per_frame)
{
    Bench *bench = churn->bench;
    unsigned rate = bench->parameters.swap_ins_per_second;

    for (uint64_t touch = 0; touch < (uint64_t)touches_per_frame * bench->frame_count; touch++) {
        FrameIndex frame = pick(churn);

        while (is_over_budget(churn))
            evict_batch(churn);
        if (churn->states[frame] == OUT) {
            verify(bench, frame);
            store_restored(bench->store, frame, true);
            churn->resident++;
            if (++churn->swap_ins % rate == 0) {
                uint64_t now_ns = start_ns + churn->swap_ins / rate * NS_PER_SECOND;

                while (store_maintain(bench->store, bench->context, now_ns))
                    continue;
            }
        }
        churn->states[frame] = USED;
        if (g_rand_double(churn->random) < bench->parameters.write_share)
            ++*(uint32_t *)page_at(bench, frame);
    }
}

typedef struct {
    double share; /* of the touches */
    double size_bytes;
} Candidate;

static int most_touches_per_byte(const void *a, const void *b)
{
    const Candidate *left = a, *right = b;
    double lead = left->share * right->size_bytes - right->share * left->size_bytes;

    return (lead < 0) - (lead > 0);
}

/*
 * The share of touches that would go to disk if each page's odds were known: the hottest pages are
 * resident, and the pool holds, packed without waste, those with the most touches per lz4 byte.
 */
static double ideal_miss_share(const Churn *churn)
{
    Bench *bench = churn->bench;
    FrameCount count = bench->frame_count;
    FrameCount resident = (FrameCount)(count * bench->parameters.resident_share);
    double room_bytes = (double)frames_to_bytes(count) * bench->parameters.pool_share;
    g_autofree Candidate *others = g_new(Candidate, count - resident);
    double missed = 0;

    for (FrameIndex rank = resident; rank < count; rank++) {
        const char *page = page_at(bench, churn->frames[rank]);

        others[rank - resident] = (Candidate){
            (churn->weights[rank] - churn->weights[rank - 1]) / churn->weights[count - 1],
            (double)codec_pack_lz4(&bench->context->codecs, page, false).length};
    }
    qsort(others, count - resident, sizeof(*others), most_touches_per_byte);
    for (FrameCount i = 0; i < count - resident; i++) {
        room_bytes -= others[i].size_bytes;
        missed += room_bytes < 0 ? others[i].share : 0;
    }
    return missed;
}

typedef struct {
    uint64_t fault_reads, read, written; /* pages */
} Traffic;

static Traffic traffic(const Bench *bench)
{
    g_autoptr(GPtrArray) tiers = tiers_list(bench->tiers);
    const TierInfo *tier = g_ptr_array_index(tiers, 0);

    return (Traffic){bench->store->tier_reads, tier->read_bytes / frame_size_bytes(),
                     tier->written_bytes / frame_size_bytes()};
}

void measure_churn(Bench *bench)
{
    FrameCount count = bench->frame_count;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autofree double *weights = g_new0(double, count);
    g_autofree FrameIndex *frames = g_new0(FrameIndex, count);
    g_autofree uint8_t *states = g_malloc(count);
    Churn churn = {bench, random, weights, frames, memset(states, IDLE, count), .resident = count};
    uint64_t start_ns = clock_now_ns();

    g_assert(bench->parameters.tier);
    rank_frames(&churn);
    run(&churn, start_ns, bench->parameters.warm_up);
    Traffic before = traffic(bench);
    run(&churn, start_ns, TOUCHES);
    Traffic after = traffic(bench);

    printf("{\"touches\": %u, \"fault_reads\": %" PRIu64 ", \"reads\": %" PRIu64
           ", \"writes\": %" PRIu64 ", \"ideal_fault_reads\": %.0f}\n",
           TOUCHES * count, after.fault_reads - before.fault_reads, after.read - before.read,
           after.written - before.written, ideal_miss_share(&churn) * TOUCHES * count);
}
