/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "pages.h"

#include <err.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#define MAX_PAGES      (1UL << 24)
#define PAGE_WORDS     (PAGE_BYTES / sizeof(uint64_t))
#define RECORD_WORDS   4
#define PHRASE_BYTES   ((RECORD_WORDS - 1) * sizeof(uint64_t))
#define MAX_LOGGED_BAD 16

/* A stamp is random but for its low bits: the kind, and one that keeps it from being 0. */
#define KIND_MASK 3U
#define STAMP_SET 4U
/* No stamp has this kind. It is not 0, so that lost stamps show as bad pages and not as a hang. */
#define HELD ((Stamp)KIND_MASK)

static const char phrases[] =
    "{\"id\":10482,\"name\":\"standard shipping\",\"status\":\"delivered\",\"currency\":\"EUR\"}"
    "GET /api/v2/orders?page=3&sort=created_at HTTP/1.1 Host: shop.example Accept: text/html "
    "SELECT customer, sum(total) FROM invoices WHERE paid IS NULL GROUP BY customer LIMIT 50; "
    "The parcel left the warehouse in the morning and should reach you within three days. We "
    "could not charge your card; please check the number and the date, and then try again. "
    "<div class=\"product\"><a href=\"/item/7731\">Blue cotton shirt</a><span>in stock</span> "
    "INFO worker 12 finished job export-report in 348 ms, 0 retries, 9 more jobs are queued. "
    "session:expires=86400;locale=en_GB;theme=dark;cart=[];last_seen=2019-04-02T17:20:44Z;ok";

uint64_t next_random(uint64_t *state)
{
    uint64_t value = *state += 0x9e3779b97f4a7c15;

    value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9;
    value = (value ^ (value >> 27)) * 0x94d049bb133111eb;
    return value ^ (value >> 31);
}

static Stamp new_stamp(uint64_t from, PageKind kind)
{
    return (next_random(&from) & ~(uint64_t)KIND_MASK) | STAMP_SET | kind;
}

static PageKind kind_of(Stamp stamp)
{
    return stamp & KIND_MASK;
}

static uint64_t first_word(Stamp stamp)
{
    return kind_of(stamp) == PAGE_ZERO ? 0 : stamp;
}

/* Pages draw on 4 to 256 phrases, so that their compressed sizes spread as real ones do. */
static void generate_text(uint64_t *words, Stamp stamp)
{
    uint64_t state = stamp;
    uint64_t choice_mask = (4U << next_random(&state) % 7) - 1;
    uint64_t base = next_random(&state) >> 32;

    for (size_t i = 0; i < PAGE_WORDS; i += RECORD_WORDS) {
        uint64_t value = next_random(&state);
        size_t offset = (base + (value & choice_mask) * 29) % (sizeof phrases - PHRASE_BYTES);

        words[i] = value;
        memcpy(&words[i + 1], phrases + offset, PHRASE_BYTES);
    }
}

static void generate(uint64_t *words, Stamp stamp)
{
    uint64_t state = stamp;

    switch (kind_of(stamp)) {
    case PAGE_TEXT:
        generate_text(words, stamp);
        break;
    case PAGE_RANDOM:
        for (size_t i = 0; i < PAGE_WORDS; i++)
            words[i] = next_random(&state);
        break;
    default:
        memset(words, 0, PAGE_BYTES);
    }
    words[0] = first_word(stamp);
}

static void *reserve(size_t size_bytes)
{
    void *memory = mmap(NULL, size_bytes, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

    if (memory == MAP_FAILED)
        err(1, "mmap");
    /* Collapsing into a huge page would touch cold pages and move them. */
    madvise(memory, size_bytes, MADV_NOHUGEPAGE);
    return memory;
}

void pages_init(Pages *pages)
{
    pages->bytes = reserve(MAX_PAGES * PAGE_BYTES);
    pages->stamps = reserve(MAX_PAGES * sizeof(Stamp));
}

void *pages_address(const Pages *pages, size_t index)
{
    return pages->bytes + index * PAGE_BYTES;
}

bool pages_grow(Pages *pages, size_t count, PageKind kind, uint64_t seed)
{
    uint64_t base = next_random(&seed);

    if (count > MAX_PAGES - pages->count)
        return false;
    for (size_t i = pages->count; i < pages->count + count; i++) {
        Stamp stamp = new_stamp(base + i, kind);

        generate(pages_address(pages, i), stamp);
        pages_release(pages, i, stamp);
    }
    pages->count += count;
    return true;
}

Stamp pages_hold(Pages *pages, size_t index)
{
    Stamp stamp;

    while ((stamp = atomic_exchange(&pages->stamps[index], HELD)) == HELD)
        sched_yield();
    return stamp;
}

void pages_release(Pages *pages, size_t index, Stamp stamp)
{
    atomic_store(&pages->stamps[index], stamp);
}

void pages_write(Pages *pages, size_t index, Stamp stamp)
{
    generate(pages_address(pages, index), stamp);
}

bool pages_matches(Pages *pages, size_t index, Stamp stamp)
{
    const uint64_t *found = pages_address(pages, index);
    uint64_t expected[PAGE_WORDS];
    size_t word = 0;

    generate(expected, stamp);
    while (word < PAGE_WORDS && found[word] == expected[word])
        word++;
    if (word == PAGE_WORDS)
        return true;
    if (pages->bad++ < MAX_LOGGED_BAD)
        warnx("bad page %zu: word %zu is %016lx, not %016lx", index, word, found[word],
              expected[word]);
    return false;
}

bool pages_peek(Pages *pages, size_t index)
{
    const uint64_t *words = pages_address(pages, index);
    Stamp stamp = pages_hold(pages, index);
    bool good = words[0] == first_word(stamp) || pages_matches(pages, index, stamp);

    pages_release(pages, index, stamp);
    return good;
}

bool pages_check(Pages *pages, size_t index)
{
    Stamp stamp = pages_hold(pages, index);
    bool good = pages_matches(pages, index, stamp);

    pages_release(pages, index, stamp);
    return good;
}

bool pages_rewrite(Pages *pages, size_t index)
{
    Stamp stamp = pages_hold(pages, index);
    bool good = pages_matches(pages, index, stamp);

    stamp = new_stamp(stamp + index, kind_of(stamp));
    generate(pages_address(pages, index), stamp);
    pages_release(pages, index, stamp);
    return good;
}
