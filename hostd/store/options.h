/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The settings of the pool and the tiers. docs/store.md describes each. */
#pragma once

#include "util/option.h"

typedef enum {
    REPLACEMENT_LOTTERY,
    REPLACEMENT_OLDEST,
} Replacement;

typedef struct {
    /* [pool] */
    bool admission;
    bool estimate;
    double max_ratio;
    bool count_returns;
    double write_cost;
    Replacement replacement;
    bool deduplicate;
    bool compact;
    bool recompress;
    uint64_t recompress_after_ns;
    uint64_t recompress_early_ns;
    double recompress_budget;
    unsigned zstd_level;
    bool dictionary;
    bool keep_remnants;
    /* [tiers] */
    bool keep_copies;
    bool demote;
    bool promote;
    uint64_t cool_after_ns;
    uint64_t keep_free_bytes;
    double keep_free_share;
} StoreOptions;

extern const OptionSpec store_option_specs[];
