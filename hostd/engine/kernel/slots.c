/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * QEMU maps each block of memory by itself, so a slot's block is the mapping that holds it. RAM
 * starts at 0 and goes on without a gap up to the devices' window below 4 GiB; above that, all RAM
 * comes before any device. What libvirt says of the size tells where each of the two ends.
 */
#include "engine/kernel/slots.h"

#include "util/error.h"
#include "virt/ram.h"

#define HIGH_ADDRESS (4 * GIB)
/* Firmware and video memory may be laid over RAM below this. */
#define LEGACY_BYTES MIB

typedef struct vmtier_host_slot Slot;

static int by_guest_address(const void *a, const void *b)
{
    uint64_t left = ((const Slot *)a)->guest_address;
    uint64_t right = ((const Slot *)b)->guest_address;

    return (left > right) - (left < right);
}

/* False if the slot is in no memory that could be RAM. */
static bool place_slot(const Slot *slot, const GArray *mappings, RamRange *range)
{
    for (unsigned i = 0; i < mappings->len; i++) {
        const Mapping *mapping = &g_array_index(mappings, Mapping, i);

        if (mapping->start > slot->host_address || mapping->end <= slot->host_address)
            continue;
        *range =
            (RamRange){mapping->start, mapping->end - mapping->start,
                       slot->host_address - mapping->start, slot->size_bytes, slot->guest_address};
        return mapping->writable && ram_range_is_valid(range);
    }
    return false;
}

static bool has_block(const GArray *blocks, const RamRange *range)
{
    for (unsigned i = 0; i < blocks->len; i++)
        if (g_array_index(blocks, RamRange, i).block_address == range->block_address)
            return true;
    return false;
}

/* Lists the first range of each block taken, and returns whether those make up ram_bytes. */
static bool take_blocks(const GArray *placed, uint64_t low_end, uint64_t ram_bytes, GArray *blocks)
{
    uint64_t found_bytes = 0;

    g_array_set_size(blocks, 0);
    for (unsigned i = 0; i < placed->len && found_bytes < ram_bytes; i++) {
        const RamRange *range = &g_array_index(placed, RamRange, i);
        uint64_t address = range->guest_address;

        if ((address > 0 && address < LEGACY_BYTES) ||
            (address >= low_end && address < HIGH_ADDRESS) || has_block(blocks, range))
            continue;
        if (blocks->len == RAM_MAX_BLOCKS)
            return false;
        g_array_append_val(blocks, *range);
        found_bytes += range->block_bytes;
    }
    return found_bytes == ram_bytes;
}

/* How many ranges lie below the first gap. */
static unsigned count_low(const GArray *placed)
{
    uint64_t end = LEGACY_BYTES;
    unsigned count = 0;

    for (; count < MIN(placed->len, RAM_MAX_BLOCKS); count++) {
        const RamRange *range = &g_array_index(placed, RamRange, count);

        if (range->guest_address > end || range->guest_address >= HIGH_ADDRESS)
            break;
        end = MAX(end, range->guest_address + range->size_bytes);
    }
    return count;
}

bool slots_choose_ram(GArray *slots, const GArray *mappings, uint64_t ram_bytes, GArray *ranges)
{
    g_autoptr(GArray) placed = g_array_new(false, false, sizeof(RamRange));
    g_autoptr(GArray) blocks = g_array_new(false, false, sizeof(RamRange));
    RamRange range;

    g_array_sort(slots, by_guest_address);
    for (unsigned i = 0; i < slots->len; i++)
        if (place_slot(&g_array_index(slots, Slot, i), mappings, &range))
            g_array_append_val(placed, range);
    /* Firmware may put a device right after the low RAM, so a second try leaves its last out. */
    for (unsigned low = count_low(placed), tries = 0; low > 0 && tries < 4; low--, tries++) {
        uint64_t low_end = g_array_index(placed, RamRange, low - 1).guest_address + 1;

        if (!take_blocks(placed, low_end, ram_bytes, blocks))
            continue;
        for (unsigned i = 0; i < placed->len; i++)
            if (has_block(blocks, &g_array_index(placed, RamRange, i)))
                g_array_append_val(ranges, g_array_index(placed, RamRange, i));
        return true;
    }
    return false;
}

bool slots_find_ram(pid_t pid, uint64_t ram_bytes, GArray *ranges, GError **error)
{
    g_autoptr(ModuleVm) vm = module_vm_open(pid, error);
    g_autoptr(GArray) slots = vm ? module_vm_slots(vm, error) : NULL;
    g_autoptr(GArray) mappings = slots ? backing_list_mappings(pid, error) : NULL;

    return mappings &&
           (slots_choose_ram(slots, mappings, ram_bytes, ranges) ||
            fail(error, VMTIER_ERROR_FAILED, "its memory slots do not add up to its RAM"));
}
