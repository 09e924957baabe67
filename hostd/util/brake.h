/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A memory.high that vmtierd sets to slow a VM must not pass for an operator's limit, nor the other
 * way round, whichever thread or daemon reads it. So it ends in an odd number of frames.
 */
#pragma once

#include "util/frame.h"

#define BRAKE_MARK_FRAMES 379U

typedef struct {
    bool is_on;
    uint64_t room_bytes; /* that the VM may add; with none, the brake can only tighten */
    uint64_t size_bytes; /* its RAM and pool, by the figures that the room comes from */
} Brake;

static inline uint64_t brake_near(uint64_t size_bytes)
{
    uint64_t step_bytes = frames_to_bytes(FRAME_ALIGNMENT);

    return size_bytes - size_bytes % step_bytes + frames_to_bytes(BRAKE_MARK_FRAMES);
}

static inline bool is_brake(uint64_t limit_bytes)
{
    return limit_bytes == brake_near(limit_bytes);
}
