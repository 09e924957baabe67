/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Faults on pages that are on a tier. Like the rest of the fault path, it never blocks. */
#include "engine/pager/internal.h"

#include <errno.h>

#include "util/clock.h"

#define ALL_SLOTS    ((1U << ALL_READS) - 1)
#define NARROW_SLOTS (ALL_SLOTS & ~0U << WIDE_READS)

static void read_waiting(Pager *pager, FaultThread *thread);

/* One of the kind that is wanted if that is free; else any; else -1. */
static int take_slot(Pager *pager, bool wide)
{
    uint32_t in_use = pager->reads_in_use;

    while (in_use != ALL_SLOTS) {
        uint32_t narrow = ~in_use & NARROW_SLOTS;
        int slot = __builtin_ctz(!wide && narrow ? narrow : ~in_use);

        if (atomic_compare_exchange_weak(&pager->reads_in_use, &in_use, in_use | 1U << slot))
            return slot;
    }
    return -1;
}

static void free_slot(Pager *pager, PendingRead *read)
{
    atomic_store_explicit(&read->issued_ns, 0, memory_order_relaxed);
    pager->reads_in_use &= ~(1U << (read - pager->reads));
}

static void deliver(PendingRead *read, ssize_t size)
{
    const Fault *fault = &read->fault;
    Pager *pager = fault->pager;
    const void *buffer = size == (ssize_t)read->io.size_bytes ? read->io.buffer : NULL;
    const void *page = NULL;
    int result = size < 0 ? (int)size : -EIO;

    NODE_POLICY_SCOPE(pager_node_policy(pager, fault->waiting.node));
    if (buffer)
        result = store_read_page(pager->store, &read->plan, buffer, fault->frame, &page);
    if (result == 0)
        result = pager_deliver(pager, fault->block, (FrameRange){fault->frame, 1}, page,
                               fault->waiting.demanded);
    if (result == 0)
        fault_served(fault, FAULT_SOURCE_DISK);
    else if (result != -EAGAIN)
        fault_retry_later(fault, result);
    pager_unlock_frame(pager, fault->block, fault->frame);
    if (result == -EAGAIN)
        fault_wake(pager, &fault->waiting);
    pager->prefetched +=
        pager_restore_covered(pager, fault->block, &read->plan, read->locked, buffer);
}

static void read_done(DiskRead *io, ssize_t size)
{
    PendingRead *read = (PendingRead *)io;
    Pager *pager = read->fault.pager;
    FaultThread *thread = read->fault.thread;

    deliver(read, size);
    store_read_end(pager->store, &read->plan, (int)size);
    block_put(&read->fault.block);
    free_slot(pager, read);
    /* The ring had no room, and would have none for the next either. */
    if (size == -EAGAIN)
        pager_wake_all(pager);
    else
        read_waiting(pager, thread);
    pager->unfinished_reads--;
}

static void start_or_defer(const Fault *fault)
{
    Pager *pager = fault->pager;
    FrameRange alone = {fault->frame, 1};
    FrameRange window = pager->reads_in_use == ALL_SLOTS ? alone : fault_window(fault);
    int slot = take_slot(pager, window.count > 1);

    if (slot < 0) {
        fault_defer(fault, WAIT_FOR_READ_SLOT);
        return;
    }

    PendingRead *read = &pager->reads[slot];

    if (store_read_begin(pager->store, fault->frame, (unsigned)slot < WIDE_READS ? window : alone,
                         &read->plan) != 0) {
        free_slot(pager, read);
        pager_unlock_frame(pager, fault->block, fault->frame);
        fault_wake(pager, &fault->waiting);
        return;
    }
    pager->unfinished_reads++;
    fault->block->users++;
    read->fault = *fault;
    read->locked = pager_lock_covered(pager, &read->plan);
    read->io.fd = read->plan.fd;
    read->io.offset = read->plan.offset;
    read->io.size_bytes = read->plan.length;
    read->io.may_block = read->plan.may_block;
    read->io.done = read_done;
    atomic_store_explicit(&read->issued_ns, clock_now_ns(), memory_order_relaxed);
    fault_thread_read(fault->thread, &read->io);
}

/* Follows each push and each freeing of a slot, so one of the two sees the other's work. */
static void read_waiting(Pager *pager, FaultThread *thread)
{
    Fault fault = {.pager = pager, .thread = thread};

    while (pager->reads_in_use != ALL_SLOTS &&
           pager_next_waiting(pager, WAIT_FOR_READ_SLOT, &fault.waiting)) {
        if (fault_lock(&fault)) {
            if (pager_allowed_frames(pager, fault.waiting.demanded) > 0) {
                start_or_defer(&fault);
            } else {
                fault_defer(&fault, fault.waiting.demanded ? WAIT_FOR_GRANT : WAIT_FOR_SCAN_GRANT);
                pager_cue_waiting(pager);
            }
        }
        block_put(&fault.block);
    }
}

void fault_read_from_disk(const Fault *fault)
{
    if (fault->pager->queues[WAIT_FOR_READ_SLOT].count > 0)
        fault_defer(fault, WAIT_FOR_READ_SLOT);
    else
        start_or_defer(fault);
    read_waiting(fault->pager, fault->thread);
}

uint64_t pager_oldest_read_ns(const Pager *pager)
{
    uint64_t oldest_ns = 0;

    for (unsigned i = 0; i < ALL_READS; i++) {
        uint64_t ns = atomic_load_explicit(&pager->reads[i].issued_ns, memory_order_relaxed);

        if (ns != 0 && (oldest_ns == 0 || ns < oldest_ns))
            oldest_ns = ns;
    }
    return oldest_ns;
}
