/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Zeroed memory that grows without moving, so that other threads may use it meanwhile. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stddef.h>

typedef struct {
    void *base;
    size_t reserved_bytes;
    size_t size_bytes;
} Arena;

/* Reserves address space only. */
bool arena_init(Arena *arena, size_t reserved_bytes, GError **error);
/* Makes the first size_bytes usable and resident. Never shrinks. */
bool arena_grow(Arena *arena, size_t size_bytes, GError **error);
/* Safe on a zeroed Arena. */
void arena_clear(Arena *arena);
