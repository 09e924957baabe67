/* SPDX-License-Identifier: GPL-2.0-or-later */
/* All of vmtierd's settings: the config, and the options that each folder defines for itself. */
#pragma once

#include "config/config.h"
#include "engine/kernel/kernel.h"
#include "engine/pager/shared.h"
#include "policy/arbiter.h"
#include "store/options.h"
#include "tracker/tracker.h"

typedef struct {
    uint64_t pool_limit_bytes;
    bool follow_cgroups;
} HostOptions;

typedef struct {
    Config *config;
    HostOptions host;
    ArbiterOptions arbiter;
    /* Engines and trackers copy these when they start, so a reload does not reach them. */
    TrackerOptions tracker;
    PagerOptions pager;
    KernelOptions kernel;
    StoreOptions store;
} Settings;

/* With --rescue it cannot fail: what is wrong is skipped, with a warning. */
Settings *settings_load(const Flags *flags, GError **error);
/* Whether the settings are the same that engines and trackers copy when they start. */
bool settings_engines_equal(const Settings *a, const Settings *b);
void settings_free(Settings *settings);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Settings, settings_free)
