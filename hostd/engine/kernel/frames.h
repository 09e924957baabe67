/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Where each frame of another process is, as of the last look at its page table.
 *
 *   pagemap says             private RAM   shared RAM
 *   present, mapped once     resident      resident
 *   present, mapped again    neither (1)   resident
 *   swapped                  evicted       (does not occur)
 *   nothing                  neither       evicted if the file has data there, else neither
 *
 * (1) The zero page, or a page that KSM has merged: evicting it frees nothing.
 *
 * The kernel does not tell which pages zswap holds, so ON_DISK says where a frame was sent.
 * Any thread may read; one at a time may scan.
 */
#pragma once

#include "engine/engine.h"
#include "engine/pages.h"

#define KERNEL_ERROR (kernel_error_quark())
typedef enum {
    KERNEL_ERROR_IMMOVABLE, /* the kernel cannot swap this RAM */
} KernelError;
GQuark kernel_error_quark(void);

typedef struct Frames Frames;

/* How to read what has changed since the last look. */
typedef struct {
    bool to_disk;  /* frames that have left went to disk, and not to zswap */
    bool zeros;    /* or they held only zeros, and take no room in either */
    bool as_sent;  /* the caller knows which; if not, kernel_scan() goes by the VM's class */
    bool unasked;  /* frames that are back were not touched by the guest */
    bool thorough; /* look for evicted frames of shared RAM that have been discarded since */
    bool first;    /* nothing is an event */
} ScanMode;

typedef struct {
    uint64_t resident;
    uint64_t huge; /* part of that */
    uint64_t evicted;
    uint64_t pooled;     /* the part of that which was sent to zswap */
    uint64_t elders;     /* part of that; see elders.h */
    uint64_t still;      /* another part; see frames_find_still() */
    uint64_t departures; /* from resident to evicted, ever */
    uint64_t swap_ins_pool;
    uint64_t swap_ins_disk;
    uint64_t swap_ins_pooled; /* swap_ins_pool without the zeros */
    uint64_t swap_ins_elders; /* part of that */
} FrameCounts;

/* Checks the layout's blocks against the process's mappings. All frames start in neither state. */
Frames *frames_new(pid_t pid, EngineLayout *layout, GError **error);
void frames_free(Frames *frames);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Frames, frames_free)

/* Looks at the FRAME_ALIGNMENT frames from first, a multiple of that. Returns 0 or -errno. */
int frames_scan(Frames *frames, FrameIndex first, ScanMode mode);
/* Where the process maps the frame, or 0 for one in no block. */
uint64_t frames_address(const Frames *frames, FrameIndex frame);
/* The host page behind each of these frames now, or 0; and what has become of such a page. */
void frames_find_pages(const Frames *frames, const FrameIndex *list, size_t count,
                       uint64_t *numbers);
SwapState frames_swap_state(const Frames *frames, uint64_t number);
bool frames_has_shared_ram(const Frames *frames);
uint64_t frames_metadata_bytes(const Frames *frames);

/* How long nothing must have happened: in all, and added up over the pooled frames. */
typedef struct {
    uint32_t seconds;
    uint32_t frame_seconds;
} Lull;

/* These three count as scans. The first makes elders of all pooled frames. */
void frames_choose_elders(Frames *frames);
/* The pooled frames in a run of 64 are still, once none has gone there or come back for a lull. */
void frames_find_still(Frames *frames, Lull lull, uint64_t now_ns);
/* One bit for each frame of this region: the still; if the VM has none, the elders; or the pool. */
void frames_read_oldest(Frames *frames, FrameIndex first, uint64_t *bits);

FrameCounts frames_count(Frames *frames);
bool frames_is_resident(Frames *frames, FrameIndex frame);
/* As read_bits in EngineOps. */
void frames_read_bits(Frames *frames, EngineBits which, FrameRange range, uint64_t *bits);
