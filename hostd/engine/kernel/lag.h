/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A cgroup's memory.stat stands still until its error reaches 64 pages for each CPU, which is 32
 * MiB on a host with 128, or until two seconds have passed. So a move of a few MiB does not show in
 * it. This corrects its readings by the moves that we have made since they last changed. Pure.
 */
#pragma once

#include "engine/kernel/swap.h"

typedef struct {
    SwapUsage reading;    /* the last one, as it came */
    uint64_t zswap_bytes; /* assumed freed since then, as is cached_bytes */
    uint64_t cached_bytes;
    uint64_t assumed_ns; /* when the first of that was assumed */
} StatLag;

/*
 * Takes a new reading, and corrects it. Returns false once, if the kernel has had time to show what
 * was assumed and has not: those moves have freed nothing.
 */
bool stat_lag_correct(StatLag *lag, SwapUsage *usage, uint64_t now_ns);
/* Notes what a move that does not show yet should have freed. */
void stat_lag_assume(StatLag *lag, uint64_t zswap_bytes, uint64_t cached_bytes, uint64_t now_ns);
