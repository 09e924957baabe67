/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The workload's memory. Each page has a stamp, kept elsewhere, from which all its bytes follow.
 * Every write gives the page a new stamp, so a stale, misplaced or zeroed page cannot pass.
 */
#ifndef WORKLOAD_PAGES_H
#define WORKLOAD_PAGES_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PAGE_BYTES 4096UL

typedef enum PageKind {
    PAGE_TEXT,   /* records of numbers and phrases: lz4 makes them about half as large */
    PAGE_RANDOM, /* incompressible */
    PAGE_ZERO,
} PageKind;

/* Never 0. */
typedef uint64_t Stamp;

typedef struct Pages {
    char *bytes;
    _Atomic Stamp *stamps;
    size_t count;
    atomic_ulong bad; /* checks that have failed, ever */
} Pages;

/* The next number of the sequence that state is in (splitmix64). */
uint64_t next_random(uint64_t *state);

/* Reserves address space only. Exits on failure. */
void pages_init(Pages *pages);
/* Returns false if that is more than the address space holds. */
bool pages_grow(Pages *pages, size_t count, PageKind kind, uint64_t seed);
void *pages_address(const Pages *pages, size_t index);

/* Holding a page does not touch it. Take several in rising order. */
Stamp pages_hold(Pages *pages, size_t index);
void pages_release(Pages *pages, size_t index, Stamp stamp);
/* Gives a held page the bytes that follow from the stamp. */
void pages_write(Pages *pages, size_t index, Stamp stamp);
/* Compares all of a held page with the stamp. A failure is counted and logged. */
bool pages_matches(Pages *pages, size_t index, Stamp stamp);

/* These hold the page themselves. peek checks one word; rewrite checks all, then writes all. */
bool pages_peek(Pages *pages, size_t index);
bool pages_check(Pages *pages, size_t index);
bool pages_rewrite(Pages *pages, size_t index);

#endif
