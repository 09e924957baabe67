/* SPDX-License-Identifier: GPL-2.0-or-later */
/* One attach connection. One thread receives; any may send. */
#pragma once

#include "engine/pager/message.h"

typedef struct Channel Channel;

/* Takes the connected socket. */
Channel *channel_new(int fd);
void channel_free(Channel *channel);
int channel_fd(const Channel *channel);

/* Never blocks: a QEMU that does not read gets -EAGAIN. fd is a descriptor to pass, or -1. */
int channel_send(Channel *channel, const void *message, size_t size_bytes, int fd);
int channel_send_signal(Channel *channel, uint32_t type);
void channel_send_refusal(Channel *channel, const char *reason);

/*
 * Takes one message off a readable channel and checks it. Clear the message whatever the result.
 * The end of the connection is the error G_IO_ERROR_CONNECTION_CLOSED.
 */
bool channel_receive(Channel *channel, Message *message, GError **error);

/* Sends DROP, HUGE or SMALL and waits for its answer, as EngineOps.drop_mappings describes. */
int channel_drop(Channel *channel, VmtierDrop *drop);
/* Hands DROPPED to the thread in channel_drop(). */
void channel_dropped(Channel *channel, const VmtierDone *done);
