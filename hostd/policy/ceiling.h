/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A limit that falls below what is used is met as trials find cold frames. Until then, growth is
 * held to a ceiling, which follows the use down to the limit.
 */
#pragma once

#include <stdint.h>

/* A ceiling leaves this part for growth, and half of that is its headroom. */
#define CEILING_DIVISOR 64

typedef struct {
    uint64_t bytes;
    uint64_t followed_ns;
} Ceiling;

/* For memory that is about to be counted for the first time. */
#define CEILING_NONE ((Ceiling){UINT64_MAX, 0})

/* Returns its new bytes. The growth is all that becomes resident, swap-ins included. */
uint64_t ceiling_follow(Ceiling *ceiling, uint64_t limit_bytes, uint64_t used_bytes,
                        double growth_bytes_per_second, uint64_t now_ns);
