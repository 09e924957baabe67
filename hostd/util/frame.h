/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The units that every folder shares. */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <unistd.h>

#define KIB ((uint64_t)1 << 10)
#define MIB ((uint64_t)1 << 20)
#define GIB ((uint64_t)1 << 30)

/*
 * A frame is one host page of a VM's RAM. The RAM blocks of a VM lie one after another in a flat
 * space of frames, which is not the guest-physical address space. A frame keeps its index for as
 * long as its block exists.
 */
typedef uint32_t FrameIndex;
typedef uint32_t FrameCount;

/* 4 TiB of 4 KiB frames. */
#define VM_MAX_FRAMES ((FrameCount)1 << 30)

/* Blocks start at a multiple of this, and a VM's frame count is one: bitmaps never share words. */
#define FRAME_ALIGNMENT 512U

typedef struct {
    FrameIndex first;
    FrameCount count;
} FrameRange;

typedef enum {
    VM_CLASS_OFF,
    VM_CLASS_BE,
    VM_CLASS_LC,
} VmClass;

static inline size_t frame_size_bytes(void)
{
    return (size_t)getpagesize();
}

static inline uint64_t frames_to_bytes(uint64_t frames)
{
    return frames * frame_size_bytes();
}

/* The neighbours with which an ascending list of one frame or more begins. */
static inline FrameRange frames_first_run(const FrameIndex *frames, size_t count)
{
    FrameCount length = 1;

    while (length < count && frames[length] == frames[0] + length)
        length++;
    return (FrameRange){frames[0], length};
}

static inline uint64_t frames_align(uint64_t frames)
{
    return (frames + FRAME_ALIGNMENT - 1) / FRAME_ALIGNMENT * FRAME_ALIGNMENT;
}
