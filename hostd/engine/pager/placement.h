/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Which frames each block of a VM has. It is kept in a file beside the store, whose index means
 * nothing without it.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>

#include "util/frame.h"

typedef struct {
    uint64_t serial;
    FrameRange frames;
} Place;

typedef struct {
    char *path;
    char *instance; /* of QEMU's object, in hex */
    GArray *places; /* Place, by first frame */
} Placement;

/* An empty one, saved at once. */
Placement *placement_create(const char *dir, const uint8_t instance[16], GError **error);
/* Fails if the file is another instance's. */
Placement *placement_open(const char *dir, const uint8_t instance[16], GError **error);
void placement_free(Placement *placement);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Placement, placement_free)

bool placement_exists(const char *dir);
void placement_delete(const char *dir);

/* Where the block was before, or else in the first gap that it fits, which is then saved. */
bool placement_place(Placement *placement, uint64_t serial, FrameRange *frames, GError **error);
/* The store must have forgotten the block's frames. */
void placement_remove(Placement *placement, uint64_t serial);
