/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Preloaded, it gives a program that allocates with jemalloc the memory of a VM: one block, of
 * which nothing is ever given back. HEAP is "small MIB", "huge MIB" or "SOCKET MIB NAME CLASS".
 * jemalloc must not purge: MADV_DONTNEED does not zero a memfd, as it would expect.
 */
/* With it, mmap() would be renamed, and jemalloc's calls would pass by. */
#undef _FILE_OFFSET_BITS

#include <err.h>
#include <errno.h>
#include <glib.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "client.h"
#include "util/frame.h"

#define HUGE_BYTES (2 * MIB)

const char *malloc_conf = "dirty_decay_ms:-1,muzzy_decay_ms:-1,oversize_threshold:0";

static char *_Atomic heap;
static size_t heap_bytes;
static _Atomic size_t taken_bytes;

static bool is_in_heap(const void *address)
{
    return heap && (uintptr_t)address - (uintptr_t)heap < heap_bytes;
}

void *mmap(void *addr, size_t len, int prot, int flags, int fd, off_t offset)
{
    bool is_plain = !addr && prot == (PROT_READ | PROT_WRITE) &&
                    (flags & ~MAP_NORESERVE) == (MAP_PRIVATE | MAP_ANONYMOUS);

    if (!heap || !is_plain)
        return GSIZE_TO_POINTER(syscall(SYS_mmap, addr, len, prot, flags, fd, offset));

    size_t size_bytes = (len + HUGE_BYTES - 1) / HUGE_BYTES * HUGE_BYTES;
    size_t first = atomic_fetch_add(&taken_bytes, size_bytes);

    errno = ENOMEM;
    return first + size_bytes <= heap_bytes ? heap + first : MAP_FAILED;
}

int munmap(void *addr, size_t len)
{
    return is_in_heap(addr) ? 0 : (int)syscall(SYS_munmap, addr, len);
}

static char *private_memory(bool huge)
{
    char *memory = mmap(NULL, heap_bytes + HUGE_BYTES, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (memory == MAP_FAILED ||
        madvise(memory, heap_bytes + HUGE_BYTES, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE) < 0)
        err(1, "cannot map the heap");
    return memory + -(uintptr_t)memory % HUGE_BYTES;
}

static char *attached_memory(char **words)
{
    Client *client = client_new(&(ClientOptions){
        .socket_path = words[0], .name = words[2], .vm_class = words[3], .size_bytes = heap_bytes});

    client_attach(client);
    while (!client_is_engaged(client))
        g_usleep(1000);
    return client_memory(client);
}

__attribute__((constructor)) static void make_heap(void)
{
    static char **words;
    const char *text = getenv("HEAP");

    words = g_strsplit(text ? text : "", " ", 0);
    if (g_strv_length(words) != 2 && g_strv_length(words) != 4)
        errx(2, "set HEAP to \"small MIB\", \"huge MIB\" or \"SOCKET MIB NAME CLASS\"");
    heap_bytes = strtoull(words[1], NULL, 10) * MIB;
    heap = words[2] ? attached_memory(words) : private_memory(strcmp(words[0], "huge") == 0);
}
