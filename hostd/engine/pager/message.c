/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/message.h"

#include <string.h>

#include "util/error.h"
#include "util/fd.h"
#include "util/frame.h"

#define TEXT_ENDS(field) (memchr(field, 0, sizeof(field)) != NULL)

/* 0 for a type that QEMU does not send. */
static size_t expected_size(const Message *message)
{
    switch (message->type) {
    case VMTIER_MSG_HELLO:
        return sizeof(VmtierHello);
    case VMTIER_MSG_BLOCK:
        return sizeof(VmtierBlock);
    case VMTIER_MSG_BLOCK_GONE:
        return sizeof(VmtierBlockGone);
    case VMTIER_MSG_MAP:
        if (message->map.count > VMTIER_MAX_MAP_ENTRIES)
            return 0;
        return offsetof(VmtierMap, entries) + message->map.count * sizeof(VmtierMapEntry);
    case VMTIER_MSG_READY:
    case VMTIER_MSG_ENGAGED:
    case VMTIER_MSG_DISENGAGED:
        return sizeof(VmtierSignal);
    case VMTIER_MSG_BLOCKED:
        return sizeof(VmtierReason);
    case VMTIER_MSG_DROPPED:
        return sizeof(VmtierDone);
    case VMTIER_MSG_DISCARD:
        return sizeof(VmtierDiscard);
    case VMTIER_MSG_SCAN:
        return sizeof(VmtierScan);
    case VMTIER_MSG_DISCARD_LIST:
        if (message->discards.count > VMTIER_MAX_DROP_RANGES)
            return 0;
        return offsetof(VmtierDrop, ranges) + message->discards.count * sizeof(VmtierRange);
    case VMTIER_MSG_SCAN_HELPERS:
        if (message->helpers.count > VMTIER_MAX_HELPERS)
            return 0;
        return offsetof(VmtierScanHelpers, thread_ids) + message->helpers.count * sizeof(uint32_t);
    default:
        return 0;
    }
}

static unsigned expected_fds(uint32_t type)
{
    if (type == VMTIER_MSG_BLOCK)
        return 2;
    return type == VMTIER_MSG_HELLO;
}

static bool is_pages(uint64_t start, uint64_t size_bytes)
{
    return size_bytes > 0 && size_bytes <= frames_to_bytes(VM_MAX_FRAMES) &&
           start <= UINT64_MAX - size_bytes && (start | size_bytes) % frame_size_bytes() == 0;
}

static bool fields_are_sound(const Message *message)
{
    const VmtierHello *hello = &message->hello;

    switch (message->type) {
    case VMTIER_MSG_HELLO:
        return hello->page_size == frame_size_bytes() && TEXT_ENDS(hello->name) &&
               TEXT_ENDS(hello->vm_class) && TEXT_ENDS(hello->min) && TEXT_ENDS(hello->max) &&
               TEXT_ENDS(hello->shares);
    case VMTIER_MSG_BLOCK:
        return message->block.serial != 0 &&
               is_pages(message->block.host_address, message->block.size);
    case VMTIER_MSG_MAP:
        for (uint32_t i = 0; i < message->map.count; i++) {
            const VmtierMapEntry *entry = &message->map.entries[i];

            if (!is_pages(entry->range.offset, entry->range.size) ||
                !is_pages(entry->guest_address, entry->range.size))
                return false;
        }
        return true;
    case VMTIER_MSG_BLOCKED:
        return TEXT_ENDS(message->reason.text);
    case VMTIER_MSG_DISCARD:
        return is_pages(message->discard.range.offset, message->discard.range.size);
    case VMTIER_MSG_DISCARD_LIST:
        for (uint32_t i = 0; i < message->discards.count; i++)
            if (!is_pages(message->discards.ranges[i].offset, message->discards.ranges[i].size))
                return false;
        return true;
    default:
        return true;
    }
}

bool message_check(const Message *message, GError **error)
{
    if (message->size_bytes < sizeof(VmtierSignal))
        return fail(error, VMTIER_ERROR_INVALID, "QEMU sent a packet too short for any message");
    /* Ahead of the size, which another version is free to change. */
    if (message->type == VMTIER_MSG_HELLO && message->size_bytes >= offsetof(VmtierHello, flags) &&
        (message->hello.magic != VMTIER_ATTACH_MAGIC ||
         message->hello.version != VMTIER_ATTACH_VERSION))
        return fail(error, VMTIER_ERROR_VERSION,
                    "QEMU speaks attach protocol %u and this vmtierd speaks %u; upgrade vmtierd",
                    message->hello.version, VMTIER_ATTACH_VERSION);
    if (message->size_bytes != expected_size(message) ||
        message->fd_count != expected_fds(message->type) || !fields_are_sound(message))
        return fail(error, VMTIER_ERROR_INVALID,
                    "QEMU sent a malformed message (type %u, %zu bytes, %u descriptors)",
                    message->type, message->size_bytes, message->fd_count);
    return true;
}

void message_clear(Message *message)
{
    while (message->fd_count > 0)
        fd_clear(&message->fds[--message->fd_count]);
}

int message_take_fd(Message *message, unsigned index)
{
    int fd = message->fds[index];

    message->fds[index] = -1;
    return fd;
}
