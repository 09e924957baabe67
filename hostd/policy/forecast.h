/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Learns, for one VM, how soon frames with a given history are used again.
 *
 * Frames are grouped by their mean wait between touches, by how well that is known, and by the
 * time since the last touch; those never touched, by their neighbours and by whether they
 * were mapped ahead of use. For each group it counts
 * touches against time spent waiting. The worth of a frame is the best rate of hits that keeping it
 * for any further time can yield. So it acts as LFU on skewed keys, as LRU on a drifting hot set
 * and as MRU on a loop that does not fit.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "policy/span.h"

#define FORECAST_LEVELS            53U
#define FORECAST_LEVELS_PER_OCTAVE 3U
#define FORECAST_BINS              38U
#define CERTAINTY_MAX              3U
#define COMPANY_KINDS              6U
#define UNTOUCHED_KINDS            (2 * COMPANY_KINDS)
#define FORECAST_KINDS             (UNTOUCHED_KINDS + CERTAINTY_MAX * FORECAST_BINS)
#define WAIT_UNITS_PER_ROUND       4U

typedef struct {
    Span age; /* in rounds, since the frame was last armed or swapped in */
    union {
        Span mean_wait; /* in WAIT_UNITS_PER_ROUND */
        /*
         * Until then: how many of its neighbours have been touched, on a log scale, plus
         * COMPANY_KINDS if it was mapped ahead of use.
         */
        uint8_t company;
    };
    uint8_t certainty; /* of mean_wait; 0 if no wait has ended yet */
} History;

typedef struct {
    float touches;
    float rounds;
} Tally;

typedef struct {
    uint8_t bin_of[SPAN_MAX + 1];
    float bin_start[FORECAST_BINS + 1];
    /* Recent counts are whole numbers kept apart, since a large float would swallow them. */
    Tally past[FORECAST_KINDS][FORECAST_BINS];
    uint64_t recent_wait[FORECAST_KINDS][FORECAST_BINS];
    uint32_t recent_touches[FORECAST_KINDS][FORECAST_BINS];
    uint8_t level[FORECAST_KINDS][FORECAST_BINS];
} Forecast;

void forecast_init(Forecast *forecast);
/* Works the levels out anew. */
void forecast_revise(Forecast *forecast);
/* The level of a frame that is used once in so many rounds: 0 is coldest. */
unsigned forecast_level_of_wait(double rounds);

/* Ends a wait that took extra_units more than the age. random is any 32 random bits. */
void history_add_touch(History *history, uint32_t extra_units, uint32_t random);

static inline unsigned forecast_kind(const Forecast *forecast, History history)
{
    if (history.certainty == 0)
        return history.company;
    return UNTOUCHED_KINDS + (history.certainty - 1U) * FORECAST_BINS +
           forecast->bin_of[history.mean_wait];
}

static inline unsigned forecast_level(const Forecast *forecast, History history)
{
    return forecast->level[forecast_kind(forecast, history)][forecast->bin_of[history.age]];
}

/* So many frames with this history have waited for so many more units, and were touched or not. */
static inline void forecast_learn(Forecast *forecast, History history, unsigned frames,
                                  uint32_t units, bool touched)
{
    unsigned kind = forecast_kind(forecast, history);
    unsigned bin = forecast->bin_of[history.age];

    forecast->recent_wait[kind][bin] += (uint64_t)frames * units;
    forecast->recent_touches[kind][bin] += touched ? frames : 0;
}
