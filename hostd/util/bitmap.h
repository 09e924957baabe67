/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Bitmaps as arrays of 64-bit words; bit 0 of word 0 is index 0. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define WORD_BITS 64U

static inline size_t bitmap_words(uint64_t bits)
{
    return (bits + WORD_BITS - 1) / WORD_BITS;
}

static inline uint64_t bitmap_mask(uint64_t bit)
{
    return (uint64_t)1 << (bit % WORD_BITS);
}

static inline bool bitmap_test(const uint64_t *map, uint64_t bit)
{
    return map[bit / WORD_BITS] & bitmap_mask(bit);
}

static inline void bitmap_set(uint64_t *map, uint64_t bit)
{
    map[bit / WORD_BITS] |= bitmap_mask(bit);
}

static inline void bitmap_clear(uint64_t *map, uint64_t bit)
{
    map[bit / WORD_BITS] &= ~bitmap_mask(bit);
}

static inline uint64_t bitmap_count(const uint64_t *map, size_t words)
{
    uint64_t count = 0;

    for (size_t i = 0; i < words; i++)
        count += (uint64_t)__builtin_popcountll(map[i]);
    return count;
}

/* Clears the lowest set bit of *word, which must not be 0, and returns its position. */
static inline unsigned word_pop_bit(uint64_t *word)
{
    unsigned bit = (unsigned)__builtin_ctzll(*word);

    *word &= *word - 1;
    return bit;
}
