/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A length of time in one byte: exact below 32, then with 4 bits of mantissa, up to 507,904. */
#pragma once

#include <stdint.h>

typedef uint8_t Span;

#define SPAN_MAX UINT8_MAX

static inline unsigned span_shift(Span span)
{
    return span < 32 ? 0 : span / 16U - 1;
}

static inline uint32_t span_value(Span span)
{
    return span < 32 ? span : (16U + span % 16U) << span_shift(span);
}

/* Rounds down, and saturates. */
static inline Span span_from(uint64_t value)
{
    if (value < 32)
        return (Span)value;

    unsigned shift = 59 - (unsigned)__builtin_clzll(value);
    return shift > span_shift(SPAN_MAX) ? SPAN_MAX
                                        : (Span)((uint64_t)shift * 16 + (value >> shift));
}

/*
 * Adds the time between two readings of a clock. A long span grows by one of its large steps when
 * the clock passes a multiple of that step, so small additions are not rounded away.
 */
static inline Span span_advance(Span span, uint32_t from, uint32_t to)
{
    unsigned shift = span_shift(span);
    uint64_t steps = (to >> shift) - (from >> shift);

    return steps == 0 ? span : span_from(span_value(span) + (steps << shift));
}
