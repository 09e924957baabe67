/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Threads that keep some of the workload's pages in use. */
#ifndef WORKLOAD_HOT_H
#define WORKLOAD_HOT_H

#include "pages.h"

#include <pthread.h>

#define HOT_MAX_THREADS 64

/* The hot pages are first, first + stride, and so on: count in all. */
typedef struct HotSpec {
    size_t first;
    size_t count;
    size_t stride;
    size_t threads;
    unsigned long pause_ms; /* after each pass */
    unsigned long step_ms;  /* after each page */
    bool write;
} HotSpec;

typedef struct HotSet {
    Pages *pages;
    HotSpec spec;
    pthread_t threads[HOT_MAX_THREADS];
    atomic_size_t started;
    atomic_bool stopping;
    atomic_ulong operations; /* pages visited, ever */
} HotSet;

/* Replaces the hot set. The spec must lie within the pages. */
void hot_start(HotSet *hot, const HotSpec *spec);
void hot_stop(HotSet *hot);
bool hot_contains(const HotSet *hot, size_t index);

#endif
