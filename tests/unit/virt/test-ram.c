/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <string.h>

#include "util/error.h"
#include "util/frame.h"
#include "virt/ram.h"

#define NODE_0 0x7f0000000000U
#define NODE_1 0x7f8000000000U

#define BACKEND(NAME, SIZE) "memory backend: " NAME "\r\n  size:  " SIZE "\r\n  merge: true\r\n"
#define BACKENDS                                                                                   \
    BACKEND("ram-node0", "3221225472")                                                             \
    BACKEND("ram-node1", "2147483648") BACKEND("shmmem-shmem0", "4194304")
#define VIEW(SPACE) "FlatView #1\r\n AS \"" SPACE "\", root: system\r\n Root memory region: x\r\n"
#define LOW_RAM     "  0000000000000000-000000000009ffff (prio 0, ram): ram-node0 KVM\r\n"

typedef struct {
    const char *tree;
    const char *lie; /* the reply to gpa2hva, or NULL */
} Qemu;

static char *answer(void *data, const char *command, G_GNUC_UNUSED GError **error)
{
    const Qemu *qemu = data;

    if (g_str_equal(command, "info memdev"))
        return g_strdup(BACKENDS);
    if (g_str_equal(command, "info mtree -f"))
        return g_strdup(qemu->tree);
    if (qemu->lie)
        return g_strdup(qemu->lie);
    if (g_str_equal(command, "gpa2hva 0x0"))
        return g_strdup("Host virtual address for 0x0 (ram-node0) is 0x7f0000000000\r\n");
    g_assert_cmpstr(command, ==, "gpa2hva 0x140000000");
    return g_strdup("Host virtual address for 0x140000000 (/objects/ram-node1) is 0x7f8000000000");
}

static GArray *find(Qemu qemu, GError **error)
{
    g_autoptr(GArray) ranges = g_array_new(false, false, sizeof(RamRange));

    return ram_find(answer, &qemu, ranges, error) ? g_steal_pointer(&ranges) : NULL;
}

static void test_nodes(void)
{
    static const char tree[] = VIEW("cpu-smm-0") //
        "  0000000000000000-00000000000bffff (prio 0, ram): ram-node0\r\n\r\n" VIEW("memory")
            LOW_RAM
        "  00000000000a0000-00000000000bffff (prio 1, i/o): vga-lowmem\r\n"
        "  00000000000c0000-00000000000cafff (prio 0, rom): ram-node0 @00000000000c0000 KVM\r\n"
        "  00000000fd000000-00000000fdffffff (prio 1, ram): vga.vram KVM\r\n"
        "  00000000fe000000-00000000fe3fffff (prio 1, ram): shmmem-shmem0 KVM\r\n"
        "  0000000100000000-000000013fffffff (prio 0, ram): ram-node0 @0000000080000000 KVM\r\n"
        "  0000000140000000-00000001bfffffff (prio 0, ram): /objects/ram-node1\r\n\r\n" VIEW(
            "e1000") "  0000000200000000-0000000200000fff (prio 0, ram): ram-node0\r\n";
    static const RamRange expected[] = {
        {NODE_0, 3 * GIB, 0, 0xa0000, 0},
        {NODE_0, 3 * GIB, 0xc0000, 0xb000, 0xc0000},
        {NODE_0, 3 * GIB, 2 * GIB, GIB, 4 * GIB},
        {NODE_1, 2 * GIB, 0, 2 * GIB, 5 * GIB},
    };
    g_autoptr(GArray) ranges = find((Qemu){tree, NULL}, NULL);

    g_assert_nonnull(ranges);
    g_assert_cmpmem(ranges->data, ranges->len * sizeof(RamRange), expected, sizeof expected);
}

static void test_bad_ranges(void)
{
    static const char tree[] = VIEW("memory") LOW_RAM
        "  0000000000001000-0000000000001fff (prio 0, ram): ram-node0\r\n"
        "  0000000000100000-00000000000fffff (prio 0, ram): ram-node0\r\n"
        "  0000000000200000-00000000002007ff (prio 0, ram): ram-node0\r\n"
        "  0000000000300000-ffffffffffffffff (prio 0, ram): ram-node0\r\n"
        "  0000000000400000-0000000000401fff (prio 0, ram): ram-node0 @00000000bffff000\r\n"
        "  0000000000500000-0000000000501fff (prio 0, ram): ram-node0 @fffffffffffff000\r\n";
    g_autoptr(GArray) ranges = find((Qemu){tree, NULL}, NULL);

    g_assert_nonnull(ranges);
    g_assert_cmpuint(ranges->len, ==, 1);
}

static void test_useless_replies(void)
{
    static const Qemu qemus[] = {
        {"", NULL},
        {"unknown command: 'info mtree'\xff", NULL},
        {VIEW("memory") LOW_RAM, "No memory is mapped at address 0x0"},
        {VIEW("memory") LOW_RAM, "Host virtual address for 0x0 (vga.vram) is 0x7f0000000000"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(qemus); i++) {
        g_autoptr(GError) error = NULL;

        g_assert_null(find(qemus[i], &error));
        g_assert_error(error, VMTIER_ERROR, VMTIER_ERROR_FAILED);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/virt/ram/finds-nodes-and-leaves-out-devices", test_nodes);
    g_test_add_func("/virt/ram/drops-ranges-that-cannot-be", test_bad_ranges);
    g_test_add_func("/virt/ram/fails-on-useless-replies", test_useless_replies);
    return g_test_run();
}
