/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A thread on one CPU that serves the faults of any VM that is steered to it. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "engine/pager/uffd.h"
#include "store/store.h"

#define FAULT_THREAD_ANY_CPU (-1)
#define RECENT_FAULTS        16U
#define KNOWN_THREADS        256U

typedef struct FaultThread FaultThread;

typedef struct {
    /* node is where the faulting thread last ran, if that is known and the host has several. */
    void (*serve)(void *data, FaultThread *thread, const struct uffd_msg *fault, int node);
    /* The VM has made its userfaultfd blocking, which would hold up other VMs' faults. */
    void (*tampered)(void *data);
} FaultHandler;

/*
 * One VM's userfaultfd. A thread may still hold an event for a feed that has since been closed, so
 * feeds are reused and never freed while threads run.
 */
typedef struct {
    pthread_rwlock_t lock;       /* read-held while serving; guards the next three */
    const FaultHandler *handler; /* NULL while closed */
    void *data;
    int uffd;
    _Atomic unsigned interrupted_reads;
    _Atomic unsigned fault_count;
    _Atomic pid_t recent_threads[RECENT_FAULTS];
    _Atomic uint64_t thread_nodes[KNOWN_THREADS]; /* thread << 32 | node, by thread */
} FaultFeed;

void fault_feed_note_node(FaultFeed *feed, pid_t thread, int node);

/* A read from a tier. done runs on a fault thread, or on a helper where io_uring is missing. */
typedef struct DiskRead DiskRead;
struct DiskRead {
    int fd;
    uint64_t offset;
    uint32_t size_bytes;
    bool may_block; /* so a worker has to start it */
    void *buffer;
    void (*done)(DiskRead *read, ssize_t result);
};

/* Rung on each wake-up, if it is armed: tells the steering that there are faults again. */
typedef struct {
    int eventfd;
    _Atomic bool armed;
    _Atomic int burst_left; /* if above 0, it also rings after so many faults of LC VMs */
} Doorbell;

FaultThread *fault_thread_new(int cpu, bool urgent, Doorbell *doorbell, GError **error);
/* No feed may be open on it, and no read in flight. */
void fault_thread_free(FaultThread *thread);

bool fault_thread_listen(FaultThread *thread, FaultFeed *feed);
void fault_thread_ignore(FaultThread *thread, FaultFeed *feed);
/*
 * Interrupts the thread if it is in the same read() of a userfaultfd as at the last call. Returns
 * whether it is in one.
 */
bool fault_thread_unstick(FaultThread *thread);

/* For handlers, on the thread itself. */
StoreContext *fault_thread_context(FaultThread *thread);
/* Room for PREFETCH_MAX_WINDOW pages, page-aligned. */
void *fault_thread_buffer(FaultThread *thread);
/* Starts the read without blocking. */
void fault_thread_read(FaultThread *thread, DiskRead *read);
