/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What stands behind a block of another process's memory. */
#pragma once

#include "engine/engine.h"

typedef struct {
    int fd;                /* the file of shared RAM, to be closed; -1 for private RAM */
    uint64_t offset_bytes; /* of the block in that file */
} Backing;

/* A line of /proc/PID/maps. */
typedef struct {
    uint64_t start;
    uint64_t end;
    bool writable;
    bool shared;
    uint64_t offset_bytes;
    uint64_t inode;
} Mapping;

/* An array of Mapping, by address. */
GArray *backing_list_mappings(pid_t pid, GError **error);
/* Fails with KERNEL_ERROR_IMMOVABLE for RAM that swap cannot take. */
bool backing_find(pid_t pid, const EngineBlock *block, Backing *backing, GError **error);
/* Clears the bits, one for each page from offset_bytes into the block, of the holes in its file. */
void backing_clear_holes(const Backing *backing, uint64_t offset_bytes, uint64_t *bits,
                         unsigned count);
