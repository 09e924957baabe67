/* SPDX-License-Identifier: GPL-2.0-or-later */
/* One attach connection. One thread receives; any may send. */
#pragma once

#include "engine/pager/message.h"

typedef struct Link Link;

/* Takes the connected socket. */
Link *link_new(int fd);
void link_free(Link *link);
int link_fd(const Link *link);

/* Never blocks: a QEMU that does not read gets -EAGAIN. fd is a descriptor to pass, or -1. */
int link_send(Link *link, const void *message, size_t size_bytes, int fd);
int link_send_signal(Link *link, uint32_t type);
void link_send_refusal(Link *link, const char *reason);

/*
 * Takes one message off a readable link and checks it. Clear the message whatever the result. The
 * end of the connection is the error G_IO_ERROR_CONNECTION_CLOSED.
 */
bool link_receive(Link *link, Message *message, GError **error);

/* Sends DROP and waits for its answer, as EngineOps.drop_mappings describes. */
int link_drop(Link *link, VmtierDrop *drop);
/* Hands DROPPED to the thread in link_drop(). */
void link_dropped(Link *link, const VmtierDone *done);
