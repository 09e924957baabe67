/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The control socket, for root and the daemon's own user. It never blocks the main loop. */
#pragma once

#include <gio/gio.h>

#include "control/protocol.h"

#define CONTROL_MAX_CLIENTS 64

typedef struct ControlServer ControlServer;
typedef struct ControlRequest ControlRequest;

/*
 * The handler ends each request exactly once, now or later, with control_reply() or control_fail().
 * The request stays valid until then, even if the client has left or the server is gone.
 */
typedef void (*ControlHandler)(ControlRequest *request, void *data);

/* Replaces a leftover socket: the caller holds the lock on the runtime directory. */
ControlServer *control_server_new(const char *runtime_dir, ControlHandler handler, void *data,
                                  GError **error);
/* Disconnects the clients, which cancels their requests, and removes the socket. */
void control_server_free(ControlServer *server);

const char *control_request_command(const ControlRequest *request);
JsonObject *control_request_arguments(const ControlRequest *request);
/* The descriptor that came with it, now the caller's; -1 if there was none. */
int control_request_take_fd(ControlRequest *request);
/* Cancelled, on the main loop, when the client leaves. */
GCancellable *control_request_cancellable(const ControlRequest *request);

/* Takes the object. It is dropped if the client has not read the previous one. */
void control_progress(ControlRequest *request, JsonObject *progress);
/* Takes the object. */
void control_reply(ControlRequest *request, JsonObject *result);
void control_fail(ControlRequest *request, const char *format, ...) G_GNUC_PRINTF(2, 3);
