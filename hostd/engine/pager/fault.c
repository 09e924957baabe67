/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The fault path. It runs on fault threads, and neither blocks nor allocates. */
#include "engine/pager/internal.h"

#include <errno.h>
#include <sys/eventfd.h>

#include "util/clock.h"
#include "util/crash.h"

/* Filled at a first touch that continues no earlier one: one fault costs about as much. */
#define FILL_CLUSTER 16U

typedef struct {
    Pager *pager;
    FaultThread *thread;
    Block *block;
    FrameIndex frame; /* locked */
    bool demanded;    /* by the guest, and not by a scan of all RAM */
    uint64_t started_ns;
} Fault;

static void unlock_frame(Pager *pager, const Block *block, FrameIndex frame)
{
    pager_unlock(pager, block, (FrameRange){frame, 1});
}

static void wake_frame(const Pager *pager, const Block *block, FrameIndex frame)
{
    uffd_wake(pager->uffd, block_address(block, frame), frame_size_bytes());
}

/* The faulting thread waits, rather than get wrong bytes. The session has it try again. */
static void retry_later(Pager *pager, FrameIndex frame, int error)
{
    if (error != -ESRCH && frame_is(&pager->frames, frame, FRAME_EVICTED))
        pager->trouble = (uint64_t)-error << 32 | frame;
    if (!atomic_exchange(&pager->retry_due, true))
        eventfd_write(pager->session_bell, 1);
}

static void served(Pager *pager, FaultSource source, bool demanded, uint64_t started_ns)
{
    if (!demanded)
        return;
    atomic_fetch_add_explicit(&pager->swap_ins[source], 1, memory_order_relaxed);
    histogram_add(&pager->latency[source], clock_now_ns() - started_ns);
}

/* Whether the VM may grow now. If not, the next grant wakes the faulting thread. */
static bool may_grow(Pager *pager, bool demanded)
{
    if (pager->granted_frames > 0)
        return true;
    if (!pager->attention_asked && !atomic_exchange(&pager->attention_asked, true))
        eventfd_write(pager->shared->attention, 1);
    if (demanded && !pager->grant_is_binding)
        return true;
    /* Pairs with grant(): it sees this note, or we see its frames. */
    pager->awaiting_grant = true;
    if (pager->granted_frames > 0)
        return true;
    pager->throttled_faults++;
    return false;
}

/* How many of the frames that a fault would like to bring in it may. At least its own. */
static FrameCount within_grant(const Fault *fault, FrameCount wanted)
{
    int64_t granted = fault->pager->granted_frames;

    if (fault->demanded && !fault->pager->grant_is_binding)
        return wanted;
    return (FrameCount)CLAMP(granted, 1, wanted);
}

static bool try_lock_empty(const Fault *fault, FrameIndex frame)
{
    Frames *frames = &fault->pager->frames;

    if (frame_is(frames, frame, FRAME_RESIDENT) || !frame_try_lock(frames, frame))
        return false;
    if (!frame_is(frames, frame, FRAME_RESIDENT) && !frame_is(frames, frame, FRAME_EVICTED))
        return true;
    unlock_frame(fault->pager, fault->block, frame);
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
            retry_later(pager, fault->frame, (int)filled);
            break;
        }

        FrameCount count = (FrameCount)((size_t)filled / frame_size_bytes());

        pager->granted_frames -= count;
        for (; count > 0; count--, frame++) {
            frame_became_resident(&pager->frames, frame);
            if (frame != fault->frame || !fault->demanded)
                frame_set(&pager->frames, frame, FRAME_UNASKED);
        }
    }
    pager_unlock(pager, fault->block, range);
    served(pager, FAULT_SOURCE_FIRST_TOUCH, fault->demanded, fault->started_ns);
}

static FrameRange plan_window(const Fault *fault)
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

/* A wide slot if one is wanted and free; else a narrow one; else -1. */
static int take_read_slot(Pager *pager, bool wide)
{
    uint32_t in_use = pager->reads_in_use;

    for (;;) {
        uint32_t usable = ~in_use & ((1U << ALL_READS) - 1) & (wide ? ~0U : ~0U << WIDE_READS);

        if (usable == 0)
            return -1;

        int slot = __builtin_ctz(usable);

        if (atomic_compare_exchange_weak(&pager->reads_in_use, &in_use, in_use | 1U << slot))
            return slot;
    }
}

static void free_read_slot(Pager *pager, const PendingRead *read)
{
    pager->reads_in_use &= ~(1U << (read - pager->reads));
    if (pager->awaiting_read_slot && atomic_exchange(&pager->awaiting_read_slot, false))
        pager_wake_all(pager);
}

static void read_done(DiskRead *io, ssize_t size)
{
    PendingRead *read = (PendingRead *)io;
    Pager *pager = read->pager;
    used_block *block = read->block;
    const void *buffer = size == (ssize_t)io->size_bytes ? io->buffer : NULL;
    const void *page = NULL;
    int result = size < 0 ? (int)size : -EIO;

    if (buffer)
        result = store_read_page(pager->store, &read->plan, buffer, read->frame, &page);
    if (result == 0)
        result = pager_deliver(pager, block, (FrameRange){read->frame, 1}, page, read->demanded);
    if (result == 0)
        served(pager, FAULT_SOURCE_DISK, read->demanded, read->started_ns);
    else if (result != -EAGAIN)
        retry_later(pager, read->frame, result);
    unlock_frame(pager, block, read->frame);
    if (result == -EAGAIN)
        wake_frame(pager, block, read->frame);
    pager->prefetched += pager_restore_covered(pager, block, &read->plan, read->locked, buffer);
    store_read_end(pager->store, &read->plan, (int)size);
    free_read_slot(pager, read);
}

/* Returns whether a read is on its way, which then holds the frame's lock. */
static bool start_read(const Fault *fault)
{
    Pager *pager = fault->pager;
    FrameRange window = plan_window(fault);
    int slot = take_read_slot(pager, window.count > 1);

    if (slot < 0) {
        /* Pairs with free_read_slot(): it sees this note, or we see its slot. */
        pager->awaiting_read_slot = true;
        slot = take_read_slot(pager, true);
        if (slot < 0)
            return false;
    }
    if ((unsigned)slot >= WIDE_READS)
        window = (FrameRange){fault->frame, 1};

    PendingRead *read = &pager->reads[slot];

    if (store_read_begin(pager->store, fault->frame, window, &read->plan) != 0) {
        free_read_slot(pager, read);
        wake_frame(pager, fault->block, fault->frame);
        return false;
    }
    read->pager = pager;
    read->block = fault->block;
    read->block->users++;
    read->frame = fault->frame;
    read->demanded = fault->demanded;
    read->started_ns = fault->started_ns;
    read->locked = pager_lock_covered(pager, &read->plan);
    read->io.fd = read->plan.fd;
    read->io.offset = read->plan.offset;
    read->io.size_bytes = read->plan.length;
    read->io.done = read_done;
    fault_thread_read(fault->thread, &read->io);
    return true;
}

static void swap_in(const Fault *fault)
{
    Pager *pager = fault->pager;
    StoreContext *context = fault_thread_context(fault->thread);
    void *buffer = fault_thread_buffer(fault->thread);
    int result = store_load(pager->store, context, fault->frame, buffer);

    if (result == -EREMOTE) {
        if (!start_read(fault))
            unlock_frame(pager, fault->block, fault->frame);
        return;
    }
    if (result == 0)
        result = pager_deliver(pager, fault->block, (FrameRange){fault->frame, 1}, buffer,
                               fault->demanded);
    unlock_frame(pager, fault->block, fault->frame);
    if (result != 0) {
        retry_later(pager, fault->frame, result);
        return;
    }
    served(pager, FAULT_SOURCE_POOL, fault->demanded, fault->started_ns);

    FrameRange window = plan_window(fault);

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
        retry_later(pager, fault->frame, result);
    unlock_frame(pager, fault->block, fault->frame);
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
        retry_later(pager, fault->frame, (int)filled);
    unlock_frame(pager, fault->block, fault->frame);
}

static void serve(void *data, FaultThread *thread, const struct uffd_msg *message)
{
    Pager *pager = data;
    uint64_t address = message->arg.pagefault.address;

    if (message->event != UFFD_EVENT_PAGEFAULT)
        return;

    used_block *block = pager_block_at_address(pager, address);

    if (!block)
        return;

    pid_t scanner = pager->scan_thread;
    Fault fault = {
        .pager = pager,
        .thread = thread,
        .block = block,
        .frame = block->frames.first +
                 (FrameIndex)((address - block->host_address) / frame_size_bytes()),
        .demanded = scanner == 0 || scanner != (pid_t)message->arg.pagefault.feat.ptid,
        .started_ns = clock_now_ns(),
    };

    crash_point("fault-read");
    if (!frame_lock_or_await(&pager->frames, fault.frame))
        return;
    if (message->arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WP)
        allow_write(&fault);
    else if (frame_is(&pager->frames, fault.frame, FRAME_RESIDENT))
        fill_resident(&fault);
    else if (!may_grow(pager, fault.demanded))
        unlock_frame(pager, block, fault.frame);
    else if (frame_is(&pager->frames, fault.frame, FRAME_EVICTED))
        swap_in(&fault);
    else
        fill_with_zeros(&fault);
}

static void tampered(void *data)
{
    Pager *pager = data;

    pager->tampered = true;
    eventfd_write(pager->session_bell, 1);
}

const FaultHandler pager_fault_handler = {.serve = serve, .tampered = tampered};
