/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "store/admission.h"

#include <math.h>

#include "util/bitmap.h"

/* The sample is cache lines from all over the page, since a page's start is often a header. */
#define SAMPLE_LINES 8U
#define LINE_BYTES   (ESTIMATE_BYTES / SAMPLE_LINES)
/* Separate tables keep equal bytes from waiting for each other's increments. */
#define TALLIES     4U
#define BYTE_VALUES 256U

/* The means follow about this many pages. */
#define MEAN_PAGES 1024.0

void estimator_init(Estimator *estimator)
{
    estimator->weights[0] = 0;
    for (unsigned n = 1; n <= ESTIMATE_BYTES; n++)
        estimator->weights[n] = (float)(n * log2(n));
}

double estimate_ratio(const Estimator *estimator, const void *page, size_t page_bytes)
{
    uint8_t tallies[TALLIES][BYTE_VALUES] = {0};
    uint16_t counts[BYTE_VALUES];
    float sums[TALLIES] = {0};

    for (size_t line = 0; line < SAMPLE_LINES; line++) {
        const uint8_t *bytes = (const uint8_t *)page + line * (page_bytes / SAMPLE_LINES);

        for (unsigned i = 0; i < LINE_BYTES; i += TALLIES) {
            tallies[0][bytes[i]]++;
            tallies[1][bytes[i + 1]]++;
            tallies[2][bytes[i + 2]]++;
            tallies[3][bytes[i + 3]]++;
        }
    }
    for (unsigned value = 0; value < BYTE_VALUES; value++)
        counts[value] =
            tallies[0][value] + tallies[1][value] + tallies[2][value] + tallies[3][value];
    for (unsigned value = 0; value < BYTE_VALUES; value += TALLIES) {
        sums[0] += estimator->weights[counts[value]];
        sums[1] += estimator->weights[counts[value + 1]];
        sums[2] += estimator->weights[counts[value + 2]];
        sums[3] += estimator->weights[counts[value + 3]];
    }
    float total = estimator->weights[ESTIMATE_BYTES] - (sums[0] + sums[1] + sums[2] + sums[3]);
    return total / (8.0 * ESTIMATE_BYTES);
}

void admission_init(Admission *admission, double write_cost)
{
    admission->mean_ratio = 0.5;
    admission->mean_cost = page_cost(0, false, write_cost);
}

void admission_note_swap_in(Admission *admission, bool from_pool)
{
    unsigned at = admission->next++ % RECENT_SWAP_INS;

    if (bitmap_test(admission->missed, at) != from_pool)
        return;
    admission->missed[at / WORD_BITS] ^= bitmap_mask(at);
    admission->misses += from_pool ? -1 : 1;
}

/* Threads that race here lose a sample, no more. */
static double follow(_Atomic double *mean, double sample)
{
    double value = atomic_load_explicit(mean, memory_order_relaxed);

    atomic_store_explicit(mean, value + (sample - value) / MEAN_PAGES, memory_order_relaxed);
    return value;
}

/*
 * The rule is cost / ratio >= fill^4 * mean cost * hit rate / mean ratio. The means are those of
 * the pages offered: means of the pages admitted would raise the bar with every page that clears
 * it. Without the power, a pool with a quarter to spare sends pages that are in use to disk.
 */
bool admission_admits(Admission *admission, double ratio, double cost)
{
    double hit_rate = 1 - (double)admission->misses / RECENT_SWAP_INS;
    double mean_ratio = follow(&admission->mean_ratio, ratio);
    double mean_cost = follow(&admission->mean_cost, cost);

    return cost * mean_ratio >= pow(admission->fill, 4) * mean_cost * hit_rate * ratio;
}
