/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The settings of the frame policies. */
#pragma once

#include <stdint.h>

typedef enum {
    POLICY_REUSE,
    POLICY_CLOCK,
    POLICY_MGLRU,
} PolicyKind;

/* The regions that an ageing of mglru scans. */
typedef enum {
    MGLRU_SCAN_FILTER,
    MGLRU_SCAN_ALL,
    MGLRU_SCAN_NONE,
    MGLRU_SCAN_RANDOM,
} MglruScan;

/* Indexed by the enums, and ended by NULL. */
extern const char *const policy_names[];
extern const char *const mglru_scan_names[];

typedef struct {
    PolicyKind kind;
    uint64_t period_ns;        /* of reuse sampling */
    unsigned rounds;           /* in a period */
    uint64_t ageing_period_ns; /* the longest wait between two passes over all RAM */
    uint64_t cold_after_ns;    /* a frame whose next use is expected later than this is cold */
    uint64_t swap_in_half_life_ns;
    uint64_t idle_after_ns; /* 0 turns proactive saving off */
    double inactive_ratio;  /* clock: the inactive list's size over the active one's */
    unsigned generations;   /* mglru */
    MglruScan scan;         /* mglru */
} PolicyOptions;

static inline uint64_t policy_round_ns(const PolicyOptions *options)
{
    return options->period_ns / options->rounds;
}
