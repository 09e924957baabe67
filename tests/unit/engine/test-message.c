/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <string.h>
#include <sys/socket.h>

#include "engine/pager/channel.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/frame.h"

#define FUZZ_ROUNDS 50000

static Message *good_message(unsigned which)
{
    Message *message = g_new0(Message, 1);
    uint64_t page = frame_size_bytes();

    switch (which % 7) {
    case 0:
        message->hello = (VmtierHello){.type = VMTIER_MSG_HELLO,
                                       .magic = VMTIER_ATTACH_MAGIC,
                                       .version = VMTIER_ATTACH_VERSION,
                                       .page_size = (uint32_t)page};
        memset(message->hello.name, 'n', sizeof message->hello.name - 1);
        message->size_bytes = sizeof(VmtierHello);
        message->fd_count = 1;
        break;
    case 1:
        message->block = (VmtierBlock){VMTIER_MSG_BLOCK, 0, 1, GIB, GIB};
        message->size_bytes = sizeof(VmtierBlock);
        message->fd_count = 2;
        break;
    case 2:
        message->map = (VmtierMap){VMTIER_MSG_MAP, 2, {{0, {1, 0, page}}, {GIB, {1, page, page}}}};
        message->size_bytes = offsetof(VmtierMap, entries[2]);
        break;
    case 3:
        message->discard = (VmtierDiscard){VMTIER_MSG_DISCARD, 0, 1, {1, page, page}};
        message->size_bytes = sizeof(VmtierDiscard);
        break;
    case 4:
        message->discards.type = VMTIER_MSG_DISCARD_LIST;
        message->discards.count = 2;
        message->discards.ranges[0] = message->discards.ranges[1] = (VmtierRange){1, page, page};
        message->size_bytes = offsetof(VmtierDrop, ranges[2]);
        break;
    case 5:
        message->helpers = (VmtierScanHelpers){VMTIER_MSG_SCAN_HELPERS, 2, {7, 8}};
        message->size_bytes = offsetof(VmtierScanHelpers, thread_ids[2]);
        break;
    default:
        message->reason.type = VMTIER_MSG_BLOCKED;
        memset(message->reason.text, 'r', sizeof message->reason.text - 1);
        message->size_bytes = sizeof(VmtierReason);
    }
    return message;
}

static void assert_pages(uint64_t start, uint64_t size)
{
    g_assert_cmpuint(start + size, >, start);
    g_assert_cmpuint((start | size) % frame_size_bytes(), ==, 0);
    g_assert_cmpuint(size / frame_size_bytes(), <=, VM_MAX_FRAMES);
}

/* What the session relies on. */
static void assert_safe(const Message *message)
{
    if (message->type == VMTIER_MSG_HELLO)
        g_assert_nonnull(memchr(message->hello.name, 0, sizeof message->hello.name));
    if (message->type == VMTIER_MSG_BLOCKED)
        g_assert_nonnull(memchr(message->reason.text, 0, sizeof message->reason.text));
    if (message->type == VMTIER_MSG_BLOCK)
        assert_pages(message->block.host_address, message->block.size);
    if (message->type == VMTIER_MSG_DISCARD)
        assert_pages(message->discard.range.offset, message->discard.range.size);
    if (message->type == VMTIER_MSG_SCAN_HELPERS)
        g_assert_cmpuint(message->helpers.count, <=, VMTIER_MAX_HELPERS);
    for (uint32_t i = 0; message->type == VMTIER_MSG_DISCARD_LIST && i < message->discards.count;
         i++) {
        g_assert_cmpuint(i, <, VMTIER_MAX_DROP_RANGES);
        assert_pages(message->discards.ranges[i].offset, message->discards.ranges[i].size);
    }
    for (uint32_t i = 0; message->type == VMTIER_MSG_MAP && i < message->map.count; i++) {
        g_assert_cmpuint(offsetof(VmtierMap, entries) + i * sizeof(VmtierMapEntry), <,
                         message->size_bytes);
        assert_pages(message->map.entries[i].range.offset, message->map.entries[i].range.size);
    }
}

static void test_fuzz(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    unsigned accepted = 0;

    for (unsigned round = 0; round < FUZZ_ROUNDS; round++) {
        g_autofree Message *message = good_message(round);
        uint8_t *bytes = (uint8_t *)message;

        g_assert_true(message_check(message, NULL));
        for (int edits = g_rand_int_range(random, 1, 4); edits > 0; edits--) {
            size_t at = (size_t)g_rand_int_range(random, 0, (int)message->size_bytes);
            size_t count = (size_t)g_rand_int_range(random, 1, 9);

            memset(bytes + at, g_rand_boolean(random) ? 0xff : (int)g_rand_int(random), count);
        }
        if (round % 11 == 0)
            message->size_bytes = (size_t)g_rand_int_range(random, 0, sizeof(VmtierMap) + 1);
        if (message_check(message, NULL)) {
            assert_safe(message);
            accepted++;
        }
    }
    g_assert_cmpuint(accepted, >, FUZZ_ROUNDS / 10);
    g_assert_cmpuint(accepted, <, FUZZ_ROUNDS * 3 / 4);
}

static void test_names_an_unknown_version(void)
{
    g_autofree Message *message = good_message(0);
    g_autoptr(GError) error = NULL;

    message->hello.version = 2;
    message->size_bytes += 64;
    g_assert_false(message_check(message, &error));
    g_assert_error(error, VMTIER_ERROR, VMTIER_ERROR_VERSION);
}

static void test_drop_gives_up_on_a_deaf_qemu(void)
{
    g_autofree VmtierDrop *drop = g_new0(VmtierDrop, 1);
    int ends[2];

    g_assert_cmpint(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends), ==, 0);

    auto_fd qemu = ends[1];
    Channel *channel = channel_new(ends[0]);

    g_assert_cmpint(channel_drop(channel, drop), ==, -ETIMEDOUT);
    g_assert_cmpint(channel_drop(channel, drop), ==, -EBUSY);
    channel_dropped(channel, &(VmtierDone){VMTIER_MSG_DROPPED, 0, drop->sequence + 1});
    g_assert_cmpint(channel_drop(channel, drop), ==, -EBUSY);
    channel_dropped(channel, &(VmtierDone){VMTIER_MSG_DROPPED, 0, drop->sequence});
    fd_clear(&qemu);
    g_assert_cmpint(channel_drop(channel, drop), ==, -ECONNRESET);
    channel_free(channel);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/attach/fuzz", test_fuzz);
    g_test_add_func("/attach/names-an-unknown-version", test_names_an_unknown_version);
    g_test_add_func("/attach/drop-gives-up-on-a-deaf-qemu", test_drop_gives_up_on_a_deaf_qemu);
    return g_test_run();
}
