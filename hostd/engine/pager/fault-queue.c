/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/fault-queue.h"

#include "util/lock.h"

void fault_queue_init(FaultQueue *queue)
{
    /* Not zeroed, so that only the part in use takes RAM. */
    queue->faults = g_new(WaitingFault, FAULT_QUEUE_CAPACITY);
    lock_init(&queue->lock);
}

void fault_queue_destroy(FaultQueue *queue)
{
    pthread_mutex_destroy(&queue->lock);
    g_free(queue->faults);
}

void fault_queue_push(FaultQueue *queue, const WaitingFault *fault)
{
    LOCK_SCOPE(&queue->lock);
    if (queue->count == 0)
        queue->first = 0;
    else if (queue->faults[queue->first].address == fault->address)
        return;
    if (queue->count == FAULT_QUEUE_CAPACITY) {
        queue->overflowed = true;
        return;
    }
    queue->faults[(queue->first + queue->count) % FAULT_QUEUE_CAPACITY] = *fault;
    queue->workers += fault->by_worker;
    queue->count++;
}

bool fault_queue_peek(FaultQueue *queue, WaitingFault *fault)
{
    LOCK_SCOPE(&queue->lock);
    if (queue->count > 0)
        *fault = queue->faults[queue->first];
    return queue->count > 0;
}

bool fault_queue_pop(FaultQueue *queue, WaitingFault *fault)
{
    LOCK_SCOPE(&queue->lock);
    if (queue->count == 0)
        return false;
    *fault = queue->faults[queue->first];
    queue->first = (queue->first + 1) % FAULT_QUEUE_CAPACITY;
    queue->workers -= fault->by_worker;
    queue->count--;
    return true;
}

void fault_queue_clear(FaultQueue *queue)
{
    LOCK_SCOPE(&queue->lock);
    queue->count = 0;
    queue->workers = 0;
    queue->overflowed = false;
}
