/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Tells whether what has long been in zswap is idle. The frames that are in the pool at one moment
 * become its elders. Those in use come back one by one, so the rest come back ever more rarely,
 * compared with the frames that have gone since. Being a ratio, that holds at any size and speed.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* With a full pool or a crowded host, this part of the least age will do. */
#define FULL_AGE_DIVISOR 10U

typedef struct {
    uint64_t frames;   /* in the pool now */
    uint64_t swap_ins; /* ever */
} Cohort;

typedef struct {
    Cohort last;
    /* Both fade. */
    double swap_ins;
    double frame_seconds;
} CohortRecord;

typedef struct {
    uint64_t least_age_ns; /* of stale ones; the rest starts zeroed */
    uint64_t chosen_ns;
    uint64_t chosen_frames;
    uint64_t followed_ns;
    CohortRecord old, young;
} Elders;

/* Returns true if all frames in the pool are to become the elders now. */
bool elders_follow(Elders *elders, Cohort old, Cohort young, uint64_t now_ns);
/* Whether they had better go to disk than further frames be evicted. A full pool is crowded. */
bool elders_are_stale(const Elders *elders, bool pool_is_full, bool is_crowded);
