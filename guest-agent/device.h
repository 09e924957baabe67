/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The guest module, through its device. The agent runs without it too. */
#pragma once

#include "session.h"

typedef struct {
    const char *path;
    int fd;         /* negative while the module is missing */
    int last_error; /* each cause is logged once */
} Device;

/* Its data is a Device. */
extern const SessionSink device_sink;

/* Says what is missing if it fails. */
bool device_open(Device *device);
uint64_t device_hidden_bytes(const Device *device);
