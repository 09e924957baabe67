/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/histogram.h"

#define STEP_BITS   2U
#define STEPS       (1U << STEP_BITS)
#define FIRST_POWER 10U

static unsigned bucket_of(uint64_t value_ns)
{
    if (value_ns < (uint64_t)1 << FIRST_POWER)
        return 0;

    unsigned power = 63U - (unsigned)__builtin_clzll(value_ns);
    unsigned step = (value_ns >> (power - STEP_BITS)) % STEPS;
    unsigned bucket = (power - FIRST_POWER) * STEPS + step;

    return bucket < HISTOGRAM_BUCKETS ? bucket : HISTOGRAM_BUCKETS - 1;
}

uint64_t histogram_bucket_limit_ns(unsigned bucket)
{
    return (uint64_t)(STEPS + bucket % STEPS + 1) << (FIRST_POWER + bucket / STEPS - STEP_BITS);
}

void histogram_add(Histogram *histogram, uint64_t value_ns)
{
    atomic_fetch_add_explicit(&histogram->counts[bucket_of(value_ns)], 1, memory_order_relaxed);
    atomic_fetch_add_explicit(&histogram->sum_ns, value_ns, memory_order_relaxed);
}

void histogram_snapshot(const Histogram *histogram, HistogramSnapshot *snapshot)
{
    snapshot->total = 0;
    snapshot->sum_ns = histogram->sum_ns;
    for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++) {
        snapshot->counts[i] = histogram->counts[i];
        snapshot->total += snapshot->counts[i];
    }
}

uint64_t histogram_quantile_ns(const HistogramSnapshot *snapshot, double quantile)
{
    uint64_t seen = 0;

    for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++) {
        seen += snapshot->counts[i];
        if (seen > 0 && (double)seen >= quantile * (double)snapshot->total)
            return histogram_bucket_limit_ns(i);
    }
    return 0;
}
