/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "policy/quiet.h"

#include <glib.h>
#include <math.h>

/* If the last quarter of the wait found this share in use, a third as many are still unfound. */
#define FOUND_SHARE (1.0F / 270)
/* Below this share in a period, the wait goes on only if it finds fewer than at half its length. */
#define SLOW_SHARE 0.01F
#define DWINDLING  0.7F
/* Each age remembers so many frames that waited that long: some 50 touches, at FOUND_SHARE. */
#define MEMORY_FRAMES 4096.0F

/* A guest changes. What an age has seen need only last until the same frames are twice as old. */
static float fading(const QuietTimes *times, float age, Round elapsed)
{
    return exp2f(-(float)elapsed / fmaxf(age / 2, (float)times->period));
}

static void take_recent(Quiet *quiet, const QuietTimes *times, Round elapsed)
{
    for (unsigned age = 0; age <= SPAN_MAX; age++) {
        if (quiet->recent_rounds[age] == 0 && quiet->rounds[age] == 0)
            continue;

        float rounds = (float)span_value((Span)age);
        float memory = MEMORY_FRAMES * fmaxf(rounds, (float)times->period);
        float keep = fading(times, rounds, elapsed) * memory / fmaxf(quiet->rounds[age], memory);

        keep = quiet->rounds[age] * keep < 1 ? 0 : keep;
        quiet->touches[age] = quiet->touches[age] * keep + (float)quiet->recent_touches[age];
        quiet->rounds[age] = quiet->rounds[age] * keep + (float)quiet->recent_rounds[age];
        quiet->recent_touches[age] = 0;
        quiet->recent_rounds[age] = 0;
    }
}

/* The share that is touched in the last quarter of this wait. With little evidence it is large. */
static float found_before(const Quiet *quiet, Round wait)
{
    float touches = 1, rounds = 0, ages = 0;

    for (unsigned age = span_from(wait * 3UL / 4); age < span_from(wait); age++) {
        touches += quiet->touches[age];
        rounds += quiet->rounds[age];
        ages += quiet->rounds[age] * (float)span_value((Span)age);
    }
    /* By the ages that were really seen, whose mean is seven eighths of the wait if all were. */
    return rounds > 0 ? touches / rounds * (ages / rounds + 1) * 2 / 7 : INFINITY;
}

static bool may_end(const Quiet *quiet, const QuietTimes *times, Round wait)
{
    float found = found_before(quiet, wait), earlier = found_before(quiet, wait / 2);
    bool is_slow = found * 4 / (float)wait * (float)times->period <= SLOW_SHARE;

    if (found <= FOUND_SHARE)
        return true;
    /* Where heat varies widely, any longer wait would find as many again. */
    if (isfinite(found) && isfinite(earlier) && found < DWINDLING * earlier)
        return false;
    return wait >= times->cold_after || (is_slow && isfinite(earlier));
}

void quiet_revise(Quiet *quiet, const QuietTimes *times, Round elapsed)
{
    Span longest = span_from(2UL * times->cold_after);
    Span wait = span_from(MIN(times->period - 1, times->cold_after));

    take_recent(quiet, times, elapsed);
    while (wait < longest && !may_end(quiet, times, span_value(wait)))
        wait++;

    Round rounds = span_value(wait);

    /*
     * Samples lie a quarter of a period apart at least, so a short wait overshoots by about an
     * eighth. A long one gets that margin too, or a large VM would have more wrong evictions for
     * each GiB.
     */
    if (found_before(quiet, rounds) <= FOUND_SHARE)
        rounds += MAX(rounds / 8, times->period / 4) - times->period / 4;
    quiet->trial_rounds = span_value(MIN(span_from(rounds), longest));
}
