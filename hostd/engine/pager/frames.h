/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The state of each frame of a VM under the pager.
 *
 * state     memfd      store    leaves by (who)                  after a crash of the daemon
 * --------  ---------  -------  -------------------------------  ---------------------------------
 * empty     hole       -        first touch (fault thread)       empty
 * resident  page       -        evict (mover), discard (session) resident
 * evicting  protected  staged   commit (mover); a write (fault   resident; the protection goes at
 *                               thread) or a discard cancels it  the first write
 * (locked)  protected  has it   punch (mover)                    resident: the memfd wins
 * evicted   hole       has it   restore (fault thread, mover),   evicted
 *                               discard (session)
 * (locked)  page       has it   the store lets go (the restorer) resident: the memfd wins
 *
 * The bits here are all rebuilt from the memfd and the store. Every change of state, and of a
 * frame's write protection, is made under the frame's lock. A mover does not hold it while it
 * reads, compresses or writes the page; it finds out afterwards whether the frame is still
 * "evicting". A fault thread never waits for the lock: it leaves a note, and the holder wakes the
 * faulting thread, which then faults again if it has to.
 */
#pragma once

#include <stdatomic.h>

#include "util/arena.h"
#include "util/bitmap.h"
#include "util/frame.h"

typedef enum {
    FRAME_LOCKED,
    FRAME_AWAITED, /* a fault found it locked */
    FRAME_RESIDENT,
    FRAME_EVICTING, /* as well as resident */
    FRAME_EVICTED,
    FRAME_SWAPPED_IN, /* see ENGINE_BITS_SWAPPED_IN */
    FRAME_UNASKED,    /* see ENGINE_BITS_UNASKED */
    FRAME_MAYBE_HUGE, /* it may be part of a huge page */
    FRAME_FLAG_COUNT,
} FrameFlag;

/* All flags of 64 frames in one cache line: a byte per frame. */
typedef struct {
    _Atomic uint64_t words[FRAME_FLAG_COUNT];
} FrameGroup;

typedef struct {
    Arena groups;
    _Atomic uint64_t resident_count;
} Frames;

static inline size_t frames_size_bytes(FrameCount count)
{
    return bitmap_words(count) * sizeof(FrameGroup);
}

static inline _Atomic uint64_t *frames_word(const Frames *frames, FrameIndex frame, FrameFlag flag)
{
    return &((FrameGroup *)frames->groups.base)[frame / WORD_BITS].words[flag];
}

static inline bool frame_is(const Frames *frames, FrameIndex frame, FrameFlag flag)
{
    return *frames_word(frames, frame, flag) & bitmap_mask(frame);
}

/* These two return whether they changed the flag. */
static inline bool frame_set(Frames *frames, FrameIndex frame, FrameFlag flag)
{
    uint64_t mask = bitmap_mask(frame);

    return !(atomic_fetch_or(frames_word(frames, frame, flag), mask) & mask);
}

static inline bool frame_clear(Frames *frames, FrameIndex frame, FrameFlag flag)
{
    uint64_t mask = bitmap_mask(frame);

    return frame_is(frames, frame, flag) &&
           (atomic_fetch_and(frames_word(frames, frame, flag), ~mask) & mask);
}

static inline void frame_became_resident(Frames *frames, FrameIndex frame)
{
    if (frame_set(frames, frame, FRAME_RESIDENT))
        frames->resident_count++;
    frame_clear(frames, frame, FRAME_EVICTED);
}

static inline void frame_became_hole(Frames *frames, FrameIndex frame)
{
    if (frame_clear(frames, frame, FRAME_RESIDENT))
        frames->resident_count--;
    frame_clear(frames, frame, FRAME_EVICTING);
    frame_clear(frames, frame, FRAME_MAYBE_HUGE);
}

static inline bool frame_try_lock(Frames *frames, FrameIndex frame)
{
    return frame_set(frames, frame, FRAME_LOCKED);
}

/* Takes the lock, or else has its holder wake the faulting thread. */
static inline bool frame_lock_or_await(Frames *frames, FrameIndex frame)
{
    if (frame_try_lock(frames, frame))
        return true;
    /* Pairs with frame_unlock(): it sees this note, or the second try sees the lock free. */
    frame_set(frames, frame, FRAME_AWAITED);
    return frame_try_lock(frames, frame);
}

/* For threads that may block. Take several in ascending order. */
static inline void frame_lock(Frames *frames, FrameIndex frame)
{
    while (!frame_try_lock(frames, frame))
        g_usleep(50);
}

/* Returns whether a faulting thread has to be woken. */
static inline bool frame_unlock(Frames *frames, FrameIndex frame)
{
    frame_clear(frames, frame, FRAME_LOCKED);
    return frame_clear(frames, frame, FRAME_AWAITED);
}
