/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The file with a store's header and one word per frame. */
#pragma once

#include "store/entry.h"
#include "store/file.h"
#include "util/frame.h"

#define INDEX_FILE STORE_FILE_PREFIX "index"

typedef struct {
    Table table;
    uint64_t key; /* random and never 0: names the store on tiers, and seeds its checks */
    const char *id;
    _Atomic uint64_t *words;
    _Atomic uint32_t *epoch; /* counts up as pages enter the pool */
    _Atomic FrameCount frame_count;
} Index;

bool index_create(Index *index, const char *dir, const char *id, GError **error);
/* Checks the header only. */
bool index_open(Index *index, const char *dir, GError **error);
bool index_grow(Index *index, FrameCount frame_count, GError **error);
/* Safe on a zeroed Index. */
void index_close(Index *index);

/* Adds the check, which notices any damage within 16 adjacent bits. */
static inline uint64_t index_seal(const Index *index, FrameIndex frame, Entry entry)
{
    uint64_t salt = (index->key + frame) * UINT64_C(0x9e3779b97f4a7c15) >> 48;

    if (entry_kind(entry) == ENTRY_TIER)
        return entry;
    return entry | ((entry >> 16 ^ entry >> 32 ^ entry >> 48 ^ salt) & ENTRY_CHECK_MASK);
}

/* Acquires what index_set() released: the data that the entry points to. */
static inline Entry index_get(const Index *index, FrameIndex frame)
{
    uint64_t word = atomic_load_explicit(&index->words[frame], memory_order_acquire);

    return entry_kind(word) == ENTRY_TIER ? word : word & ~ENTRY_CHECK_MASK;
}

static inline void index_set(Index *index, FrameIndex frame, Entry entry)
{
    atomic_store_explicit(&index->words[frame], index_seal(index, frame, entry),
                          memory_order_release);
}

static inline bool index_is_intact(const Index *index, FrameIndex frame)
{
    return index->words[frame] == index_seal(index, frame, index_get(index, frame));
}
