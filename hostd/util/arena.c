/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/arena.h"

#include <string.h>
#include <sys/mman.h>

#include "util/error.h"

bool arena_init(Arena *arena, size_t reserved_bytes, GError **error)
{
    void *base =
        mmap(NULL, reserved_bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

    if (base == MAP_FAILED)
        return fail_errno(error, "cannot reserve %zu bytes of address space", reserved_bytes);
    /* A huge page would make a small VM's few KiB of metadata cost 2 MiB. */
    madvise(base, reserved_bytes, MADV_NOHUGEPAGE);
    *arena = (Arena){.base = base, .reserved_bytes = reserved_bytes};
    return true;
}

bool arena_grow(Arena *arena, size_t size_bytes, GError **error)
{
    if (size_bytes <= arena->size_bytes)
        return true;
    g_assert(size_bytes <= arena->reserved_bytes);
    if (mprotect(arena->base, size_bytes, PROT_READ | PROT_WRITE) < 0)
        return fail_errno(error, "cannot allocate %zu bytes", size_bytes);
    /* Touched now, so that the fault path never allocates. */
    memset((char *)arena->base + arena->size_bytes, 0, size_bytes - arena->size_bytes);
    arena->size_bytes = size_bytes;
    return true;
}

void arena_clear(Arena *arena)
{
    if (arena->base)
        munmap(arena->base, arena->reserved_bytes);
    *arena = (Arena){0};
}
