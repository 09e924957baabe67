/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The index word of a frame, format 1. From bit 63 down:
 *
 *   none         001  0:45                                             check:16
 *   same-filled  010  0:13  pattern:32                                 check:16
 *   pool         011  codec:2  has-copy:1  stamp:10  span:22  slot:10  check:16
 *   copy         110  slab:22  slot:8  hint:15                         check:16
 *   lost         111  0:45                                             check:16
 *   tier         10   slab:22  slot:8  checksum:32
 *
 * The check ties a word to its frame and store, so that a damaged one is not taken for another
 * state; zero is no valid word. A tier word needs none: its page would fail the checksum.
 * Outside the index, the check bits of an Entry are zero.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

typedef uint64_t Entry;
typedef uint32_t ObjectId; /* span:22 slot:10 */
typedef uint32_t SlotId;   /* slab:22 slot:8 */

#define SPAN_SLOT_BITS 10U
#define MAX_SPANS      (1U << 22)
#define SLAB_SLOTS     256U
#define MAX_SLABS      (1U << 22)
#define STAMP_COUNT    1024U

typedef enum {
    ENTRY_NONE = 1,
    ENTRY_FILLED = 2,
    ENTRY_POOL = 3,
    ENTRY_TIER = 4,
    ENTRY_COPY = 6,
    ENTRY_LOST = 7,
} EntryKind;

typedef enum {
    CODEC_FRESH,   /* lz4, or the page itself if it has the page's length */
    CODEC_SETTLED, /* the same, and zstd did no better */
    CODEC_ZSTD,
} Codec;

#define ENTRY_KIND_SHIFT  61U
#define ENTRY_CODEC_SHIFT 59U
#define ENTRY_STAMP_SHIFT 48U
#define ENTRY_CHECK_BITS  16U
#define ENTRY_CHECK_MASK  ((Entry)0xffff)
#define ENTRY_HINT_MASK   0x7fffU
#define ENTRY_HAS_COPY    ((Entry)1 << 58)
#define NO_ENTRY          ((Entry)ENTRY_NONE << ENTRY_KIND_SHIFT)
#define LOST_ENTRY        ((Entry)ENTRY_LOST << ENTRY_KIND_SHIFT)

static inline EntryKind entry_kind(Entry entry)
{
    return entry >> 62 == 2 ? ENTRY_TIER : (EntryKind)(entry >> ENTRY_KIND_SHIFT);
}

static inline Entry entry_make(EntryKind kind, uint32_t payload)
{
    return (Entry)kind << ENTRY_KIND_SHIFT | (Entry)payload << ENTRY_CHECK_BITS;
}

/* The pattern of a same-filled page, or the ObjectId of a pooled one. */
static inline uint32_t entry_payload(Entry entry)
{
    return (uint32_t)(entry >> ENTRY_CHECK_BITS);
}

static inline Entry entry_with_object(Entry entry, ObjectId object)
{
    return (entry & ~((Entry)UINT32_MAX << ENTRY_CHECK_BITS)) | (Entry)object << ENTRY_CHECK_BITS;
}

static inline Codec entry_codec(Entry entry)
{
    return (Codec)(entry >> ENTRY_CODEC_SHIFT & 3);
}

static inline Entry entry_with_codec(Entry entry, Codec codec)
{
    return (entry & ~((Entry)3 << ENTRY_CODEC_SHIFT)) | (Entry)codec << ENTRY_CODEC_SHIFT;
}

/* The low bits of the epoch in which the page entered the pool. */
static inline unsigned entry_stamp(Entry entry)
{
    return (entry >> ENTRY_STAMP_SHIFT) % STAMP_COUNT;
}

static inline Entry entry_with_stamp(Entry entry, uint32_t epoch)
{
    entry &= ~((Entry)(STAMP_COUNT - 1) << ENTRY_STAMP_SHIFT);
    return entry | (Entry)(epoch % STAMP_COUNT) << ENTRY_STAMP_SHIFT;
}

/* In epochs. A stamp just ahead of the epoch is that of a page newer than the caller's reading. */
static inline unsigned entry_age(Entry entry, uint32_t epoch)
{
    unsigned age = (epoch - entry_stamp(entry)) % STAMP_COUNT;

    return age < STAMP_COUNT - STAMP_COUNT / 16 ? age : 0;
}

static inline bool entry_has_copy(Entry entry)
{
    return entry_kind(entry) == ENTRY_POOL && (entry & ENTRY_HAS_COPY);
}

static inline Entry entry_make_tier(SlotId slot, uint32_t checksum)
{
    return (Entry)ENTRY_TIER << ENTRY_KIND_SHIFT | (Entry)slot << 32 | checksum;
}

static inline uint32_t entry_checksum(Entry entry)
{
    return (uint32_t)entry;
}

static inline Entry entry_make_copy(SlotId slot, uint32_t checksum)
{
    return entry_make(ENTRY_COPY, checksum & ENTRY_HINT_MASK) | (Entry)slot << 31;
}

/* Of a tier or copy entry. */
static inline SlotId entry_slot(Entry entry)
{
    return (entry >> (entry_kind(entry) == ENTRY_TIER ? 32 : 31)) % ((Entry)MAX_SLABS * SLAB_SLOTS);
}

/* Whether a copy may hold the page that has this checksum. */
static inline bool entry_copy_matches(Entry copy, uint32_t checksum)
{
    return copy == entry_make_copy(entry_slot(copy), checksum);
}
