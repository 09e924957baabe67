/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Keeps one connection to libvirt, and brings its events to the main loop. */
#pragma once

#include "virt/calls.h"

typedef struct Link Link;

typedef struct {
    void (*connected)(void *data);
    /* Also after each failed attempt to connect. */
    void (*lost)(const char *reason, void *data);
    /* The domain may have changed. After connecting, this is called for each active one. */
    void (*changed)(const char *uuid, void *data);
    void *data;
} LinkCallbacks;

Link *link_new(const char *uri, const LinkCallbacks *callbacks);
/* Ends the callbacks and drops the caller's reference, without waiting for libvirt. */
void link_close(Link *link);

/* For any thread. */
Link *link_ref(Link *link);
void link_unref(Link *link);
const char *link_uri(const Link *link);
/* A reference to the connection, or NULL while there is none. */
virConnect *link_connection(Link *link);
