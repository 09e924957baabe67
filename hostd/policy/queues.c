/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "policy/queues.h"

#define SLOTS_PER_LAP   256U
#define MIN_SLOT_FRAMES 4U
#define SEARCH_FRAMES   32U

bool queues_init(Queues *queues, unsigned queue_count, unsigned ring_slots, GError **error)
{
    g_assert(queue_count <= QUEUES_MAX && queue_count * ring_slots <= QUEUES_MAX_SLOTS);
    queues->queue_count = queue_count;
    queues->ring_slots = ring_slots;
    queues->members = g_new0(FrameCount, (size_t)queue_count * ring_slots);
    return arena_init(&queues->places, VM_MAX_FRAMES * sizeof(uint16_t), error);
}

void queues_clear(Queues *queues)
{
    g_free(queues->members);
    arena_clear(&queues->places);
}

bool queues_grow(Queues *queues, RegionIndex region_count, GError **error)
{
    if (!arena_grow(&queues->places, sizeof(uint16_t) * region_count * REGION_FRAMES, error))
        return false;
    queues->frame_count = region_count * REGION_FRAMES;
    return true;
}

uint64_t queues_size_bytes(const Queues *queues)
{
    return queues->places.size_bytes +
           sizeof(FrameCount) * queues->queue_count * queues->ring_slots;
}

static unsigned slot_index(const Queues *queues, unsigned queue, uint32_t slot)
{
    return queue * queues->ring_slots + (slot & (queues->ring_slots - 1));
}

void queues_remove(Queues *queues, FrameIndex frame)
{
    uint16_t *place = (uint16_t *)queues->places.base + frame;

    if (*place == 0)
        return;

    unsigned index = *place - 1U;
    unsigned queue = index / queues->ring_slots;
    Queue *owner = &queues->queue[queue];
    *place = 0;
    queues->members[index]--;
    owner->length--;
    while (owner->tail != owner->head &&
           queues->members[slot_index(queues, queue, owner->tail)] == 0)
        owner->tail++;
}

bool queues_cut(Queues *queues, unsigned queue)
{
    Queue *owner = &queues->queue[queue];

    if (owner->head - owner->tail == queues->ring_slots - 1)
        return false;
    owner->head++;
    if (owner->length == 0)
        owner->tail = owner->head;
    return true;
}

void queues_push(Queues *queues, unsigned queue, FrameIndex frame)
{
    Queue *owner = &queues->queue[queue];
    FrameCount slot_frames = MAX(queues->frame_count / SLOTS_PER_LAP, MIN_SLOT_FRAMES);

    queues_remove(queues, frame);
    if (queues->members[slot_index(queues, queue, owner->head)] >= slot_frames)
        queues_cut(queues, queue);

    unsigned index = slot_index(queues, queue, owner->head);
    ((uint16_t *)queues->places.base)[frame] = (uint16_t)(index + 1);
    queues->members[index]++;
    owner->length++;
}

/* Has no early exit, so that the compiler makes vector code of it. */
static bool holds_place(const uint16_t *places, uint16_t place)
{
    uint16_t found = 0;

    for (unsigned i = 0; i < SEARCH_FRAMES; i++)
        found |= places[i] == place;
    return found;
}

FrameIndex queues_pop(Queues *queues, unsigned queue)
{
    Queue *owner = &queues->queue[queue];
    const uint16_t *places = queues->places.base;
    FrameIndex frame = owner->cursor;

    g_assert(owner->length > 0);
    /* What is pushed from now on must come after all that is there. */
    if (owner->tail == owner->head)
        queues_cut(queues, queue);

    uint16_t place = (uint16_t)(slot_index(queues, queue, owner->tail) + 1);
    while (places[frame] != place) {
        frame +=
            frame % SEARCH_FRAMES == 0 && !holds_place(places + frame, place) ? SEARCH_FRAMES : 1;
        if (frame == queues->frame_count)
            frame = 0;
    }
    owner->cursor = frame;
    queues_remove(queues, frame);
    return frame;
}

FrameCount queues_count(const Queues *queues, unsigned queue, uint32_t first, uint32_t end)
{
    FrameCount count = 0;

    for (uint32_t slot = first; slot != end; slot++)
        count += queues->members[slot_index(queues, queue, slot)];
    return count;
}

bool queues_find(const Queues *queues, FrameIndex frame, unsigned *queue, double *position)
{
    uint16_t place = ((const uint16_t *)queues->places.base)[frame];

    if (place == 0)
        return false;
    *queue = (place - 1U) / queues->ring_slots;

    const Queue *owner = &queues->queue[*queue];
    uint32_t from_tail = (place - 1U - owner->tail) & (queues->ring_slots - 1);
    *position = (double)from_tail / (owner->head - owner->tail + 1);
    return true;
}
