/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Which pages are worth their room in the pool. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define ESTIMATE_BYTES  512U
#define RECENT_SWAP_INS 256U

/*
 * The disk traffic that keeping a page is expected to spare, in arbitrary units. Leaving costs a
 * write, or the read that proves a copy equal; coming back costs a read. The odds of that rise with
 * how often the page has come back already.
 */
static inline double page_cost(unsigned returns, bool has_copy, double write_cost)
{
    return (1 + returns / 2.0) * (1 + (has_copy ? 1 : write_cost));
}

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

void admission_init(Admission *admission, double write_cost);
/* Calls must not overlap. */
void admission_note_swap_in(Admission *admission, bool from_pool);
/* Also counts the page towards the means. */
bool admission_admits(Admission *admission, double ratio, double cost);
