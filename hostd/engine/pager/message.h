/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Checks what QEMU sends, before anything else looks at it. Pure. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <sys/types.h>

#include "vmtier/attach.h"

#define MESSAGE_MAX_FDS 2

typedef struct {
    union {
        uint32_t type;
        VmtierSignal signal;
        VmtierReason reason;
        VmtierHello hello;
        VmtierBlock block;
        VmtierBlockGone block_gone;
        VmtierMap map;
        VmtierDiscard discard;
        VmtierDone done;
        VmtierScan scan;
        VmtierDrop discards;
        VmtierScanHelpers helpers;
    };
    size_t size_bytes;
    int fds[MESSAGE_MAX_FDS];
    unsigned fd_count;
    pid_t sender; /* as the kernel tells it */
} Message;

/*
 * True if the size and the descriptors fit the type, all text ends, and all ranges are whole pages
 * that do not wrap. Whether a range lies in its block is for the caller to check.
 */
bool message_check(const Message *message, GError **error);

/* Closes the descriptors that were not taken. */
void message_clear(Message *message);
int message_take_fd(Message *message, unsigned index);
