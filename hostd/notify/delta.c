/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "notify/delta.h"

#include "util/bitmap.h"

/* Frames read from the source at a time; a multiple of FRAME_ALIGNMENT. */
#define WINDOW_FRAMES 32768U

struct Delta {
    const NotifierSource *source;
    void *data;
    AgentWriter *writer;
    GArray *map; /* NotifierMapping: by frame, without overlaps */
    uint64_t *told;

    /* The message being built. The writer has room for it whenever it is not empty. */
    VmtierAgentExtent extents[VMTIER_AGENT_MAX_EXTENTS];
    size_t extent_count;
};

static FrameIndex end_of(FrameRange range)
{
    return range.first + range.count;
}

static int compare_mappings(gconstpointer left, gconstpointer right)
{
    const NotifierMapping *a = left, *b = right;

    if (a->frames.first != b->frames.first)
        return a->frames.first < b->frames.first ? -1 : 1;
    return (a->guest_address > b->guest_address) - (a->guest_address < b->guest_address);
}

/* A frame that the guest sees twice is announced at one address, which bounds the work. */
static FrameCount tidy_map(GArray *map)
{
    FrameIndex end = 0;
    guint kept = 0;

    g_array_sort(map, compare_mappings);
    for (guint i = 0; i < map->len; i++) {
        NotifierMapping mapping = g_array_index(map, NotifierMapping, i);
        FrameCount overlap = MAX(end, mapping.frames.first) - mapping.frames.first;

        if ((uint64_t)mapping.frames.first + mapping.frames.count > VM_MAX_FRAMES ||
            overlap >= mapping.frames.count)
            continue;
        mapping.frames.first += overlap;
        mapping.frames.count -= overlap;
        mapping.guest_address += frames_to_bytes(overlap);
        end = end_of(mapping.frames);
        g_array_index(map, NotifierMapping, kept++) = mapping;
    }
    g_array_set_size(map, kept);
    return end;
}

Delta *delta_new(const NotifierSource *source, void *data, AgentWriter *writer)
{
    Delta *delta = g_new0(Delta, 1);

    delta->source = source;
    delta->data = data;
    delta->writer = writer;
    delta->map = g_array_new(false, false, sizeof(NotifierMapping));
    source->map(data, delta->map);
    delta->told = g_new0(uint64_t, bitmap_words(tidy_map(delta->map)));
    return delta;
}

void delta_free(Delta *delta)
{
    g_array_unref(delta->map);
    g_free(delta->told);
    g_free(delta);
}

uint64_t delta_mapped_bytes(const Delta *delta)
{
    uint64_t frames = 0;

    for (guint i = 0; i < delta->map->len; i++)
        frames += g_array_index(delta->map, NotifierMapping, i).frames.count;
    return frames_to_bytes(frames);
}

/* The first mapping that ends after the frame, or NULL. */
static const NotifierMapping *mapping_from(const Delta *delta, FrameIndex frame)
{
    guint low = 0, high = delta->map->len;

    while (low < high) {
        guint middle = (low + high) / 2;

        if (end_of(g_array_index(delta->map, NotifierMapping, middle).frames) <= frame)
            low = middle + 1;
        else
            high = middle;
    }
    return low < delta->map->len ? &g_array_index(delta->map, NotifierMapping, low) : NULL;
}

static void flush(Delta *delta)
{
    if (delta->extent_count == 0)
        return;
    for (size_t i = 0; i < delta->extent_count; i++) {
        VmtierAgentExtent *extent = &delta->extents[i];

        *extent = (VmtierAgentExtent){htole64(extent->first), htole32(extent->count),
                                      htole32(extent->state)};
    }
    agent_writer_put(delta->writer, VMTIER_AGENT_EXTENTS, delta->extents,
                     delta->extent_count * sizeof(VmtierAgentExtent));
    delta->extent_count = 0;
}

/* Tells the guest the opposite of what it knows of the frame. */
static bool flip(Delta *delta, const NotifierMapping *mapping, FrameIndex frame)
{
    uint64_t address = mapping->guest_address + frames_to_bytes(frame - mapping->frames.first);
    VmtierAgentExtent extent = {
        .first = address >> VMTIER_AGENT_FRAME_SHIFT,
        .count = (uint32_t)(frame_size_bytes() >> VMTIER_AGENT_FRAME_SHIFT),
        .state = bitmap_test(delta->told, frame) ? VMTIER_AGENT_RESTORED : VMTIER_AGENT_EVICTED,
    };
    VmtierAgentExtent *last = delta->extent_count ? &delta->extents[delta->extent_count - 1] : NULL;

    if (last && last->state == extent.state && last->first + last->count == extent.first) {
        last->count += extent.count;
    } else {
        if (delta->extent_count == VMTIER_AGENT_MAX_EXTENTS)
            flush(delta);
        if (!agent_writer_has_room(delta->writer))
            return false;
        delta->extents[delta->extent_count++] = extent;
    }
    delta->told[frame / WORD_BITS] ^= bitmap_mask(frame);
    return true;
}

bool delta_announce(Delta *delta, const Expected *expected)
{
    for (size_t i = 0; i < expected->count; i++) {
        FrameIndex frame = expected->frames[i];
        const NotifierMapping *mapping = mapping_from(delta, frame);

        if (mapping && mapping->frames.first <= frame && !bitmap_test(delta->told, frame) &&
            !flip(delta, mapping, frame))
            return false;
    }
    flush(delta);
    return true;
}

/* Compares the frames from first, within one mapping and window. Returns where it stopped. */
static FrameIndex scan_window(Delta *delta, const NotifierMapping *mapping, FrameIndex first,
                              FrameIndex end, const Expected *expected)
{
    uint64_t bits[WINDOW_FRAMES / WORD_BITS];
    FrameIndex base = first - first % FRAME_ALIGNMENT;
    FrameCount count = (end - base + FRAME_ALIGNMENT - 1) / FRAME_ALIGNMENT * FRAME_ALIGNMENT;

    delta->source->read_evicted(delta->data, (FrameRange){base, count}, bits);
    for (size_t i = 0; i < expected->count; i++)
        if (expected->frames[i] >= first && expected->frames[i] < end)
            bitmap_set(bits, expected->frames[i] - base);

    for (size_t word = first / WORD_BITS; word < bitmap_words(end); word++) {
        uint64_t differs = bits[word - base / WORD_BITS] ^ delta->told[word];

        while (differs) {
            FrameIndex frame = (FrameIndex)(word * WORD_BITS) + word_pop_bit(&differs);

            if (frame >= first && frame < end && !flip(delta, mapping, frame))
                return frame;
        }
    }
    return end;
}

bool delta_scan(Delta *delta, FrameRange *range, FrameCount limit, const Expected *expected)
{
    FrameIndex next = range->first, end = end_of(*range);
    FrameCount compared = 0;
    bool has_room = true;

    while (has_room && next < end && compared < limit) {
        const NotifierMapping *mapping = mapping_from(delta, next);
        FrameIndex first, stop;

        if (!mapping || mapping->frames.first >= end) {
            next = end;
            break;
        }
        first = MAX(next, mapping->frames.first);
        stop = MIN(end, end_of(mapping->frames));
        stop = MIN(stop, first - first % WINDOW_FRAMES + WINDOW_FRAMES);
        next = scan_window(delta, mapping, first, stop, expected);
        has_room = next == stop;
        compared += MAX(stop - first, FRAME_ALIGNMENT);
    }
    flush(delta);
    *range = (FrameRange){next, end - next};
    return has_room;
}
