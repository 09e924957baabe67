/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Belady's optimum. A resident frame is known by the position of its next touch alone, so the
 * resident set is a set of positions: a touch hits if its position is in it, and the victim is the
 * highest.
 */
#include "replay.h"

#define NEVER  UINT32_MAX
#define LEVELS 6U /* 64^6 covers any position */

/* A bitmap, with a summary above each level of which of its words are not 0. */
typedef struct {
    uint64_t *levels[LEVELS];
    uint32_t count;
} PositionSet;

static void set_add(PositionSet *set, uint32_t position)
{
    for (unsigned level = 0; level < LEVELS; level++, position /= WORD_BITS)
        bitmap_set(set->levels[level], position);
    set->count++;
}

static void set_remove(PositionSet *set, uint32_t position)
{
    for (unsigned level = 0; level < LEVELS; level++, position /= WORD_BITS) {
        bitmap_clear(set->levels[level], position);
        if (set->levels[level][position / WORD_BITS] != 0)
            break;
    }
    set->count--;
}

static uint32_t set_highest(const PositionSet *set)
{
    uint32_t position = 0;

    for (unsigned level = LEVELS; level-- > 0;)
        position =
            position * WORD_BITS + 63 - (uint32_t)__builtin_clzll(set->levels[level][position]);
    return position;
}

/* For each event, the next touch of the same contents. Marks the touches that have a forerunner. */
static uint32_t *find_next_touches(const Recording *recording, uint64_t *revisits)
{
    const Event *events = (const Event *)recording->events->data;
    uint32_t *next = g_new(uint32_t, recording->events->len);
    g_autofree uint32_t *upcoming = g_new(uint32_t, recording->frame_count);

    for (FrameIndex frame = 0; frame < recording->frame_count; frame++)
        upcoming[frame] = NEVER;
    for (uint32_t at = recording->events->len; at-- > 0;) {
        next[at] = events[at].kind == EVENT_DISCARD ? NEVER : upcoming[events[at].frame];
        if (next[at] != NEVER)
            bitmap_set(revisits, next[at]);
        upcoming[events[at].frame] = events[at].kind == EVENT_TOUCH ? at : NEVER;
    }
    return next;
}

uint64_t replay_optimum(const Recording *recording, FrameCount capacity, unsigned warm_up_passes)
{
    const Event *events = (const Event *)recording->events->data;
    uint32_t count = recording->events->len;
    uint32_t counted_from =
        warm_up_passes > 0 ? g_array_index(recording->passes, Pass, warm_up_passes - 1).end : 0;
    g_autofree uint64_t *revisits = g_new0(uint64_t, bitmap_words(count));
    g_autofree uint32_t *next = find_next_touches(recording, revisits);
    PositionSet resident = {0};
    uint64_t swap_ins = 0;

    for (size_t level = 0, words = count + 1; level < LEVELS; level++) {
        words = bitmap_words(words);
        resident.levels[level] = g_new0(uint64_t, words);
    }
    for (uint32_t at = 0; at < count; at++) {
        if (events[at].kind == EVENT_DISCARD)
            continue;
        if (bitmap_test(resident.levels[0], at)) {
            set_remove(&resident, at);
        } else {
            swap_ins += at >= counted_from && bitmap_test(revisits, at);
            if (resident.count == capacity)
                set_remove(&resident, set_highest(&resident));
        }
        /* A frame that is never touched again is the next victim anyway. */
        if (next[at] != NEVER)
            set_add(&resident, next[at]);
    }
    for (unsigned level = 0; level < LEVELS; level++)
        g_free(resident.levels[level]);
    return swap_ins;
}
