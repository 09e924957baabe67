/* SPDX-License-Identifier: GPL-2.0-or-later */
/* How much RAM the host has, and how much of it VMs may still take. */
#pragma once

#include <stdint.h>

typedef struct {
    uint64_t total_bytes;
    uint64_t available_bytes; /* free, or reclaimable without swapping */
    uint64_t free_swap_bytes;
} HostMemory;

HostMemory host_memory_read(void);

/* What an automatic budget keeps available. */
uint64_t host_memory_automatic_reserve(const HostMemory *memory);
/* What vmtier keeps available whatever the budget. */
uint64_t host_memory_last_reserve(const HostMemory *memory);
/* What is available beyond the last reserve. */
uint64_t host_memory_spare(const HostMemory *memory);
