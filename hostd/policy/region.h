/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Policies look at frames a region at a time, and count time in rounds. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "util/bitmap.h"
#include "util/frame.h"

#define REGION_FRAMES FRAME_ALIGNMENT
#define REGION_WORDS  (REGION_FRAMES / WORD_BITS)
#define MAX_REGIONS   (VM_MAX_FRAMES / REGION_FRAMES)

typedef uint32_t RegionIndex;
typedef uint32_t Round;

typedef struct {
    uint64_t words[REGION_WORDS];
} RegionBits;

static inline FrameRange region_frames(RegionIndex region)
{
    return (FrameRange){region * REGION_FRAMES, REGION_FRAMES};
}

static inline bool region_bits_any(const RegionBits *bits)
{
    uint64_t any = 0;

    for (unsigned w = 0; w < REGION_WORDS; w++)
        any |= bits->words[w];
    return any != 0;
}

static inline unsigned region_bits_count(const RegionBits *bits)
{
    return (unsigned)bitmap_count(bits->words, REGION_WORDS);
}

/* The first set bit at or after from, or REGION_FRAMES. */
static inline unsigned region_bits_next(const RegionBits *bits, unsigned from)
{
    for (; from < REGION_FRAMES; from = (from / WORD_BITS + 1) * WORD_BITS) {
        uint64_t rest = bits->words[from / WORD_BITS] >> (from % WORD_BITS);

        if (rest)
            return from + (unsigned)__builtin_ctzll(rest);
    }
    return REGION_FRAMES;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): bit is a name being declared. */
#define FOR_EACH_BIT(bit, bits)                                                                    \
    for (unsigned bit = region_bits_next(bits, 0); (bit) < REGION_FRAMES;                          \
         (bit) = region_bits_next(bits, (bit) + 1))
/* NOLINTEND(bugprone-macro-parentheses) */
