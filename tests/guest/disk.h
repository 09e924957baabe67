/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Threads that copy runs of the workload's pages to and from a disk with O_DIRECT. The stamps move
 * with the bytes, so the device works on cold pages that no CPU has touched beforehand, and a
 * transfer that the host loses in either direction leaves a page that fails its check.
 */
#ifndef WORKLOAD_DISK_H
#define WORKLOAD_DISK_H

#include "pages.h"

#include <pthread.h>

#define DISK_MAX_THREADS 64

typedef struct DiskLoad {
    Pages *pages;
    int fd;
    size_t page_count;      /* the pages that there were at the start */
    size_t run_pages;       /* in one request */
    size_t runs_per_thread; /* each thread has its own part of the disk */
    size_t thread_count;
    pthread_t threads[DISK_MAX_THREADS];
    atomic_size_t started;
    atomic_bool stopping;
    /* Requests, ever. */
    atomic_ulong reads;
    atomic_ulong writes;
    atomic_ulong errors;
} DiskLoad;

/* Overwrites the disk. Returns NULL, or why it cannot start. */
const char *disk_start(DiskLoad *load, const char *device, size_t threads, size_t run_pages);
void disk_stop(DiskLoad *load);

#endif
