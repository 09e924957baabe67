/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The fault path. It runs on fault threads, and neither blocks nor allocates. */
#include "engine/pager/internal.h"

#include <errno.h>
#include <sys/eventfd.h>

#include "util/clock.h"
#include "util/crash.h"

/* Filled at a first touch that continues no earlier one: one fault costs about as much. */
#define FILL_CLUSTER 16U

/* Of one queue at a time, so that a long one does not keep other VMs' faults waiting. */
#define WAITING_PER_TURN 16U

static void wake_frame(const Pager *pager, const Block *block, FrameIndex frame)
{
    uffd_wake(pager->uffd, block_address(block, frame), frame_size_bytes());
}

void fault_wake(Pager *pager, const WaitingFault *fault)
{
    uffd_wake(pager->uffd, fault->address, frame_size_bytes());
}

void fault_retry_later(const Fault *fault, int error)
{
    Pager *pager = fault->pager;
    pid_t thread = fault->faulting_thread;

    if (error != -ESRCH && frame_is(&pager->frames, fault->frame, FRAME_EVICTED))
        pager->trouble = (uint64_t)-error << 32 | fault->frame;
    pager->failed_workers +=
        thread ? !process_has_thread(pager->engine.pid, thread) : fault->waiting.by_worker;
    if (!atomic_exchange(&pager->retry_due, true))
        eventfd_write(pager->session_bell, 1);
}

void fault_served(const Fault *fault, FaultSource source)
{
    Pager *pager = fault->pager;

    if (!fault->waiting.demanded)
        return;
    atomic_fetch_add_explicit(&pager->swap_ins[source], 1, memory_order_relaxed);
    histogram_add(&pager->latency[source], clock_now_ns() - fault->waiting.started_ns);
}

/* How many of the frames that a fault would like to bring in it may. At least its own. */
static FrameCount within_grant(const Fault *fault, FrameCount wanted)
{
    int64_t allowed = pager_allowed_frames(fault->pager, fault->waiting.demanded);

    return (FrameCount)CLAMP(allowed, 1, wanted);
}

static bool try_lock_empty(const Fault *fault, FrameIndex frame)
{
    Frames *frames = &fault->pager->frames;

    if (frame_is(frames, frame, FRAME_RESIDENT) || !frame_try_lock(frames, frame))
        return false;
    if (!frame_is(frames, frame, FRAME_RESIDENT) && !frame_is(frames, frame, FRAME_EVICTED))
        return true;
    pager_unlock_frame(fault->pager, fault->block, frame);
    return false;
}

/* Locks the empty frames around a first touch; more of them while the guest walks upwards. */
static FrameRange lock_fill(const Fault *fault)
{
    Pager *pager = fault->pager;
    FrameCount most = within_grant(fault, pager->shared->options.fill_ahead);
    FrameCount size = fault->frame == pager->fill_end ? pager->fill_count * 2 : FILL_CLUSTER;

    size = CLAMP(size, MIN(FILL_CLUSTER, most), most);

    FrameIndex low = MAX(fault->frame - fault->frame % size, fault->block->frames.first);
    FrameIndex high = MIN(low + size, block_end(fault->block));
    FrameIndex first = fault->frame;
    FrameIndex end = fault->frame + 1;

    while (end < high && try_lock_empty(fault, end))
        end++;
    while (first > low && try_lock_empty(fault, first - 1))
        first--;
    pager->fill_end = end;
    pager->fill_count = size;
    return (FrameRange){first, end - first};
}

static void fill_with_zeros(const Fault *fault)
{
    Pager *pager = fault->pager;
    FrameRange range = lock_fill(fault);
    FrameIndex end = range.first + range.count;

    for (FrameIndex frame = range.first; frame < end;) {
        ssize_t filled = uffd_fill(pager->uffd, block_address(fault->block, frame), NULL,
                                   frames_to_bytes(end - frame));

        if (filled == -EEXIST) {
            frame_became_resident(&pager->frames, frame);
            wake_frame(pager, fault->block, frame++);
            continue;
        }
        if (filled < 0) {
            fault_retry_later(fault, (int)filled);
            break;
        }

        FrameCount count = (FrameCount)((size_t)filled / frame_size_bytes());

        pager->granted_frames -= count;
        for (; count > 0; count--, frame++) {
            frame_became_resident(&pager->frames, frame);
            if (frame != fault->frame || !fault->waiting.demanded)
                frame_set(&pager->frames, frame, FRAME_UNASKED);
        }
    }
    pager_unlock(pager, fault->block, range);
    if (!fault->waiting.demanded)
        pager_note_scan_fill(pager, range);
    fault_served(fault, FAULT_SOURCE_FIRST_TOUCH);
}

FrameRange fault_window(const Fault *fault)
{
    Pager *pager = fault->pager;
    PrefetchOptions options = pager->shared->options.prefetch;
    FrameRange window = {fault->frame, 1};

    options.max_window = within_grant(fault, options.max_window);
    if (options.enabled && pthread_mutex_trylock(&pager->prefetch_lock) == 0) {
        window = prefetch_plan(&pager->prefetcher, &options, fault->frame, fault->block->frames);
        pthread_mutex_unlock(&pager->prefetch_lock);
    }
    return window;
}

static void swap_in(const Fault *fault)
{
    Pager *pager = fault->pager;
    StoreContext *context = fault_thread_context(fault->thread);
    void *buffer = fault_thread_buffer(fault->thread);
    int result = store_load(pager->store, context, fault->frame, buffer);

    if (result == -EREMOTE) {
        fault_read_from_disk(fault);
        return;
    }
    if (result == 0)
        result = pager_deliver(pager, fault->block, (FrameRange){fault->frame, 1}, buffer,
                               fault->waiting.demanded);
    pager_unlock_frame(pager, fault->block, fault->frame);
    if (result != 0) {
        fault_retry_later(fault, result);
        return;
    }
    fault_served(fault, FAULT_SOURCE_POOL);

    FrameRange window = fault_window(fault);

    if (window.count > 1)
        pager->prefetched += pager_restore_from_pool(pager, fault->block, window, context, buffer);
}

/* A write cancels an eviction. It may also meet protection that an earlier daemon left. */
static void allow_write(const Fault *fault)
{
    Pager *pager = fault->pager;

    frame_clear(&pager->frames, fault->frame, FRAME_EVICTING);

    int result =
        uffd_unprotect(pager->uffd, block_address(fault->block, fault->frame), frame_size_bytes());

    if (result < 0)
        fault_retry_later(fault, result);
    pager_unlock_frame(pager, fault->block, fault->frame);
}

/*
 * Usually the page came while this fault was queued. But if the VM has punched its own RAM without
 * telling us, a mere wake would have it fault for ever.
 */
static void fill_resident(const Fault *fault)
{
    Pager *pager = fault->pager;
    ssize_t filled =
        uffd_fill(pager->uffd, block_address(fault->block, fault->frame), NULL, frame_size_bytes());

    if (filled > 0)
        frame_clear(&pager->frames, fault->frame, FRAME_EVICTING);
    else if (filled == -EEXIST)
        wake_frame(pager, fault->block, fault->frame);
    else
        fault_retry_later(fault, (int)filled);
    pager_unlock_frame(pager, fault->block, fault->frame);
}

bool fault_lock(Fault *fault)
{
    Block *block = fault->block = pager_block_at_address(fault->pager, fault->waiting.address);

    if (!block)
        return false;
    fault->frame =
        block->frames.first +
        (FrameIndex)((fault->waiting.address - block->host_address) / frame_size_bytes());
    return frame_lock_or_await(&fault->pager->frames, fault->frame);
}

static void serve_missing(const Fault *fault)
{
    Pager *pager = fault->pager;
    bool demanded = fault->waiting.demanded;
    Wait wait = demanded ? WAIT_FOR_GRANT : WAIT_FOR_SCAN_GRANT;
    bool is_new = fault->faulting_thread != 0;

    NODE_POLICY_SCOPE(pager_node_policy(pager, fault->waiting.node));
    if (frame_is(&pager->frames, fault->frame, FRAME_RESIDENT)) {
        fill_resident(fault);
    } else if (pager_allowed_frames(pager, demanded) <= 0 ||
               (is_new && pager->queues[wait].count > 0)) {
        pager->throttled_faults += is_new;
        fault_defer(fault, wait);
    } else if (frame_is(&pager->frames, fault->frame, FRAME_EVICTED)) {
        swap_in(fault);
    } else {
        fill_with_zeros(fault);
    }
}

static void serve_waiting(Pager *pager, FaultThread *thread)
{
    bool more = false;

    if (pager->cued_ns)
        pager->cued_ns = 0;
    for (Wait wait = WAIT_FOR_GRANT; wait <= WAIT_FOR_SCAN_GRANT; wait++) {
        Fault fault = {.pager = pager, .thread = thread};
        unsigned turns = 0;

        while (pager_has_turn(pager, wait) && ++turns <= WAITING_PER_TURN &&
               pager_next_waiting(pager, wait, &fault.waiting)) {
            if (fault_lock(&fault))
                serve_missing(&fault);
            block_put(&fault.block);
        }
        more |= turns > WAITING_PER_TURN;
    }
    if (more)
        pager_cue_waiting(pager);
}

static void serve(void *data, FaultThread *thread, const struct uffd_msg *message, int node)
{
    Pager *pager = data;
    pid_t faulting_thread = (pid_t)message->arg.pagefault.feat.ptid;
    Fault fault = {
        .waiting = {.address = message->arg.pagefault.address,
                    .started_ns = clock_now_ns(),
                    .node = node,
                    .demanded = !scan_has_thread(&pager->scan, faulting_thread)},
        .pager = pager,
        .thread = thread,
        .faulting_thread = faulting_thread,
    };

    if (message->event != UFFD_EVENT_PAGEFAULT)
        return;
    crash_point("fault-read");
    if (fault_lock(&fault)) {
        if (message->arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WP)
            allow_write(&fault);
        else
            serve_missing(&fault);
    }
    block_put(&fault.block);
    serve_waiting(pager, thread);
}

static void tampered(void *data)
{
    Pager *pager = data;

    pager->tampered = true;
    eventfd_write(pager->session_bell, 1);
}

const FaultHandler pager_fault_handler = {.serve = serve, .tampered = tampered};
