/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "store/pool.h"

#include <sys/mman.h>
#include <sys/stat.h>

#include "util/crash.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/frame.h"

static size_t span_bytes(const Pool *pool)
{
    return pool->page_bytes * SPAN_PAGES;
}

static size_t chunk_bytes(const Pool *pool)
{
    return span_bytes(pool) * CHUNK_SPANS;
}

static SizeClass *class_of(Pool *pool, uint32_t span)
{
    return &pool->classes[pool_span_class(pool, span)];
}

/* The classes are part of the format. Sizes that give a span as many slots share one. */
static void make_classes(Pool *pool)
{
    for (unsigned step = 1; step < G_N_ELEMENTS(pool->class_of_step); step++) {
        uint32_t slots = MIN(SPAN_PAGES * CLASS_STEPS / step, 1U << SPAN_SLOT_BITS);

        if (!pool->class_count || pool->classes[pool->class_count - 1].slots != slots)
            pool->classes[pool->class_count++] = (SizeClass){
                .slot_bytes = span_bytes(pool) / slots, .slots = slots, .open = SPAN_NONE};
        pool->class_of_step[step] = pool->class_count - 1;
    }
}

static void list_span(Pool *pool, uint32_t id)
{
    Span *span = &pool->spans[id];
    SizeClass *size_class = class_of(pool, id);

    if (span->listed)
        return;
    span->listed = true;
    span->previous = SPAN_NONE;
    span->next = size_class->open;
    if (span->next != SPAN_NONE)
        pool->spans[span->next].previous = id;
    size_class->open = id;
}

static void unlist_span(Pool *pool, uint32_t id)
{
    Span *span = &pool->spans[id];

    if (!span->listed)
        return;
    span->listed = false;
    if (span->previous == SPAN_NONE)
        class_of(pool, id)->open = span->next;
    else
        pool->spans[span->previous].next = span->next;
    if (span->next != SPAN_NONE)
        pool->spans[span->next].previous = span->previous;
}

static void push_unused(Pool *pool, uint32_t id)
{
    pool->spans[id].next = pool->unused;
    pool->unused = id;
}

/* Maps and describes the spans up to count, which the file must already cover. */
static int extend_spans(Pool *pool, uint32_t count)
{
    size_t arena_bytes = (count * sizeof(Span) / pool->page_bytes + 1) * pool->page_bytes;

    if (!arena_grow(&pool->span_arena, arena_bytes, NULL))
        return -ENOMEM;
    for (uint32_t chunk = pool->span_count / CHUNK_SPANS; chunk * CHUNK_SPANS < count; chunk++) {
        if (pool->chunks[chunk])
            continue;
        void *base = mmap(NULL, chunk_bytes(pool), PROT_READ | PROT_WRITE, MAP_SHARED, pool->fd,
                          (off_t)(chunk * chunk_bytes(pool)));
        if (base == MAP_FAILED)
            return -errno;
        madvise(base, chunk_bytes(pool), MADV_NOHUGEPAGE);
        madvise(base, chunk_bytes(pool), MADV_DONTDUMP);
        pool->chunks[chunk] = base;
    }
    counter_add(&pool->heap_bytes, (count - pool->span_count) * sizeof(Span));
    pool->span_count = count;
    return 0;
}

bool pool_open(Pool *pool, pthread_mutex_t *lock, const char *dir, bool create, GError **error)
{
    struct stat status;

    pool->lock = lock;
    lock_init(&pool->resize_lock);
    pool->page_bytes = frame_size_bytes();
    pool->unused = SPAN_NONE;
    make_classes(pool);
    pool->fd = file_open(dir, POOL_FILE, create, error);
    if (pool->fd < 0 ||
        !table_open(&pool->classes_file, dir, SPANS_FILE, create, MAX_SPANS, error) ||
        !arena_init(&pool->span_arena, MAX_SPANS * sizeof(Span) + pool->page_bytes, error))
        return false;
    pool->spans = pool->span_arena.base;
    if (fstat(pool->fd, &status) < 0)
        return fail_errno(error, "cannot read %s/%s", dir, POOL_FILE);
    errno =
        -extend_spans(pool, MIN(status.st_size / span_bytes(pool), pool->classes_file.size_bytes));
    return !errno || fail_errno(error, "cannot map %s/%s", dir, POOL_FILE);
}

void pool_close(Pool *pool)
{
    if (!pool->lock)
        return;
    for (uint32_t id = 0; id < pool->span_count; id++)
        g_free(pool->spans[id].holders);
    for (size_t chunk = 0; chunk < G_N_ELEMENTS(pool->chunks) && pool->chunks[chunk]; chunk++)
        munmap(pool->chunks[chunk], chunk_bytes(pool));
    arena_clear(&pool->span_arena);
    table_close(&pool->classes_file);
    fd_clear(&pool->fd);
    pthread_mutex_destroy(&pool->resize_lock);
}

static void start_span_locked(Pool *pool, uint32_t id, uint8_t *holders, bool mapped)
{
    SizeClass *size_class = class_of(pool, id);

    pool->spans[id].holders = holders;
    pool->spans[id].limit = size_class->slots;
    pool->spans[id].mapped = mapped;
    size_class->spans++;
    counter_add(&pool->heap_bytes, size_class->slots);
    list_span(pool, id);
}

static unsigned pages_up_to(Pool *pool, uint32_t id, uint32_t slots)
{
    return ((size_t)slots * class_of(pool, id)->slot_bytes + pool->page_bytes - 1) /
           pool->page_bytes;
}

static unsigned pages_needed(Pool *pool, uint32_t id)
{
    const Span *span = &pool->spans[id];
    uint32_t slots = span->used ? class_of(pool, id)->slots : 0;

    while (slots && !span->holders[slots - 1])
        slots--;
    return pages_up_to(pool, id, slots);
}

static void punch_from(Pool *pool, uint32_t id, unsigned first_page)
{
    file_punch(pool->fd, id * span_bytes(pool) + first_page * pool->page_bytes,
               (SPAN_PAGES - first_page) * pool->page_bytes);
}

bool pool_claim(Pool *pool, ObjectId object)
{
    uint32_t id = object_span(object);

    if (id >= pool->span_count || pool_span_class(pool, id) >= pool->class_count ||
        object_slot(object) >= class_of(pool, id)->slots)
        return false;
    if (!pool->spans[id].holders)
        start_span_locked(pool, id, g_malloc0(class_of(pool, id)->slots), false);

    uint8_t *holders = pool_holders_locked(pool, object);
    if (!*holders)
        pool->spans[id].used++;
    return ++*holders <= MAX_SHARERS;
}

void pool_settle(Pool *pool)
{
    for (uint32_t id = pool->span_count; id-- > 0;) {
        Span *span = &pool->spans[id];

        if (span->holders) {
            span->backed_pages = pages_needed(pool, id);
            counter_add(&pool->backed_bytes, span->backed_pages * pool->page_bytes);
            counter_add(&pool->used_bytes, (uint64_t)span->used * class_of(pool, id)->slot_bytes);
        } else {
            push_unused(pool, id);
        }
        if (span->backed_pages < SPAN_PAGES)
            punch_from(pool, id, span->backed_pages);
    }
}

static int add_span(Pool *pool, unsigned size_class)
{
    LOCK_SCOPE(&pool->resize_lock);
    uint32_t id = pool->unused;

    if (id == SPAN_NONE) {
        id = pool->span_count;
        int result = table_grow(&pool->classes_file, id + 1);
        if (result == 0 && ftruncate(pool->fd, (off_t)((id + 1) * span_bytes(pool))) < 0)
            result = -errno;
        if (result == 0)
            result = extend_spans(pool, id + 1);
        if (result < 0)
            return result;
    } else {
        pool->unused = pool->spans[id].next;
    }
    ((_Atomic uint8_t *)pool->classes_file.base)[id] = size_class;
    crash_point("store-span-added");

    uint8_t *holders = g_malloc0(pool->classes[size_class].slots);
    LOCK_SCOPE(pool->lock);
    start_span_locked(pool, id, holders, true);
    return 0;
}

/* Takes the lowest free slot of an open span. Sets *want_pages if the span needs more memory. */
static bool take_slot(Pool *pool, SizeClass *size_class, ObjectId *object, unsigned *want_pages)
{
    LOCK_SCOPE(pool->lock);

    while (size_class->open != SPAN_NONE) {
        uint32_t id = size_class->open;
        Span *span = &pool->spans[id];
        uint8_t *holders = memchr(span->holders, 0, span->limit);

        if (!holders || ++span->used == size_class->slots)
            unlist_span(pool, id);
        if (!holders)
            continue;
        *holders = SLOT_UNFINISHED;
        *object = id << SPAN_SLOT_BITS | (uint32_t)(holders - span->holders);
        counter_add(&pool->used_bytes, size_class->slot_bytes);
        /* A busy class takes memory in larger steps, to spare system calls. */
        unsigned needed = pages_up_to(pool, id, object_slot(*object) + 1);
        if (needed > span->backed_pages)
            *want_pages = MIN(needed + size_class->spans / 2, SPAN_PAGES);
        return true;
    }
    return false;
}

static int back_span(Pool *pool, uint32_t id, unsigned pages)
{
    LOCK_SCOPE(&pool->resize_lock);
    unsigned backed = pool->spans[id].backed_pages;

    if (pages <= backed)
        return 0;
    size_t size_bytes = (pages - backed) * pool->page_bytes;
    int result = file_populate(pool_span_address(pool, id) + backed * pool->page_bytes, size_bytes);
    if (result < 0) {
        punch_from(pool, id, backed);
        return result;
    }
    counter_add(&pool->backed_bytes, size_bytes);
    LOCK_SCOPE(pool->lock);
    pool->spans[id].backed_pages = pages;
    return (int)size_bytes;
}

int pool_allocate(Pool *pool, size_t size_bytes, ObjectId *object)
{
    unsigned size_class = pool_class_for(pool, size_bytes);
    unsigned want_pages = 0;
    int result = 0;

    while (!take_slot(pool, &pool->classes[size_class], object, &want_pages)) {
        result = add_span(pool, size_class);
        if (result < 0)
            return result;
    }
    if (want_pages)
        result = back_span(pool, object_span(*object), want_pages);
    if (result < 0) {
        LOCK_SCOPE(pool->lock);
        *pool_holders_locked(pool, *object) = 1;
        pool_release_locked(pool, *object);
    }
    return result;
}

void pool_release_locked(Pool *pool, ObjectId object)
{
    if (--*pool_holders_locked(pool, object))
        return;
    pool->spans[object_span(object)].used--;
    counter_subtract(&pool->used_bytes, pool_slot_bytes(pool, object));
    if (!pool_is_vacating(pool, object))
        list_span(pool, object_span(object));
}

bool pool_can_share_locked(const Pool *pool, ObjectId object, unsigned size_class)
{
    uint32_t id = object_span(object);

    if (id >= pool->span_count || !pool->spans[id].holders ||
        pool_span_class(pool, id) != size_class || pool_is_vacating(pool, object))
        return false;
    unsigned holders = *pool_holders_locked(pool, object);
    return holders > 0 && holders < MAX_SHARERS;
}

typedef struct {
    uint32_t id;
    uint16_t used;
    uint8_t size_class;
} OpenSpan;

static int fullest_first(const void *a, const void *b)
{
    return ((const OpenSpan *)b)->used - ((const OpenSpan *)a)->used;
}

bool pool_plan_compaction(Pool *pool)
{
    g_autoptr(GArray) open = g_array_new(FALSE, FALSE, sizeof(OpenSpan));
    uint64_t objects[MAX_CLASSES] = {0};
    bool planned = false;
    LOCK_SCOPE(&pool->resize_lock);

    for (uint32_t id = 0; id < pool->span_count; id++) {
        OpenSpan span = {.id = id, .size_class = pool_span_class(pool, id)};

        lock_take(pool->lock);
        span.used = pool->spans[id].used;
        pthread_mutex_unlock(pool->lock);
        if (pool->spans[id].holders && span.used < class_of(pool, id)->slots) {
            objects[span.size_class] += span.used;
            g_array_append_val(open, span);
        }
    }
    g_array_sort(open, fullest_first);
    for (guint i = 0; i < open->len; i++) {
        const OpenSpan *span = &g_array_index(open, OpenSpan, i);
        uint32_t limit = MIN(objects[span->size_class], pool->classes[span->size_class].slots);
        LOCK_SCOPE(pool->lock);

        objects[span->size_class] -= limit;
        pool->spans[span->id].limit = limit;
        if (limit)
            list_span(pool, span->id);
        planned |= pages_up_to(pool, span->id, limit) < pages_needed(pool, span->id);
    }
    return planned;
}

/* Returns the holders of a span that has become unused, for the caller to free. */
static uint8_t *shrink_span(Pool *pool, uint32_t id)
{
    LOCK_SCOPE(pool->lock);
    Span *span = &pool->spans[id];
    SizeClass *size_class = class_of(pool, id);
    unsigned needed = pages_needed(pool, id);

    span->backed_pages = MIN(span->backed_pages, needed);
    span->limit = size_class->slots;
    if (span->used) {
        if (span->used < size_class->slots)
            list_span(pool, id);
        return NULL;
    }
    unlist_span(pool, id);
    size_class->spans--;
    counter_subtract(&pool->heap_bytes, size_class->slots);
    push_unused(pool, id);
    return g_steal_pointer(&span->holders);
}

uint64_t pool_trim(Pool *pool, uint32_t id)
{
    LOCK_SCOPE(&pool->resize_lock);
    Span *span = &pool->spans[id];
    unsigned before = span->backed_pages;

    if (!span->holders)
        return 0;
    g_free(shrink_span(pool, id));
    if (!span->mapped)
        span->mapped =
            file_populate(pool_span_address(pool, id), span->backed_pages * pool->page_bytes) == 0;
    uint64_t freed_bytes = (before - span->backed_pages) * pool->page_bytes;
    if (freed_bytes) {
        punch_from(pool, id, span->backed_pages);
        counter_subtract(&pool->backed_bytes, freed_bytes);
        crash_point("store-span-trimmed");
    }
    return freed_bytes;
}
