/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * FIFO queues of frames, in two bytes a frame. A frame holds the number of the slot that was at the
 * head when it was pushed. A slot takes 1/256 of all frames, and gives them up in address order.
 */
#pragma once

#include <glib.h>

#include "policy/region.h"
#include "util/arena.h"

#define QUEUES_MAX       2U
#define QUEUES_MAX_SLOTS 32768U /* of all queues together */

typedef struct {
    uint32_t head, tail; /* slot numbers, which only rise */
    FrameCount length;
    FrameIndex cursor;
} Queue;

typedef struct {
    Arena places;        /* uint16_t: 0, or 1 + the index into members */
    FrameCount *members; /* by queue and slot */
    unsigned ring_slots; /* of each queue */
    unsigned queue_count;
    FrameCount frame_count;
    Queue queue[QUEUES_MAX];
} Queues;

/* ring_slots is a power of 2. */
bool queues_init(Queues *queues, unsigned queue_count, unsigned ring_slots, GError **error);
void queues_clear(Queues *queues);
bool queues_grow(Queues *queues, RegionIndex region_count, GError **error);
uint64_t queues_size_bytes(const Queues *queues);

/* Takes the frame from wherever it is, and puts it at the head. */
void queues_push(Queues *queues, unsigned queue, FrameIndex frame);
/* Takes the frame at the tail. The queue must not be empty. */
FrameIndex queues_pop(Queues *queues, unsigned queue);
void queues_remove(Queues *queues, FrameIndex frame);
/* Starts a new slot at the head; false if the ring is full. */
bool queues_cut(Queues *queues, unsigned queue);
/* The frames in the slots from first up to end. */
FrameCount queues_count(const Queues *queues, unsigned queue, uint32_t first, uint32_t end);
/* Where a frame is, from 0 at the tail to under 1 at the head; false if it is in no queue. */
bool queues_find(const Queues *queues, FrameIndex frame, unsigned *queue, double *position);
