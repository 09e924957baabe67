/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "host/memory.h"

#include "util/process.h"
#include "util/size.h"

/* Shares of the host's RAM. */
#define AUTOMATIC_RESERVE 0.10
#define LAST_RESERVE      0.03

HostMemory host_memory_read(void)
{
    return (HostMemory){size_of_host_ram(), meminfo_bytes("MemAvailable"),
                        meminfo_bytes("SwapFree")};
}

uint64_t host_memory_automatic_reserve(const HostMemory *memory)
{
    return (uint64_t)((double)memory->total_bytes * AUTOMATIC_RESERVE);
}

uint64_t host_memory_last_reserve(const HostMemory *memory)
{
    return (uint64_t)((double)memory->total_bytes * LAST_RESERVE);
}

uint64_t host_memory_spare(const HostMemory *memory)
{
    return size_less(memory->available_bytes, host_memory_last_reserve(memory));
}
