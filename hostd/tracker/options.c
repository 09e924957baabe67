/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "tracker/tracker.h"

#define FIELD(name) offsetof(TrackerOptions, name)

#define HOURS_NS(hours) ((hours)*3600e9)

static const char *const sampler_names[] = {"auto", "ept", "refault", NULL};

const OptionSpec tracker_option_table[] = {
    {"policy", "replacement", OPTION_CHOICE, FIELD(policy.kind), "reuse", 0, 0, policy_names},
    {"policy", "cold-after", OPTION_DURATION, FIELD(policy.cold_after_ns), "20s", 1e8, HOURS_NS(1),
     NULL},
    {"policy", "swap-in-half-life", OPTION_DURATION, FIELD(policy.swap_in_half_life_ns), "1min",
     1e9, HOURS_NS(24), NULL},
    {"policy", "idle-after", OPTION_DURATION, FIELD(policy.idle_after_ns), "0s", 0, HOURS_NS(24),
     NULL},
    {"policy", "clock-inactive-ratio", OPTION_DOUBLE, FIELD(policy.inactive_ratio), "0.667", 0.01,
     100, NULL},
    {"policy", "mglru-generations", OPTION_UINT, FIELD(policy.generations), "4", 3, 16384, NULL},
    {"policy", "mglru-scan", OPTION_CHOICE, FIELD(policy.scan), "filter", 0, 0, mglru_scan_names},
    {"sampling", "sampler", OPTION_CHOICE, FIELD(sampler), "auto", 0, 0, sampler_names},
    {"sampling", "period", OPTION_DURATION, FIELD(policy.period_ns), "3s", 2e8, HOURS_NS(1), NULL},
    {"sampling", "rounds", OPTION_UINT, FIELD(policy.rounds), "16", 2, 64, NULL},
    {"sampling", "ageing-period", OPTION_DURATION, FIELD(policy.ageing_period_ns), "30s", 1e8,
     HOURS_NS(1), NULL},
    {"sampling", "cpu-budget", OPTION_FRACTION, FIELD(cpu_budget), "1%", 0.0001, 1, NULL},
    {"sampling", "urgent-cpu-budget", OPTION_FRACTION, FIELD(urgent_cpu_budget), "5%", 0.0001, 1,
     NULL},
    {"sampling", "lc-slowdown", OPTION_FRACTION, FIELD(lc_slowdown), "1%", 0.0001, 1, NULL},
    {"sampling", "be-slowdown", OPTION_FRACTION, FIELD(be_slowdown), "5%", 0.0001, 1, NULL},
    {"sampling", "trial-cpu-budget", OPTION_FRACTION, FIELD(trial_cpu_budget), "25%", 0.0001, 1,
     NULL},
    {"sampling", "trial-slowdown", OPTION_FRACTION, FIELD(trial_slowdown), "20%", 0.0001, 1, NULL},
    {"sampling", "refault-cost", OPTION_DURATION, FIELD(refault_cost_ns), "8us", 100, 1e7, NULL},
    {"sampling", "range-cost", OPTION_DURATION, FIELD(range_cost_ns), "5us", 0, 1e7, NULL},
    {0},
};
