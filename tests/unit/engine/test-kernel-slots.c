/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/kernel/slots.h"
#include "virt/ram.h"

typedef struct {
    GArray *slots;
    GArray *mappings;
    GArray *ranges;
} Machine;

static void set_up(Machine *machine, G_GNUC_UNUSED const void *data)
{
    *machine = (Machine){g_array_new(false, false, sizeof(struct vmtier_host_slot)),
                         g_array_new(false, false, sizeof(Mapping)),
                         g_array_new(false, false, sizeof(RamRange))};
}

static void tear_down(Machine *machine, G_GNUC_UNUSED const void *data)
{
    g_array_unref(machine->slots);
    g_array_unref(machine->mappings);
    g_array_unref(machine->ranges);
}

static uint64_t add_block(Machine *machine, uint64_t size_bytes)
{
    uint64_t start = (machine->mappings->len + 1UL) << 40;

    g_array_append_vals(machine->mappings, &(Mapping){start, start + size_bytes, .writable = true},
                        1);
    return start;
}

static void add_slot(Machine *machine, uint64_t guest_address, uint64_t host_address, uint64_t size)
{
    g_array_prepend_vals(machine->slots,
                         &(struct vmtier_host_slot){guest_address, host_address, size}, 1);
}

static void add_whole(Machine *machine, uint64_t guest_address, uint64_t size_bytes)
{
    add_slot(machine, guest_address, add_block(machine, size_bytes), size_bytes);
}

/* As a PC has it: with a hole for video, and firmware laid over it. */
static uint64_t add_first_ram(Machine *machine, uint64_t size_bytes, uint64_t low_bytes)
{
    uint64_t ram = add_block(machine, size_bytes);

    add_slot(machine, 0, ram, 640 * KIB);
    add_whole(machine, 768 * KIB, 128 * KIB);
    add_slot(machine, MIB, ram + MIB, low_bytes - MIB);
    add_whole(machine, 4 * GIB - 4 * MIB, 4 * MIB);
    return ram;
}

/* Returns the guest addresses that it has found, in MiB. */
static char *choose(Machine *machine, uint64_t ram_bytes)
{
    GString *text = g_string_new(NULL);
    bool found = slots_choose_ram(machine->slots, machine->mappings, ram_bytes, machine->ranges);

    g_assert_cmpint(found, ==, machine->ranges->len > 0);
    for (unsigned i = 0; i < machine->ranges->len; i++)
        g_string_append_printf(
            text, "%s%u", i ? " " : "",
            (unsigned)(g_array_index(machine->ranges, RamRange, i).guest_address / MIB));
    return g_string_free(text, false);
}

static void test_large_guest_with_devices(Machine *machine, G_GNUC_UNUSED const void *data)
{
    uint64_t ram = add_first_ram(machine, 32 * GIB, 2 * GIB);

    add_slot(machine, 4 * GIB, ram + 2 * GIB, 30 * GIB);
    add_whole(machine, 34 * GIB, 32 * GIB); /* a second node */
    add_whole(machine, 66 * GIB, GIB);      /* a DIMM */
    add_whole(machine, 3 * GIB, 64 * MIB);  /* video */
    add_whole(machine, 512 * GIB, GIB);     /* ivshmem */

    g_autofree char *found = choose(machine, 65 * GIB);

    g_assert_cmpstr(found, ==, "0 1 4096 34816 67584");
    g_assert_cmpuint(g_array_index(machine->ranges, RamRange, 2).offset_bytes, ==, 2 * GIB);
}

static void test_video_right_after_ram(Machine *machine, G_GNUC_UNUSED const void *data)
{
    add_first_ram(machine, GIB, GIB);
    add_whole(machine, GIB, GIB);
    add_whole(machine, 2 * GIB, 16 * MIB);
    add_whole(machine, 4 * GIB, GIB);

    g_autofree char *found = choose(machine, 3 * GIB);

    g_assert_cmpstr(found, ==, "0 1 1024 4096");
}

static void test_what_does_not_add_up_is_refused(Machine *machine, G_GNUC_UNUSED const void *data)
{
    uint64_t ram = add_first_ram(machine, GIB, GIB);

    add_slot(machine, 4 * GIB, 1UL << 50, GIB);
    add_slot(machine, 8 * GIB, ram + GIB / 2, GIB);

    g_autofree char *found = choose(machine, 2 * GIB);

    g_assert_cmpstr(found, ==, "");
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add("/kernel/slots/large-guest-with-devices", Machine, NULL, set_up,
               test_large_guest_with_devices, tear_down);
    g_test_add("/kernel/slots/video-right-after-ram", Machine, NULL, set_up,
               test_video_right_after_ram, tear_down);
    g_test_add("/kernel/slots/what-does-not-add-up-is-refused", Machine, NULL, set_up,
               test_what_does_not_add_up_is_refused, tear_down);
    return g_test_run();
}
