/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "fakes.h"

#include "util/bitmap.h"

static uint64_t map_generation(void *data)
{
    return ((FakeVm *)data)->map_generation;
}

static void map(void *data, GArray *mappings)
{
    FakeVm *vm = data;

    g_array_append_vals(mappings, vm->map, (guint)vm->map_count);
}

static uint64_t changes(void *data)
{
    FakeVm *vm = data;

    return vm->changes;
}

static void read_evicted(void *data, FrameRange range, uint64_t *bits)
{
    FakeVm *vm = data;

    g_assert_cmpuint(range.first % FRAME_ALIGNMENT + range.count % FRAME_ALIGNMENT, ==, 0);
    g_assert_cmpuint(range.first + range.count, <=, FAKE_FRAMES);
    for (size_t word = 0; word < range.count / WORD_BITS; word++)
        bits[word] = vm->evicted[range.first / WORD_BITS + word];
    vm->frames_read += range.count;
}

const NotifierSource fake_vm_source = {map_generation, map, changes, read_evicted};

void fake_vm_init(FakeVm *vm)
{
    *vm = (FakeVm){
        .map = {{{41000, FAKE_FRAMES - 41003}, 4 * GIB},
                {{0, 160}, 0},
                {{203, 40000}, frames_to_bytes(203)}},
        .map_count = 3,
    };
}

void fake_vm_set(FakeVm *vm, FrameIndex first, FrameCount count, bool evicted)
{
    for (FrameIndex frame = first; frame < MIN(first + count, FAKE_FRAMES); frame++) {
        if (evicted)
            vm->evicted[frame / WORD_BITS] |= bitmap_mask(frame);
        else
            vm->evicted[frame / WORD_BITS] &= ~bitmap_mask(frame);
    }
    vm->changes++;
}

static void reset(void *data)
{
    FakeGuest *guest = data;

    g_hash_table_remove_all(guest->evicted);
    guest->resets++;
}

static bool apply(void *data, const VmtierAgentExtent *extents, size_t count)
{
    FakeGuest *guest = data;

    if (guest->refuses) {
        guest->refuses = false;
        return false;
    }
    for (size_t i = 0; i < count; i++) {
        for (uint32_t offset = 0; offset < extents[i].count; offset++) {
            gpointer key = GSIZE_TO_POINTER(extents[i].first + offset + 1);

            /* The host sends differences only. */
            if (extents[i].state == VMTIER_AGENT_EVICTED)
                g_assert_true(g_hash_table_add(guest->evicted, key));
            else
                g_assert_true(g_hash_table_remove(guest->evicted, key));
        }
    }
    guest->extents += (unsigned)count;
    return true;
}

void fake_guest_init(FakeGuest *guest, uint64_t seed, bool can_hide)
{
    static const SessionSink sink = {reset, apply};

    *guest = (FakeGuest){.evicted = g_hash_table_new(NULL, NULL)};
    session_init(&guest->session, &sink, guest, seed);
    session_restart(&guest->session, can_hide);
}

void fake_guest_clear(FakeGuest *guest)
{
    g_clear_pointer(&guest->evicted, g_hash_table_unref);
}

bool fake_guest_knows(const FakeGuest *guest, uint64_t guest_frame)
{
    return g_hash_table_contains(guest->evicted, GSIZE_TO_POINTER(guest_frame + 1));
}

bool fake_guest_agrees(const FakeGuest *guest, FakeVm *vm)
{
    uint64_t count = 0;

    for (size_t i = 0; i < vm->map_count; i++) {
        const NotifierMapping *mapping = &vm->map[i];

        for (FrameCount offset = 0; offset < mapping->frames.count; offset++) {
            FrameIndex frame = mapping->frames.first + offset;
            uint64_t address = mapping->guest_address + frames_to_bytes(offset);

            if (!(vm->evicted[frame / WORD_BITS] & bitmap_mask(frame)))
                continue;
            if (!fake_guest_knows(guest, address >> VMTIER_AGENT_FRAME_SHIFT))
                return false;
            count++;
        }
    }
    return g_hash_table_size(guest->evicted) == frames_to_bytes(count) >> VMTIER_AGENT_FRAME_SHIFT;
}
