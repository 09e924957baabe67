/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Makes and splits the huge pages that huge.h describes. */
#include "engine/pager/internal.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "engine/pages.h"
#include "sample/pagemap.h"
#include "util/crash.h"
#include "util/fd.h"

/* Linux gives a process 65,530 mappings. A guest of up to 96 GiB cannot have more edges than this.
 */
#define MOST_EDGES 49152U

static int open_of_process(pid_t pid, const char *name)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/%s", (int)pid, name);

    return open(path, O_RDONLY | O_CLOEXEC);
}

bool pager_init_huge(Pager *pager, bool qemu_takes_advice, GError **error)
{
    HugePages *huge = &pager->huge;

    huge->pidfd = (int)syscall(SYS_pidfd_open, pager->engine.pid, 0);
    huge->memory_fd = open_of_process(pager->engine.pid, "mem");
    huge->pagemap_fd = open_of_process(pager->engine.pid, "pagemap");
    huge->is_possible = qemu_takes_advice && pager->shared->options.huge_pages &&
                        huge->memory_fd >= 0 && pager->shared->page_flags >= 0 &&
                        pages_advise(huge->pidfd, 0, 0, MADV_COLD) == 0;
    return arena_init(&huge->states, VM_MAX_FRAMES / FRAME_ALIGNMENT + 1, error);
}

void pager_clear_huge(Pager *pager)
{
    fd_clear(&pager->huge.pidfd);
    fd_clear(&pager->huge.memory_fd);
    fd_clear(&pager->huge.pagemap_fd);
    arena_clear(&pager->huge.states);
}

static bool is_small(const HugePages *huge, const Block *block, FrameIndex frame)
{
    return frame < block->frames.first || frame >= block_end(block) ||
           *huge_state(huge, frame) == REGION_SMALL;
}

/* The edges that a region has if it is not small. */
static unsigned small_neighbours(const HugePages *huge, const Block *block, FrameIndex first)
{
    return is_small(huge, block, first - FRAME_ALIGNMENT) +
           is_small(huge, block, first + FRAME_ALIGNMENT);
}

static void set_state(HugePages *huge, const Block *block, FrameIndex first, RegionState state)
{
    RegionState old = atomic_exchange(huge_state(huge, first), (uint8_t)state);
    int to_small = (state == REGION_SMALL) - (old == REGION_SMALL);

    huge->count += (uint64_t)(state == REGION_HUGE) - (old == REGION_HUGE);
    huge->edges += (unsigned)(to_small * (2 - 2 * (int)small_neighbours(huge, block, first)));
}

void pager_note_punch(Pager *pager, FrameIndex frame)
{
    uint8_t state = REGION_HUGE;

    if (atomic_compare_exchange_strong(huge_state(&pager->huge, frame), &state, REGION_ALLOWED))
        pager->huge.count--;
}

void pager_forget_huge(Pager *pager, const Block *block)
{
    for (FrameIndex first = block->frames.first; first < block_end(block); first += FRAME_ALIGNMENT)
        set_state(&pager->huge, block, first, REGION_SMALL);
}

static int ask_qemu(Pager *pager, const Block *block, uint32_t type, FrameRange range)
{
    VmtierDrop request = {type, 1,
                          .ranges = {{block->serial, block_offset(block, range.first),
                                      frames_to_bytes(range.count)}}};

    return channel_drop(pager->channel, &request);
}

static bool register_again(Pager *pager, const Block *block, FrameIndex first)
{
    if (uffd_register(pager->uffd, block_address(block, first), frames_to_bytes(FRAME_ALIGNMENT)) <
        0)
        return false;
    set_state(&pager->huge, block, first, REGION_ALLOWED);
    return true;
}

bool pager_forbid_huge(Pager *pager, const Block *block, FrameIndex frame)
{
    HugePages *huge = &pager->huge;
    FrameRange range = {frame - frame % FRAME_ALIGNMENT, FRAME_ALIGNMENT};

    if (is_small(huge, block, frame))
        return true;
    /* With no edge to spare, those before it go along, and the edge there only moves. */
    while (huge->edges + 2 > MOST_EDGES && !is_small(huge, block, range.first - FRAME_ALIGNMENT))
        range = (FrameRange){range.first - FRAME_ALIGNMENT, range.count + FRAME_ALIGNMENT};
    for (FrameIndex first = range.first; first <= frame; first += FRAME_ALIGNMENT)
        if (*huge_state(huge, first) == REGION_UNREGISTERED && !register_again(pager, block, first))
            return false;
    if (ask_qemu(pager, block, VMTIER_MSG_SMALL, range) < 0)
        return false;
    crash_point("huge-forbidden");
    for (FrameIndex first = range.first; first <= frame; first += FRAME_ALIGNMENT)
        set_state(huge, block, first, REGION_SMALL);
    return true;
}

/* Maps it, and returns its host page's number or 0. This read fails at a hole, and does not wait.
 */
static uint64_t find_page(const Pager *pager, uint64_t address)
{
    const HugePages *huge = &pager->huge;
    off_t offset = (off_t)(address / frame_size_bytes() * sizeof(uint64_t));
    uint64_t entry = 0;

    if (pread(huge->memory_fd, &entry, 1, (off_t)address) != 1 ||
        pread(huge->pagemap_fd, &entry, sizeof entry, offset) != sizeof entry)
        return 0;
    return entry & PAGEMAP_PRESENT ? entry & PAGEMAP_PFN_MASK : 0;
}

/* The second look shows that the kernel has not moved the page, and left its old place small. */
static bool is_small_page(const Pager *pager, uint64_t address, uint64_t number)
{
    return page_is_small(pager->shared->page_flags, number) && find_page(pager, address) == number;
}

bool pager_split_in_place(Pager *pager, const Block *block, FrameIndex frame)
{
    uint64_t address = block_address(block, frame);
    uint64_t number = find_page(pager, address);
    bool was_huge = page_is_huge(pager->shared->page_flags, number);
    FrameRange small = {frame, 1};

    if (number == 0)
        return false;
    if (!is_small_page(pager, address, number)) {
        /* Advice for a part splits the whole, unless something holds it. */
        pages_advise(pager->huge.pidfd, address, frame_size_bytes(), MADV_COLD);
        crash_point("huge-split");
        if (find_page(pager, address) != number || !is_small_page(pager, address, number))
            return false;
        if (was_huge)
            small = (FrameRange){frame - (frame - block->frames.first) % FRAME_ALIGNMENT,
                                 FRAME_ALIGNMENT};
    }
    for (FrameCount i = 0; i < small.count; i++)
        frame_clear(&pager->frames, small.first + i, FRAME_MAYBE_HUGE);
    return true;
}

static bool has_evicted_frames(const Pager *pager, FrameIndex first)
{
    uint64_t evicted = 0;

    for (FrameIndex frame = first; frame < first + FRAME_ALIGNMENT; frame += WORD_BITS)
        evicted |= *frames_word(&pager->frames, frame, FRAME_EVICTED);
    return evicted != 0;
}

/* Returns whether all of the region, which is locked and has no evicted frame, is resident now. */
static bool fill_empty_frames(Pager *pager, const Block *block, FrameIndex first)
{
    for (FrameIndex frame = first, end; frame < first + FRAME_ALIGNMENT;
         frame = MAX(end, frame + 1)) {
        for (end = frame;
             end < first + FRAME_ALIGNMENT && !frame_is(&pager->frames, end, FRAME_RESIDENT);)
            end++;
        if (end == frame)
            continue;

        ssize_t filled =
            uffd_fill(pager->uffd, block_address(block, frame), NULL, frames_to_bytes(end - frame));
        FrameCount count = (FrameCount)((size_t)MAX(filled, 0) / frame_size_bytes());

        pager->granted_frames -= count;
        for (FrameCount i = 0; i < count; i++)
            frame_became_resident(&pager->frames, frame + i);
        if (frame + count < end)
            return false;
    }
    return true;
}

/* Under write protection the kernel maps no huge page. Without holes, the region needs no pager. */
static void collapse(Pager *pager, const Block *block, FrameIndex first)
{
    HugePages *huge = &pager->huge;
    uint64_t address = block_address(block, first), size_bytes = frames_to_bytes(FRAME_ALIGNMENT);

    for (FrameIndex frame = first; frame < first + FRAME_ALIGNMENT; frame += WORD_BITS)
        *frames_word(&pager->frames, frame, FRAME_MAYBE_HUGE) = UINT64_MAX;
    set_state(huge, block, first, REGION_UNREGISTERED);
    uffd_unregister(pager->uffd, address, size_bytes);
    crash_point("huge-unregistered");

    int result = pages_advise(huge->pidfd, address, size_bytes, MADV_COLLAPSE);

    /* A page was locked, or on its way to a list. */
    if (result == -EAGAIN)
        result = pages_advise(huge->pidfd, address, size_bytes, MADV_COLLAPSE);
    crash_point("huge-collapsed");
    if (register_again(pager, block, first) && result == 0)
        set_state(huge, block, first, REGION_HUGE);
}

static bool may_join(Pager *pager, const Block *block, FrameIndex first)
{
    const HugePages *huge = &pager->huge;

    return huge->is_possible && block->surveyed && block_end(block) - first >= FRAME_ALIGNMENT &&
           block->host_address % frames_to_bytes(FRAME_ALIGNMENT) == 0 &&
           *huge_state(huge, first) != REGION_HUGE &&
           (huge->edges + 2 <= MOST_EDGES || small_neighbours(huge, block, first) < 2) &&
           shmem_is_huge_only_on_request();
}

static void join(Pager *pager, const Block *block, FrameIndex first)
{
    g_autoptr(Scratch) scratch = scratch_borrow(pager->shared);
    FrameRange region = {first, FRAME_ALIGNMENT};

    NODE_POLICY_SCOPE(pager_node_policy(pager, NODE_UNKNOWN));
    if (has_evicted_frames(pager, first))
        pager_restore_range(pager, block, region, scratch);
    /* Nothing evicts while this runs, so none can become evicted after this look. */
    if (has_evicted_frames(pager, first))
        return;
    if (*huge_state(&pager->huge, first) == REGION_SMALL)
        set_state(&pager->huge, block, first, REGION_ALLOWED);
    if (ask_qemu(pager, block, VMTIER_MSG_HUGE, region) < 0)
        return;
    crash_point("huge-allowed");
    for (FrameIndex frame = first; frame < first + FRAME_ALIGNMENT; frame++)
        frame_lock(&pager->frames, frame);
    if (fill_empty_frames(pager, block, first))
        collapse(pager, block, first);
    pager_unlock(pager, block, region);
    /* This asks for a new look at the budget, if the grant is used up. */
    pager_allowed_frames(pager, false);
}

void pager_resize_pages(Engine *engine, FrameIndex first, bool huge)
{
    Pager *pager = pager_of(engine);
    used_block *block = pager_block_from_frame(pager, first);

    if (!block || first < block->frames.first)
        return;
    if (huge && may_join(pager, block, first))
        join(pager, block, first);
    else if (!huge && pager_forbid_huge(pager, block, first))
        pager_split_in_place(pager, block, first);
}
