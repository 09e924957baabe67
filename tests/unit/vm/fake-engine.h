/* SPDX-License-Identifier: GPL-2.0-or-later */
/* An engine with no VM behind it: a bitmap of resident frames, and switches that make it fail. */
#pragma once

#include <stdatomic.h>

#include "engine/engine.h"
#include "util/size.h"

typedef struct {
    Engine engine;
    EngineLayout *layout;
    _Atomic uint64_t *evicted; /* a bit for each frame; the others are resident */
    _Atomic uint64_t evicted_frames;
    _Atomic uint64_t evictions;

    /* Set by the test. */
    _Atomic int evict_error; /* -errno */
    _Atomic int restore_error;
    _Atomic bool pinned;       /* evictions succeed, and take nothing */
    _Atomic bool pool_is_hung; /* write-backs wait until this is cleared */
    _Atomic bool hung;         /* evictions and restores wait until this is cleared */
    _Atomic uint64_t pool_bytes;
    _Atomic FrameCount hot_frames; /* the first so many are back before each eviction begins */
    const char *alarm;

    /* What it was asked to do. */
    _Atomic unsigned calls; /* of evict, reclaim and restore, counted as they begin */
    _Atomic unsigned reclaim_calls;
    _Atomic EvictTarget target;
    EngineGrant grant;
} FakeEngine;

/* All of its RAM is resident. It has a disk of its own, which always has room. */
FakeEngine *fake_engine_new(uint64_t ram_bytes, bool picks_victims);
void fake_engine_free(FakeEngine *fake);
uint64_t fake_engine_resident_bytes(const FakeEngine *fake);

/* Runs the main loop until the condition holds. Meson's timeout ends a test that waits in vain. */
#define WAIT_FOR(condition)                                                                        \
    while (!(condition))                                                                           \
        if (!g_main_context_iteration(NULL, false))                                                \
    g_usleep(200)
