/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "policy/unseen.h"

#include <glib.h>

#define MOST_STRIKES 16U

void unseen_left(Unseen *unseen, const UnseenTimes *times, Round now, unsigned offset)
{
    bitmap_set(unseen->marked.words, offset);
    if (unseen->window_end == 0)
        unseen->window_end = now + times->window;
    if (now >= unseen->held_until && !unseen->may_strike) {
        unseen->window_end = now + times->window;
        unseen->may_strike = true;
    }
}

/* The first may be chance, or a scan. */
static void strike(Unseen *unseen, const UnseenTimes *times, Round now)
{
    uint64_t hold = (uint64_t)times->first_hold << 2 * unseen->strikes >> 2;

    unseen->held_until = unseen->strikes ? now + (Round)MIN(hold, times->longest_hold) : now;
    unseen->strikes = (uint8_t)MIN(unseen->strikes + 1U, MOST_STRIKES);
    unseen->may_strike = false;
}

static bool are_most_back(const Unseen *unseen, const RegionBits *resident)
{
    RegionBits back;

    for (unsigned w = 0; w < REGION_WORDS; w++)
        back.words[w] = unseen->marked.words[w] & resident->words[w];
    return 2 * region_bits_count(&back) > region_bits_count(&unseen->marked);
}

void unseen_update(Unseen *unseen, const UnseenTimes *times, Round now, const RegionBits *resident,
                   const RegionBits *swapped_in)
{
    bool is_over = now > unseen->window_end;
    uint64_t back = 0;

    if (unseen->window_end == 0)
        return;
    for (unsigned w = 0; w < REGION_WORDS; w++) {
        if (is_over)
            unseen->marked.words[w] &= resident->words[w] & ~swapped_in->words[w];
        back |= unseen->marked.words[w] & swapped_in->words[w];
    }
    if (back && unseen->may_strike && are_most_back(unseen, resident))
        strike(unseen, times, now);
    if (!is_over)
        return;
    /* One quiet window proves little: other frames than the held ones may have opened it. */
    unseen->strikes -= unseen->may_strike && unseen->strikes > 0;
    unseen->may_strike = false;
    unseen->window_end = 0;
}
