/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finds the frames of a region that are in use although no sample shows it: the TLB answers for
 * them, or only QEMU or vhost touches them. Such a frame comes straight back from an eviction.
 * Each time that happens again, those that did are kept four times as long. Where many frames come
 * and go, a few always do it by chance, so it counts only if most of those that left are back.
 */
#pragma once

#include "policy/region.h"

/* In rounds. */
typedef struct {
    Round window;     /* within which a swap-in follows from the eviction */
    Round first_hold; /* at the second strike */
    Round longest_hold;
} UnseenTimes;

typedef struct {
    RegionBits marked; /* an evicted frame has only just left; a resident one came straight back */
    Round window_end;  /* 0 while no evicted frame is marked */
    Round held_until;
    uint8_t strikes;
    bool may_strike; /* the window began after the last hold, and nothing has come back in it */
} Unseen;

/* A frame that was taken for cold has been evicted. */
void unseen_left(Unseen *unseen, const UnseenTimes *times, Round now, unsigned offset);
/* Call it with every update that has swap-ins, and before each sample. */
void unseen_update(Unseen *unseen, const UnseenTimes *times, Round now, const RegionBits *resident,
                   const RegionBits *swapped_in);

static inline bool unseen_holds(const Unseen *unseen, Round now, unsigned offset)
{
    return now < unseen->held_until && bitmap_test(unseen->marked.words, offset);
}

/* The sampler has seen it touched. */
static inline void unseen_clear(Unseen *unseen, unsigned offset)
{
    bitmap_clear(unseen->marked.words, offset);
}
