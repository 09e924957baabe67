/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Huge pages in the memfd. Two things must never happen: a punch of part of a huge page, which can
 * zero that part in place; and an evicted frame where QEMU allows huge pages, since khugepaged may
 * fill its hole. So each region of FRAME_ALIGNMENT frames goes through these states:
 *
 * state         QEMU      userfaultfd  may hold         after a crash of the daemon
 * ------------  --------  -----------  ---------------  ------------------------------------------
 * small         forbids   registered   evicted frames   small
 * allowed       allows    registered   no evicted frame small: QEMU forbids them when a link ends
 * unregistered  allows    no           no hole          small: a successor registers all RAM first
 * huge          allows    registered   one huge page    small, with FRAME_MAYBE_HUGE
 *
 * A region is entered as allowed before QEMU is asked, and as small only once it has answered.
 * Apart from that, a frame has FRAME_MAYBE_HUGE from before a collapse until it is seen to be
 * small.
 *
 * Only the thread that evicts changes a region's state, except that a discard ends "huge".
 */
#pragma once

#include <stdatomic.h>

#include "util/arena.h"
#include "util/frame.h"

typedef enum {
    REGION_SMALL,
    REGION_ALLOWED,
    REGION_UNREGISTERED,
    REGION_HUGE,
} RegionState;

typedef struct {
    Arena states;           /* a byte for each region */
    _Atomic uint64_t count; /* of the huge ones */
    _Atomic unsigned edges; /* between small regions and the others: each is a mapping of QEMU's */
    bool is_possible;
    /* Of the VM's process; -1 for what the daemon may not open. */
    int pidfd;
    int memory_fd;
    int pagemap_fd;
} HugePages;

static inline _Atomic uint8_t *huge_state(const HugePages *huge, FrameIndex frame)
{
    return (_Atomic uint8_t *)huge->states.base + frame / FRAME_ALIGNMENT;
}
