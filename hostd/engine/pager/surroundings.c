/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the host does with a VM's memory beside the pager: NUMA placement, and its own swap. */
#include "engine/pager/internal.h"

#include <sys/mman.h>
#include <sys/sysinfo.h>

#include "util/lock.h"

/* Both change at an operator's pace. A look costs nothing on a host with one node and no swap. */
#define LOOK_NS (2 * NS_PER_SECOND)
/* So many regions of a block stand for all of it: 2 ms of work, and right to within a few percent.
 */
#define SWAP_SAMPLES 128U

static void look_at_nodes(Pager *pager, Surroundings *found)
{
    NodeSet host = pager->shared->host_nodes;
    NodeSet cpuset = process_memory(pager->engine.pid).nodes & host;

    if (cpuset == 0)
        return;
    found->cpuset = cpuset == host ? 0 : cpuset;
    found->policy = node_policy_of_process(pager->engine.pid);
    for (FrameIndex frame = 0;;) {
        used_block *block = pager_block_from_frame(pager, frame);

        if (!block)
            break;

        NodePolicy policy = node_policy_of_file(block->memfd);
        NodeSet nodes = node_policy_nodes(policy.mode ? policy : found->policy, cpuset);

        found->nodes.allowed |= nodes;
        found->nodes.sole |= nodes & (nodes - 1) ? 0 : nodes;
        frame = block_end(block);
    }
    if (found->nodes.allowed == host)
        found->nodes.allowed = 0;
}

/* Frames that are on their way in or out are locked, and do not count. */
static unsigned count_swapped(const Pager *pager, const Block *block, char *mapping,
                              FrameIndex first)
{
    FrameCount count = MIN(FRAME_ALIGNMENT, block_end(block) - first);
    unsigned char in_ram[FRAME_ALIGNMENT];
    uint64_t before[FRAME_ALIGNMENT / WORD_BITS];
    unsigned swapped = 0;

    for (size_t w = 0; w < G_N_ELEMENTS(before); w++)
        before[w] = *frames_word(&pager->frames, first + (FrameIndex)w * WORD_BITS, FRAME_RESIDENT);
    if (mincore(mapping + block_offset(block, first), frames_to_bytes(count), in_ram) < 0)
        return 0;
    for (FrameCount i = 0; i < count; i++)
        swapped += !(in_ram[i] & 1) && bitmap_test(before, i) &&
                   !frame_is(&pager->frames, first + i, FRAME_LOCKED) &&
                   frame_is(&pager->frames, first + i, FRAME_RESIDENT);
    return swapped;
}

static uint64_t estimate_swapped_frames(const Pager *pager, const Block *block)
{
    size_t size_bytes = frames_to_bytes(block->frames.count);
    FrameCount regions = (FrameCount)frames_align(block->frames.count) / FRAME_ALIGNMENT;
    FrameCount stride = (regions + SWAP_SAMPLES - 1) / SWAP_SAMPLES;
    uint64_t swapped = 0;
    /* Nothing can touch this mapping, so it fills no hole. */
    char *mapping = mmap(NULL, size_bytes, PROT_NONE, MAP_SHARED, block->memfd, 0);

    if (mapping == MAP_FAILED)
        return 0;
    for (FrameCount region = (FrameCount)g_random_int_range(0, (int)stride); region < regions;
         region += stride)
        swapped +=
            count_swapped(pager, block, mapping, block->frames.first + region * FRAME_ALIGNMENT);
    munmap(mapping, size_bytes);
    return swapped * stride;
}

static void look_at_swap(Pager *pager, Surroundings *found)
{
    struct sysinfo host;

    if (sysinfo(&host) < 0 || host.freeswap == host.totalswap)
        return;
    for (FrameIndex frame = 0;;) {
        used_block *block = pager_block_from_frame(pager, frame);

        if (!block)
            return;
        found->swapped_bytes += frames_to_bytes(estimate_swapped_frames(pager, block));
        frame = block_end(block);
    }
}

void pager_look_around(Pager *pager)
{
    Surroundings found = {.due_ns = clock_now_ns() + LOOK_NS};

    if (clock_now_ns() < pager->surroundings.due_ns)
        return;
    if (pager->shared->host_nodes)
        look_at_nodes(pager, &found);
    look_at_swap(pager, &found);

    LOCK_SCOPE(&pager->lock);
    pager->surroundings = found;
}

NodePolicy pager_node_policy(Pager *pager, int node)
{
    if (!pager->shared->host_nodes)
        return (NodePolicy){0};

    LOCK_SCOPE(&pager->lock);
    return node_policy_on_behalf(pager->surroundings.policy, pager->surroundings.cpuset, node);
}
