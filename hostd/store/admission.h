/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Which pages are worth their room in the pool. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define ESTIMATE_BYTES  512U
#define RECENT_SWAP_INS 256U

/* What it takes to keep a page on disk instead. */
#define COST_READ           1.0
#define COST_WRITE_AND_READ 4.0

typedef struct {
    float weights[ESTIMATE_BYTES + 1]; /* n log2 n */
} Estimator;

void estimator_init(Estimator *estimator);
/* Guesses compressed size / size from the entropy of a sample of the bytes. */
double estimate_ratio(const Estimator *estimator, const void *page, size_t page_bytes);

typedef struct {
    _Atomic double fill;
    _Atomic double mean_ratio;
    _Atomic double mean_cost;
    _Atomic unsigned misses; /* among the recent swap-ins */
    unsigned next;
    uint64_t missed[RECENT_SWAP_INS / 64];
} Admission;

void admission_init(Admission *admission);
/* Calls must not overlap. */
void admission_note_swap_in(Admission *admission, bool from_pool);
/* Also counts the page towards the means. */
bool admission_admits(Admission *admission, double ratio, double cost);
