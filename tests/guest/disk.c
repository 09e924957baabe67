/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "disk.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Of the requests for a run that the disk holds, the others are reads. */
#define WRITE_ONE_IN 4

/* on_disk holds the stamps of the run at offset, and is all 0 until that has been written. */
static void transfer(DiskLoad *load, size_t first, off_t offset, Stamp *on_disk, bool writing)
{
    size_t size = load->run_pages * PAGE_BYTES;
    void *buffer = pages_address(load->pages, first);
    ssize_t done;

    for (size_t i = 0; i < load->run_pages; i++) {
        Stamp stamp = pages_hold(load->pages, first + i);

        if (writing)
            on_disk[i] = stamp;
    }
    done = writing ? pwrite(load->fd, buffer, size, offset) : pread(load->fd, buffer, size, offset);
    if (done != (ssize_t)size)
        load->errors++;
    for (size_t i = 0; i < load->run_pages; i++) {
        if (!writing)
            pages_matches(load->pages, first + i, on_disk[i]);
        pages_release(load->pages, first + i, on_disk[i]);
    }
    /* Otherwise copies of a few pages would spread until a lost read changed nothing. */
    for (size_t i = 0; writing && i < load->run_pages; i++)
        pages_rewrite(load->pages, first + i);
    atomic_fetch_add(writing ? &load->writes : &load->reads, 1);
}

static void *keep_copying(void *data)
{
    DiskLoad *load = data;
    size_t own = load->started++;
    uint64_t state = own;
    Stamp *stamps = calloc(load->runs_per_thread * load->run_pages, sizeof *stamps);

    if (!stamps)
        err(1, "calloc");
    while (!load->stopping) {
        size_t first = next_random(&state) % (load->page_count - load->run_pages + 1);
        size_t run = next_random(&state) % load->runs_per_thread;
        size_t block = (own * load->runs_per_thread + run) * load->run_pages;
        Stamp *on_disk = &stamps[run * load->run_pages];
        bool writing = on_disk[0] == 0 || next_random(&state) % WRITE_ONE_IN == 0;

        transfer(load, first, (off_t)(block * PAGE_BYTES), on_disk, writing);
    }
    free(stamps);
    return NULL;
}

const char *disk_start(DiskLoad *load, const char *device, size_t threads, size_t run_pages)
{
    disk_stop(load);
    if (run_pages == 0 || run_pages > load->pages->count)
        return "a request must be between one page and the filled memory";
    load->fd = open(device, O_RDWR | O_DIRECT | O_CLOEXEC);
    if (load->fd < 0)
        return strerror(errno);
    load->runs_per_thread = lseek(load->fd, 0, SEEK_END) / PAGE_BYTES / run_pages / threads;
    if (load->runs_per_thread == 0) {
        close(load->fd);
        return "the disk is smaller than one request for each thread";
    }
    load->page_count = load->pages->count;
    load->run_pages = run_pages;
    load->thread_count = threads;
    for (size_t i = 0; i < threads; i++) {
        if (pthread_create(&load->threads[i], NULL, keep_copying, load) != 0)
            errx(1, "cannot start a thread");
    }
    return NULL;
}

void disk_stop(DiskLoad *load)
{
    if (load->thread_count == 0)
        return;
    load->stopping = true;
    for (size_t i = 0; i < load->thread_count; i++)
        pthread_join(load->threads[i], NULL);
    close(load->fd);
    load->thread_count = 0;
    load->started = 0;
    load->stopping = false;
}
