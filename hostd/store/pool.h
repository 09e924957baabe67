/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Memory for compressed pages. The pool file is a row of spans of 16 pages, each cut into slots
 * of one size class. Only the start of a span, up to its last used slot, needs memory.
 *
 * Functions named _locked need the store's lock and are fit for the fault path. The others take
 * it themselves, and may block.
 */
#pragma once

#include "store/entry.h"
#include "store/file.h"
#include "util/arena.h"

#define POOL_FILE  STORE_FILE_PREFIX "pool"
#define SPANS_FILE STORE_FILE_PREFIX "spans"

#define SPAN_PAGES   16U
#define SPAN_NONE    UINT32_MAX
#define CHUNK_SPANS  8192U /* mapped at a time */
#define CLASS_STEPS  256U  /* sizes per page that the classes tell apart */
#define MAX_CLASSES  128U
#define MAX_OVERHEAD 16U /* what an object may take beyond a page */

/* A slot's count of holders. Each sharer may also be reading, so twice MAX_SHARERS must fit. */
#define MAX_SHARERS     120U
#define SLOT_UNFINISHED UINT8_MAX

typedef struct {
    uint8_t *holders; /* per slot; NULL while the span is unused */
    uint32_t previous, next;
    uint16_t used;
    _Atomic uint16_t limit; /* slots from here on are being vacated */
    uint8_t backed_pages;
    bool listed;
    bool mapped; /* false from recovery until its pages are in our page tables */
} Span;

typedef struct {
    uint32_t slot_bytes;
    uint32_t slots;
    uint32_t open; /* a list of the spans that may have a free slot */
    uint32_t spans;
} SizeClass;

typedef struct {
    pthread_mutex_t *lock;
    pthread_mutex_t resize_lock; /* around changes to the memory behind spans; taken before lock */
    int fd;
    size_t page_bytes;
    Table classes_file; /* a byte per span */
    Arena span_arena;
    Span *spans;
    _Atomic uint32_t span_count;
    uint32_t unused; /* a list, under resize_lock */
    uint8_t *chunks[MAX_SPANS / CHUNK_SPANS];
    SizeClass classes[MAX_CLASSES];
    unsigned class_count;
    uint8_t class_of_step[CLASS_STEPS + 2];
    Counter backed_bytes;
    Counter used_bytes; /* in slots */
    Counter heap_bytes;
} Pool;

bool pool_open(Pool *pool, pthread_mutex_t *lock, const char *dir, bool create, GError **error);
/* Safe on a zeroed Pool. */
void pool_close(Pool *pool);

/* Recovery: claim each entry's object (false if it cannot exist), then settle. */
bool pool_claim(Pool *pool, ObjectId object);
void pool_settle(Pool *pool);

/* The slot stays SLOT_UNFINISHED until the caller sets its holders. Returns the RAM that this
 * took, or -errno. */
int pool_allocate(Pool *pool, size_t size_bytes, ObjectId *object);
void pool_release_locked(Pool *pool, ObjectId object);
/* Whether the object exists, has this class, and can take one more sharer. */
bool pool_can_share_locked(const Pool *pool, ObjectId object, unsigned size_class);

/* Lowers the limits of spans so that the objects above them fit below. Returns whether any did. */
bool pool_plan_compaction(Pool *pool);
/* Lifts span id's limit and gives back its memory above the last used slot; returns how much. */
uint64_t pool_trim(Pool *pool, uint32_t id);

static inline uint32_t object_span(ObjectId object)
{
    return object >> SPAN_SLOT_BITS;
}

static inline uint32_t object_slot(ObjectId object)
{
    return object % (1U << SPAN_SLOT_BITS);
}

static inline unsigned pool_class_for(const Pool *pool, size_t size_bytes)
{
    size_t step = pool->page_bytes / CLASS_STEPS;

    return pool->class_of_step[(size_bytes + step - 1) / step];
}

/* Needs no lock, but may be out of date unless the caller holds an object of the span. */
static inline unsigned pool_span_class(const Pool *pool, uint32_t span)
{
    return ((_Atomic uint8_t *)pool->classes_file.base)[span];
}

static inline uint32_t pool_slot_bytes(const Pool *pool, ObjectId object)
{
    return pool->classes[pool_span_class(pool, object_span(object))].slot_bytes;
}

static inline uint8_t *pool_span_address(const Pool *pool, uint32_t span)
{
    return pool->chunks[span / CHUNK_SPANS] + pool->page_bytes * SPAN_PAGES * (span % CHUNK_SPANS);
}

static inline uint8_t *pool_address(const Pool *pool, ObjectId object)
{
    return pool_span_address(pool, object_span(object)) +
           (size_t)object_slot(object) * pool_slot_bytes(pool, object);
}

static inline uint8_t *pool_holders_locked(const Pool *pool, ObjectId object)
{
    return &pool->spans[object_span(object)].holders[object_slot(object)];
}

static inline bool pool_is_vacating(const Pool *pool, ObjectId object)
{
    return object_slot(object) >= pool->spans[object_span(object)].limit;
}

/* RAM that holds no object. */
static inline uint64_t pool_slack_bytes(const Pool *pool)
{
    uint64_t used = pool->used_bytes, backed = pool->backed_bytes;

    return backed - MIN(used, backed);
}
