/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "store/options.h"

static const char *const replacements[] = {"lottery", "oldest", NULL};

#define FIELD(name) offsetof(StoreOptions, name)

const OptionSpec store_option_specs[] = {
    {"pool", "admission", OPTION_BOOL, FIELD(admission), "true", 0, 0, NULL},
    {"pool", "estimate", OPTION_BOOL, FIELD(estimate), "true", 0, 0, NULL},
    {"pool", "max-ratio", OPTION_FRACTION, FIELD(max_ratio), "90%", 0.1, 1, NULL},
    {"pool", "count-returns", OPTION_BOOL, FIELD(count_returns), "true", 0, 0, NULL},
    {"pool", "write-cost", OPTION_DOUBLE, FIELD(write_cost), "1", 0, 100, NULL},
    {"pool", "replacement", OPTION_CHOICE, FIELD(replacement), "lottery", 0, 0, replacements},
    {"pool", "deduplicate", OPTION_BOOL, FIELD(deduplicate), "true", 0, 0, NULL},
    {"pool", "compact", OPTION_BOOL, FIELD(compact), "true", 0, 0, NULL},
    {"pool", "recompress", OPTION_BOOL, FIELD(recompress), "true", 0, 0, NULL},
    {"pool", "recompress-after", OPTION_DURATION, FIELD(recompress_after_ns), "60s", 0, 0, NULL},
    {"pool", "recompress-early", OPTION_DURATION, FIELD(recompress_early_ns), "2s", 0, 0, NULL},
    {"pool", "recompress-budget", OPTION_FRACTION, FIELD(recompress_budget), "0.05%", 0.00001, 1,
     NULL},
    {"pool", "zstd-level", OPTION_UINT, FIELD(zstd_level), "6", 1, 19, NULL},
    {"pool", "dictionary", OPTION_BOOL, FIELD(dictionary), "true", 0, 0, NULL},
    {"pool", "keep-remnants", OPTION_BOOL, FIELD(keep_remnants), "true", 0, 0, NULL},
    {"tiers", "keep-copies", OPTION_BOOL, FIELD(keep_copies), "true", 0, 0, NULL},
    {"tiers", "demote", OPTION_BOOL, FIELD(demote), "true", 0, 0, NULL},
    {"tiers", "promote", OPTION_BOOL, FIELD(promote), "true", 0, 0, NULL},
    {"tiers", "cool-after", OPTION_DURATION, FIELD(cool_after_ns), "5s", 0, 0, NULL},
    {"tiers", "keep-free", OPTION_SIZE, FIELD(keep_free_bytes), "256MiB", 0, 0, NULL},
    {"tiers", "keep-free-share", OPTION_FRACTION, FIELD(keep_free_share), "10%", 0, 0.9, NULL},
    {0},
};
