/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * zswap may keep a page that is sent past it, and write its oldest instead. The new page is the
 * likelier to come back, so swap-ins that go by where a page was sent show too many from disk. The
 * cgroup's count of zswap's loads tells how many.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* All count from some moment in the past. */
typedef struct {
    uint64_t loads;     /* from zswap */
    uint64_t own_reads; /* pages that the daemon has read in, which are no swap-ins */
    uint64_t sent_to_pool, sent_to_disk; /* swap-ins */
} Returns;

/* Starts zeroed. */
typedef struct {
    Returns last;
    double surplus_loads, sent_to_disk; /* of late */
    double mistaken;                    /* up to `last` */
} Exchanges;

/* After each pass. Unless its loads are evidence, all swap-ins count as they were sent. */
void exchanges_follow(Exchanges *exchanges, Returns now, bool is_evidence);
/* How many of these swap-ins came from the pool. Neither that nor the rest ever falls. */
uint64_t exchanges_count_mistaken(const Exchanges *exchanges, uint64_t sent_to_disk);
