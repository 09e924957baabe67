/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Holds a VM to its grant: which faults wait, and when their turn comes. Nothing here blocks. */
#include "engine/pager/internal.h"

#include <sys/eventfd.h>

#include "util/clock.h"

/* Longer than a woken thread waits for a CPU, even on a busy host. */
#define CUE_PATIENCE_NS (50 * NS_PER_MS)

static void ask_once(const Pager *pager, _Atomic bool *asked)
{
    if (!*asked && !atomic_exchange(asked, true))
        eventfd_write(pager->shared->attention, 1);
}

int64_t pager_allowed_frames(Pager *pager, bool demanded)
{
    int64_t frames = pager->granted_frames;

    if (frames <= 0)
        ask_once(pager, &pager->attention_asked);
    if (!demanded)
        return scan_may_fill(&pager->scan) ? frames : 0;
    frames += pager->slack_frames;
    if (frames <= 0)
        ask_once(pager, &pager->more_asked);
    return frames;
}

unsigned pager_waiting_workers(const Pager *pager)
{
    unsigned workers = pager->failed_workers;

    for (Wait wait = 0; wait < WAIT_KINDS; wait++)
        workers += pager->queues[wait].workers;
    return workers;
}

void fault_defer(const Fault *fault, Wait wait)
{
    Pager *pager = fault->pager;
    WaitingFault waiting = fault->waiting;

    if (fault->faulting_thread)
        waiting.by_worker = !process_has_thread(pager->engine.pid, fault->faulting_thread);
    pager_unlock_frame(pager, fault->block, fault->frame);
    fault_queue_push(&pager->queues[wait], &waiting);
    if (waiting.by_worker && pager_waiting_workers(pager) >= ENGINE_CROWD_OF_WORKERS)
        ask_once(pager, &pager->crowded);
}

bool pager_next_waiting(Pager *pager, Wait wait, WaitingFault *fault)
{
    FaultQueue *queue = &pager->queues[wait];
    bool found = queue->count > 0 && fault_queue_pop(queue, fault);

    if (queue->overflowed && queue->count == 0)
        pager_wake_all(pager);
    if (pager->crowded && pager_waiting_workers(pager) <= ENGINE_CROWD_OF_WORKERS / 2 &&
        atomic_exchange(&pager->crowded, false))
        eventfd_write(pager->shared->attention, 1);
    return found;
}

bool pager_has_turn(Pager *pager, Wait wait)
{
    return pager->queues[wait].count > 0 && pager_allowed_frames(pager, wait == WAIT_FOR_GRANT) > 0;
}

void pager_cue_waiting(Pager *pager)
{
    for (Wait wait = WAIT_FOR_GRANT; wait <= WAIT_FOR_SCAN_GRANT; wait++) {
        WaitingFault first;

        if (!pager_has_turn(pager, wait) || !fault_queue_peek(&pager->queues[wait], &first))
            continue;

        uint64_t cued_ns = 0;
        uint64_t now_ns = clock_now_ns();

        if (atomic_compare_exchange_strong(&pager->cued_ns, &cued_ns, now_ns)) {
            fault_wake(pager, &first);
        } else if (now_ns > cued_ns + CUE_PATIENCE_NS) {
            /* That thread has left its fault on a signal, and others may have too. */
            pager->cued_ns = 0;
            pager_wake_all(pager);
        }
    }
}

void pager_grant(Engine *engine, const EngineGrant *grant)
{
    Pager *pager = pager_of(engine);

    steering_set_urgent(pager->shared->steering, pager->steered, grant->vm_class == VM_CLASS_LC);
    store_set_pool_fill(pager->store, grant->pool_fill);
    if (grant->tighten)
        store_hurry_recompression(pager->store);
    pager->slack_frames = grant->slack_frames;
    pager->granted_frames = grant->frames;
    /* With nothing granted the loop knows of the need, and looks again soon unasked. */
    pager->attention_asked = grant->frames <= 0;
    pager->more_asked = grant->slack_frames <= 0;
    /* Pairs with serve_waiting(), which follows each push: one of the two sees the other's work. */
    pager_cue_waiting(pager);
}
