// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * Two bits per frame, in chunks that exist only for online RAM:
 *
 *   evicted  hidden
 *      0       0     nothing to do
 *      1       0     a file page, a free page, or one that cannot be hidden yet: sweeps try again
 *      1       1     hidden, unless it has been freed since: a sweep finds out
 *      0       1     shares a large folio with an evicted frame, or its release is unfinished
 *
 * Every change goes through visit(), which brings one folio in line with the bits.
 */
#include "guest.h"

#include <linux/bitmap.h>
#include <linux/memory_hotplug.h>
#include <linux/rcupdate.h>
#include <linux/sched.h>
#include <linux/slab.h>
#include <linux/xarray.h>

#define CHUNK_FRAMES 4096UL
/* All memory is swept in at most this many calls of frames_sweep_some(). */
#define SWEEP_STEPS 64
/* A folio that is on the move is left for the next pass. */
#define RELEASE_PASSES 16

struct chunk {
    DECLARE_BITMAP(evicted, CHUNK_FRAMES);
    DECLARE_BITMAP(hidden, CHUNK_FRAMES);
};

/* One walk over some frames. */
struct walk {
    struct chunk *chunk;
    unsigned long base_pfn; /* of the chunk */
    long allowance;         /* pages that may still be hidden; negative: release all */
    bool forget;            /* what is released no longer counts as evicted */
    unsigned long released;
};

DEFINE_MUTEX(vmtier_lock);
static DEFINE_XARRAY(chunks);
static atomic_long_t chunk_count;
static unsigned long sweep_index;
static unsigned long release_index;

static bool any_set(const unsigned long *bits, unsigned long first, unsigned long end)
{
    return find_next_bit(bits, end, first) < end;
}

static void settle_folio(struct walk *walk, struct folio *folio, unsigned long first,
                         unsigned long end)
{
    struct chunk *chunk = walk->chunk;
    long pages = end - first;
    /* A large folio goes to swap as a whole, so one evicted frame is reason to hide it. */
    bool wanted = walk->allowance >= 0 && any_set(chunk->evicted, first, end) &&
                  vmtier_folio_needs_swap(folio) && cgroups_admit(folio);

    if (wanted && folio_test_mlocked(folio))
        return;
    if (wanted && walk->allowance >= pages && vmtier_folio_hide(folio)) {
        bitmap_set(chunk->hidden, first, pages);
        walk->allowance -= pages;
        return;
    }
    if (!any_set(chunk->hidden, first, end))
        return;

    if (folio_test_mlocked(folio))
        walk->released += pages;
    if (vmtier_folio_release(folio))
        bitmap_clear(chunk->hidden, first, pages);
    if (walk->forget)
        bitmap_clear(chunk->evicted, first, pages);
}

/* Returns the bit after the folio. */
static unsigned long visit(struct walk *walk, unsigned long bit)
{
    struct folio *folio = vmtier_folio_get(walk->base_pfn + bit);
    unsigned long first, end;

    if (!folio)
        __clear_bit(bit, walk->chunk->hidden);
    if (IS_ERR_OR_NULL(folio))
        return bit + 1;

    /* Folios are aligned to their size, and none that reclaim handles is larger than a chunk. */
    if (folio_nr_pages(folio) > CHUNK_FRAMES) {
        folio_put(folio);
        return CHUNK_FRAMES;
    }
    first = round_down(bit, folio_nr_pages(folio));
    end = first + folio_nr_pages(folio);
    settle_folio(walk, folio, first, end);
    folio_put(folio);
    return end;
}

static void visit_range(struct walk *walk, unsigned long bit, unsigned long end)
{
    const struct chunk *chunk = walk->chunk;

    while (bit < end) {
        unsigned long word = chunk->evicted[BIT_WORD(bit)] | chunk->hidden[BIT_WORD(bit)];

        word &= BITMAP_FIRST_WORD_MASK(bit);
        bit = round_down(bit, BITS_PER_LONG) + (word ? __ffs(word) : BITS_PER_LONG);
        if (word && bit < end)
            bit = visit(walk, bit);
    }
    cond_resched();
}

static void enter_chunk(struct walk *walk, struct chunk *chunk, unsigned long index)
{
    walk->chunk = chunk;
    walk->base_pfn = index * CHUNK_FRAMES;
}

/* Enters the first chunk at or after *index, wrapping around, and moves *index past it. */
static bool enter_next_chunk(struct walk *walk, unsigned long *index)
{
    struct chunk *chunk = xa_find(&chunks, index, ULONG_MAX, XA_PRESENT);

    if (!chunk) {
        *index = 0;
        chunk = xa_find(&chunks, index, ULONG_MAX, XA_PRESENT);
    }
    if (chunk)
        enter_chunk(walk, chunk, (*index)++);
    return chunk;
}

static bool chunk_has_ram(unsigned long index)
{
    unsigned long pfn;

    /* Memory comes and goes in subsections. */
    for (pfn = index * CHUNK_FRAMES; pfn < (index + 1) * CHUNK_FRAMES; pfn += PAGES_PER_SUBSECTION)
        if (pfn_to_online_page(pfn))
            return true;
    return false;
}

int frames_prepare(unsigned long pfn, unsigned long end)
{
    unsigned long index;

    for (index = pfn / CHUNK_FRAMES; index < DIV_ROUND_UP(end, CHUNK_FRAMES); index++) {
        struct chunk *chunk;
        int error;

        cond_resched();
        if (xa_load(&chunks, index) || !chunk_has_ram(index))
            continue;
        chunk = kzalloc(sizeof(*chunk), GFP_KERNEL);
        if (!chunk)
            return -ENOMEM;
        error = xa_insert(&chunks, index, chunk, GFP_KERNEL);
        if (error)
            kfree(chunk);
        else
            atomic_long_inc(&chunk_count);
        if (error && error != -EBUSY)
            return error;
    }
    return 0;
}

void frames_mark(unsigned long pfn, unsigned long end, bool evicted)
{
    struct walk walk = {.allowance = relief_allowance()};
    unsigned long index;
    struct chunk *chunk;

    xa_for_each_start (&chunks, index, chunk, pfn / CHUNK_FRAMES) {
        unsigned long first, last;

        enter_chunk(&walk, chunk, index);
        if (walk.base_pfn >= end)
            break;
        first = max(pfn, walk.base_pfn) - walk.base_pfn;
        last = min(end - walk.base_pfn, CHUNK_FRAMES);
        if (evicted) {
            bitmap_set(chunk->evicted, first, last - first);
            relief_count_evictions(last - first);
        } else {
            bitmap_clear(chunk->evicted, first, last - first);
        }
        visit_range(&walk, first, last);
    }
}

void frames_sweep_some(void)
{
    struct walk walk = {.allowance = relief_allowance()};
    long count = DIV_ROUND_UP(atomic_long_read(&chunk_count), SWEEP_STEPS);

    while (count-- > 0 && enter_next_chunk(&walk, &sweep_index))
        visit_range(&walk, 0, CHUNK_FRAMES);
}

void frames_sweep_all(void)
{
    struct walk walk = {.allowance = relief_allowance()};
    unsigned long index;
    struct chunk *chunk;

    xa_for_each (&chunks, index, chunk) {
        enter_chunk(&walk, chunk, index);
        visit_range(&walk, 0, CHUNK_FRAMES);
    }
}

unsigned long frames_release(unsigned long pages, bool forget)
{
    struct walk walk = {.allowance = -1, .forget = forget};
    long count = atomic_long_read(&chunk_count);

    while (walk.released < pages && count-- > 0 && enter_next_chunk(&walk, &release_index)) {
        unsigned long bit = 0;

        while (walk.released < pages &&
               (bit = find_next_bit(walk.chunk->hidden, CHUNK_FRAMES, bit)) < CHUNK_FRAMES)
            bit = visit(&walk, bit);
        cond_resched();
    }
    return walk.released;
}

static bool any_hidden(void)
{
    unsigned long index;
    struct chunk *chunk;

    xa_for_each (&chunks, index, chunk)
        if (!bitmap_empty(chunk->hidden, CHUNK_FRAMES))
            return true;
    return false;
}

void frames_reset(void)
{
    unsigned long index;
    struct chunk *chunk;
    int pass;

    xa_for_each (&chunks, index, chunk)
        bitmap_zero(chunk->evicted, CHUNK_FRAMES);
    for (pass = 0; pass < RELEASE_PASSES && any_hidden(); pass++) {
        /* Folios change lists with interrupts off: this waits for those that were on the move. */
        if (pass > 0)
            synchronize_rcu();
        frames_sweep_all();
    }
}

void frames_free(void)
{
    unsigned long index;
    struct chunk *chunk;

    xa_for_each (&chunks, index, chunk)
        kfree(chunk);
    xa_destroy(&chunks);
    atomic_long_set(&chunk_count, 0);
}

unsigned long frames_hidden(void)
{
    unsigned long index, pages = 0;
    struct chunk *chunk;

    xa_for_each (&chunks, index, chunk)
        pages += bitmap_weight_and(chunk->evicted, chunk->hidden, CHUNK_FRAMES);
    return pages;
}
