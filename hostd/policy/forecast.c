/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "policy/forecast.h"

#include <glib.h>
#include <math.h>

/* The top level is for frames used about twice a round. */
#define TOP_LEVEL_WAIT 0.5
/* The first guess at a group's rate weighs as much as this many touches. */
#define GUESS_TOUCHES 8.0F
/* However little a group is used, its older frames still rank under its younger ones. */
#define LEAST_OF_GUESS (1.0F / 32)
/* A group forgets what it saw before about this many expected or real touches. */
#define MEMORY_TOUCHES 2000.0F

/* How many waits a mean stands for, by certainty. */
static const float waits_behind[CERTAINTY_MAX + 1] = {0, 1, 3, 9};

unsigned forecast_level_of_wait(double rounds)
{
    double level = FORECAST_LEVELS - FORECAST_LEVELS_PER_OCTAVE * log2(rounds / TOP_LEVEL_WAIT);

    return (unsigned)CLAMP(level, 0, FORECAST_LEVELS - 1);
}

static float bin_middle(const Forecast *forecast, unsigned bin)
{
    return (forecast->bin_start[bin] + forecast->bin_start[bin + 1]) / 2;
}

/* Touches a round, if touches came at random at a steady rate. */
static float guess_rate(const Forecast *forecast, unsigned kind, unsigned bin)
{
    float age = bin_middle(forecast, bin);

    if (kind < UNTOUCHED_KINDS)
        return 1 / (age + 1);

    float waits = waits_behind[1 + (kind - UNTOUCHED_KINDS) / FORECAST_BINS];
    float mean_wait =
        bin_middle(forecast, (kind - UNTOUCHED_KINDS) % FORECAST_BINS) / WAIT_UNITS_PER_ROUND;
    return waits / (waits * mean_wait + age);
}

static Tally take_recent(Forecast *forecast, unsigned kind, unsigned bin, float guess)
{
    Tally *tally = &forecast->past[kind][bin];
    float weight = fmaxf(tally->touches, tally->rounds * guess);
    float keep = weight > MEMORY_TOUCHES ? MEMORY_TOUCHES / weight : 1;

    tally->touches = tally->touches * keep + (float)forecast->recent_touches[kind][bin];
    tally->rounds =
        tally->rounds * keep + (float)forecast->recent_wait[kind][bin] / WAIT_UNITS_PER_ROUND;
    forecast->recent_touches[kind][bin] = 0;
    forecast->recent_wait[kind][bin] = 0;
    return *tally;
}

/* Corrects the guess by what was seen. An age with few samples leans on the age before it. */
static void estimate_rates(Forecast *forecast, unsigned kind, float *rates)
{
    float correction = 1;

    for (unsigned bin = 0; bin < FORECAST_BINS; bin++) {
        float guess = guess_rate(forecast, kind, bin);
        Tally seen = take_recent(forecast, kind, bin, guess);

        correction =
            (seen.touches + GUESS_TOUCHES) / (seen.rounds * guess + GUESS_TOUCHES / correction);
        correction = fmaxf(correction, LEAST_OF_GUESS);
        rates[bin] = guess * correction;
    }
}

static void revise_kind(Forecast *forecast, unsigned kind)
{
    float rates[FORECAST_BINS];
    float hit[FORECAST_BINS];

    estimate_rates(forecast, kind, rates);
    for (unsigned bin = 0; bin < FORECAST_BINS; bin++)
        hit[bin] = -expm1f(-rates[bin] * (forecast->bin_start[bin + 1] - forecast->bin_start[bin]));

    for (unsigned first = 0; first < FORECAST_BINS; first++) {
        float waiting = 1;
        float hits = 0;
        float rounds_kept = 0;
        float best = 0;

        for (unsigned bin = first; bin < FORECAST_BINS && waiting > 0.01F; bin++) {
            hits += waiting * hit[bin];
            rounds_kept += waiting * hit[bin] / rates[bin];
            waiting *= 1 - hit[bin];
            best = fmaxf(best, hits / rounds_kept);
        }
        forecast->level[kind][first] = (uint8_t)forecast_level_of_wait(1 / best);
    }
}

void forecast_init(Forecast *forecast)
{
    unsigned bin = 0;

    /* Half octaves: 0, 1, 2, 3, 4, 6, 8, 12, ... */
    for (unsigned span = 1; span <= SPAN_MAX; span++) {
        uint32_t value = span_value((Span)span);
        uint32_t odd = value >> __builtin_ctz(value);

        if (odd == 1 || odd == 3)
            forecast->bin_start[++bin] = (float)value;
        forecast->bin_of[span] = (uint8_t)bin;
    }
    g_assert(bin == FORECAST_BINS - 1);
    forecast->bin_start[FORECAST_BINS] = 2 * forecast->bin_start[bin];
    for (unsigned kind = 0; kind < FORECAST_KINDS; kind++)
        revise_kind(forecast, kind);
}

void forecast_revise(Forecast *forecast)
{
    for (unsigned kind = 0; kind < FORECAST_KINDS; kind++) {
        uint64_t news = 0;

        for (unsigned bin = 0; bin < FORECAST_BINS; bin++)
            news |= forecast->recent_wait[kind][bin];
        if (news)
            revise_kind(forecast, kind);
    }
}

void history_add_touch(History *history, uint32_t extra_units, uint32_t random)
{
    float wait = (float)span_value(history->age) * WAIT_UNITS_PER_ROUND + (float)extra_units;
    float mean = (float)span_value(history->mean_wait);

    /* A wait far from the mean says that the frame is being used differently now. */
    if (history->certainty > 1 && (wait > 6 * mean + WAIT_UNITS_PER_ROUND || wait < mean / 32))
        history->certainty--;

    float waits = waits_behind[history->certainty];
    mean += (wait - mean) / (waits + 1);

    /* Two bits count to nine by chance, and the mean is rounded by chance to stay unbiased. */
    if (history->certainty < 2 || (history->certainty == 2 && random % 4 == 0))
        history->certainty++;
    float step = (float)(1U << span_shift(span_from((uint64_t)mean)));
    history->mean_wait = span_from((uint64_t)(mean + step * (float)(random >> 16) / 65536));
    history->age = 0;
}
