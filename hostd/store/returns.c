/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "store/returns.h"

#define COUNT_BITS      4U
#define COUNTS_PER_BYTE 2U
#define LOW_BITS        0x77U

/* All counts are halved in the time of this many swap-ins for each stored frame. */
#define HALF_LIFE_SWAP_INS 8U
/* Keeps the fault path short where few frames of many are stored. */
#define MAX_HALVED_BYTES 16U

static size_t bytes_for(FrameCount frame_count)
{
    return ((size_t)frame_count + COUNTS_PER_BYTE - 1) / COUNTS_PER_BYTE;
}

static unsigned load_byte(const Returns *returns, size_t at)
{
    return atomic_load_explicit((_Atomic uint8_t *)returns->counts.base + at, memory_order_relaxed);
}

static void store_byte(Returns *returns, size_t at, unsigned value)
{
    atomic_store_explicit((_Atomic uint8_t *)returns->counts.base + at, value,
                          memory_order_relaxed);
}

static unsigned shift_of(FrameIndex frame)
{
    return frame % COUNTS_PER_BYTE * COUNT_BITS;
}

bool returns_init(Returns *returns, GError **error)
{
    return arena_init(&returns->counts, bytes_for(VM_MAX_FRAMES), error);
}

void returns_clear(Returns *returns)
{
    arena_clear(&returns->counts);
}

void returns_grow(Returns *returns, FrameCount frame_count)
{
    if (frame_count > returns->frame_count &&
        arena_grow(&returns->counts, bytes_for(frame_count), NULL))
        returns->frame_count = frame_count;
}

uint64_t returns_size_bytes(const Returns *returns)
{
    return bytes_for(returns->frame_count);
}

unsigned returns_of(const Returns *returns, FrameIndex frame)
{
    if (frame >= returns->frame_count)
        return 0;
    return load_byte(returns, frame / COUNTS_PER_BYTE) >> shift_of(frame) & RETURNS_MAX;
}

void returns_prefetch(const Returns *returns, FrameIndex frame)
{
    if (frame < returns->frame_count)
        __builtin_prefetch((const uint8_t *)returns->counts.base + frame / COUNTS_PER_BYTE, 1);
}

/* A hand goes round the counts, a little at each swap-in. */
static void halve_some(Returns *returns, uint64_t stored_frames)
{
    size_t size_bytes = bytes_for(returns->frame_count);
    uint64_t per_byte = HALF_LIFE_SWAP_INS * MAX(stored_frames, 1);

    returns->swap_ins += MIN(size_bytes, MAX_HALVED_BYTES * per_byte);
    for (unsigned i = 0; i < MAX_HALVED_BYTES && returns->swap_ins >= per_byte; i++) {
        size_t at = returns->next_byte++ % size_bytes;

        store_byte(returns, at, load_byte(returns, at) >> 1 & LOW_BITS);
        returns->swap_ins -= per_byte;
    }
}

void returns_note(Returns *returns, FrameIndex frame, uint64_t stored_frames)
{
    size_t at = frame / COUNTS_PER_BYTE;

    if (frame >= returns->frame_count)
        return;
    halve_some(returns, stored_frames);
    if (returns_of(returns, frame) < RETURNS_MAX)
        store_byte(returns, at, load_byte(returns, at) + (1U << shift_of(frame)));
}
