/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * How often each frame has lately come back from the store: four bits a frame. A restart forgets
 * it.
 *
 * The counts are halved by swap-ins and not by the clock, so a quiet VM keeps what is known of it.
 */
#pragma once

#include <stdatomic.h>

#include "util/arena.h"
#include "util/frame.h"

#define RETURNS_MAX 15U

typedef struct {
    Arena counts;
    _Atomic FrameCount frame_count; /* that have a count */
    uint64_t swap_ins;              /* towards the next step of halving */
    size_t next_byte;
} Returns;

bool returns_init(Returns *returns, GError **error);
/* Safe on a zeroed Returns. */
void returns_clear(Returns *returns);
/* Calls must not overlap. Without memory for it, the new frames go on counting as 0. */
void returns_grow(Returns *returns, FrameCount frame_count);
/* Calls must not overlap. The store holds stored_frames. Fault path. */
void returns_note(Returns *returns, FrameIndex frame, uint64_t stored_frames);
/* For a returns_note() that is about to come. */
void returns_prefetch(const Returns *returns, FrameIndex frame);
uint64_t returns_size_bytes(const Returns *returns);
unsigned returns_of(const Returns *returns, FrameIndex frame);
