/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Where a running QEMU keeps its guest's RAM, read from the text of its monitor. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

#define RAM_MAX_BLOCKS 512U
#define RAM_MAX_RANGES 4096U

/* A piece of one memory backend that the guest can address. All in whole pages. */
typedef struct {
    uint64_t block_address; /* where QEMU maps the backend */
    uint64_t block_bytes;
    uint64_t offset_bytes; /* of the piece, within the backend */
    uint64_t size_bytes;
    uint64_t guest_address;
} RamRange;

/* Runs a command of QEMU's human monitor, and returns its output, to be freed. */
typedef char *(*RamMonitor)(void *data, const char *command, GError **error);

/* Appends the RamRanges, by guest address. Finding none is a failure. */
bool ram_find(RamMonitor monitor, void *data, GArray *ranges, GError **error);
/* Whether the piece lies within its backend, in whole pages. */
bool ram_range_is_valid(const RamRange *range);
