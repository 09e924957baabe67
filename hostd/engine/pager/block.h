/* SPDX-License-Identifier: GPL-2.0-or-later */
/* One block of guest RAM: its memfd and its DMA pins. */
#pragma once

#include <stdatomic.h>

#include "engine/pager/message.h"
#include "util/frame.h"

typedef struct {
    uint64_t serial;
    uint64_t host_address;
    FrameRange frames; /* first is set when the pager places the block */
    int memfd;
    const _Atomic uint32_t *pins;
    _Atomic bool surveyed; /* the pager knows which of its frames are resident */
    _Atomic unsigned users;
} Block;

/* Takes the descriptors of a BLOCK message, if they are what they claim to be. */
Block *block_new(Message *message, GError **error);
void block_free(Block *block);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Block, block_free)

static inline uint64_t block_offset(const Block *block, FrameIndex frame)
{
    return frames_to_bytes(frame - block->frames.first);
}

static inline uint64_t block_address(const Block *block, FrameIndex frame)
{
    return block->host_address + block_offset(block, frame);
}

static inline FrameIndex block_end(const Block *block)
{
    return block->frames.first + block->frames.count;
}

static inline bool block_is_pinned(const Block *block, FrameIndex frame)
{
    return block->pins[block_offset(block, frame) >> VMTIER_PIN_SHIFT] != 0;
}

/* False if the range does not lie within the block. */
bool block_frames_of(const Block *block, const VmtierRange *range, FrameRange *frames);

/* These return 0 or -errno. They never map the memfd, which would fill its holes. */
int block_read(const Block *block, FrameRange range, void *pages);
int block_write(const Block *block, FrameRange range, const void *pages);
int block_punch(const Block *block, FrameRange range);

/* The first frame from here on that the memfd has a page for, or has none for; or the end. */
FrameIndex block_next_page(const Block *block, FrameIndex frame);
FrameIndex block_next_hole(const Block *block, FrameIndex frame);

/* Whether any shared memory on this host may be in huge pages. */
bool shmem_may_be_huge(void);
/* Whether the host has huge pages on, and khugepaged cannot make one there behind our back. */
bool shmem_is_huge_only_on_request(void);
