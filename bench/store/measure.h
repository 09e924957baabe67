/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The parts of `./run bench store` that drive a store directly. Each prints one line of JSON. */
#pragma once

#include "store/private.h"

typedef struct {
    char *memory;    /* a file of guest pages */
    char *directory; /* for the store */
    char *tier;
    char *output; /* gets the pages that are pooled */
    bool force;
    unsigned warm_up;             /* touches per frame */
    unsigned swap_ins_per_second; /* of simulated time */
    double resident_share, pool_share, write_share, skew;
} Parameters;

typedef struct {
    Parameters parameters;
    char *pages; /* a private copy */
    FrameCount frame_count;
    Tiers *tiers;
    Store *store;
    StoreContext *context;
} Bench;

static inline char *page_at(const Bench *bench, FrameIndex frame)
{
    return bench->pages + frames_to_bytes(frame);
}

/* Returns the CPU time that the store took. */
uint64_t evict(Bench *bench, const FrameIndex *frames, size_t count, StoreTarget target);
/* Exits if the store gives other bytes. */
void verify(Bench *bench, FrameIndex frame);
/* Maintains until all that is pooled has gone cold. */
void settle(Bench *bench);

void measure_density(Bench *bench);
void measure_estimate(Bench *bench);
void measure_churn(Bench *bench);
