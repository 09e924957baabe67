/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Latency histograms that many threads add to without a lock. */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

/* Four buckets per doubling, from 1 µs to about a minute. */
#define HISTOGRAM_BUCKETS 104

typedef struct {
    _Atomic uint64_t counts[HISTOGRAM_BUCKETS];
    _Atomic uint64_t sum_ns;
} Histogram;

typedef struct {
    uint64_t counts[HISTOGRAM_BUCKETS];
    uint64_t total;
    uint64_t sum_ns;
} HistogramSnapshot;

void histogram_add(Histogram *histogram, uint64_t value_ns);
void histogram_snapshot(const Histogram *histogram, HistogramSnapshot *snapshot);
/* Values in the bucket are below this, except in the last one, which has no limit. */
uint64_t histogram_bucket_limit_ns(unsigned bucket);
/* The limit of the bucket that holds the quantile (0 to 1); 0 if the snapshot is empty. */
uint64_t histogram_quantile_ns(const HistogramSnapshot *snapshot, double quantile);
