/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Adaptive swap prefetch: guesses, from a VM's last two streams, what to restore with a fault. */
#pragma once

#include <stdbool.h>

#include "util/frame.h"

#define PREFETCH_MAX_WINDOW 32U

typedef struct {
    bool enabled;
    unsigned step;       /* how near a swap-in must be to continue a stream, and how that grows */
    unsigned max_window; /* frames */
    bool shrink;         /* start streams smaller while new ones lead nowhere */
} PrefetchOptions;

typedef struct {
    FrameRange last_read;
    bool continued;
} PrefetchSlot;

/* Starts zeroed. */
typedef struct {
    PrefetchSlot slots[2];
    unsigned recent_slot;
    unsigned distrust; /* how much smaller than step a new stream's window is */
} Prefetcher;

/* Returns the frames to restore for a swap-in of frame: a range within bounds that holds it. */
FrameRange prefetch_plan(Prefetcher *prefetcher, const PrefetchOptions *options, FrameIndex frame,
                         FrameRange bounds);
