/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Faults that have been read and cannot be served yet, oldest first. Their threads sleep on, and
 * each is served when its turn comes: waking them all to try again would cost every one of them a
 * context switch for each page. Any thread may call these. None allocates.
 */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* KVM lets each vCPU have 64 faults waiting, and this is for 32 vCPUs. */
#define FAULT_QUEUE_CAPACITY 2048U

typedef struct {
    uint64_t address;
    uint64_t started_ns;
    int node;       /* where its thread runs */
    bool demanded;  /* by the guest, and not by a scan of all RAM */
    bool by_worker; /* a kernel thread waits on the VM's behalf */
} WaitingFault;

typedef struct {
    pthread_mutex_t lock;
    WaitingFault *faults;
    unsigned first;
    _Atomic unsigned count;
    _Atomic unsigned workers; /* of count */
    _Atomic bool overflowed;  /* some faults wait that are not in the queue */
} FaultQueue;

void fault_queue_init(FaultQueue *queue);
void fault_queue_destroy(FaultQueue *queue);

/* Does nothing for the address that is first already, whose thread may have been woken as a cue. */
void fault_queue_push(FaultQueue *queue, const WaitingFault *fault);
/* These two return false if it is empty. */
bool fault_queue_peek(FaultQueue *queue, WaitingFault *fault);
bool fault_queue_pop(FaultQueue *queue, WaitingFault *fault);
/* For a caller that then wakes every thread. */
void fault_queue_clear(FaultQueue *queue);
