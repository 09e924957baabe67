/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Counts double paging without the word of vmtierd or the agent. Preloaded into a QEMU whose only
 * disk is the guest's swap (aio=threads), it asks the kernel, before each write, which of the pages
 * to be written are not in RAM. The host is about to restore those for this write alone.
 *
 * COUNT_WRITES_FILE names a file of two 64-bit counters: pages written, and those that were absent.
 */
#include <dlfcn.h>
#include <err.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#define PAGE_BYTES 4096UL

typedef struct {
    _Atomic uint64_t written, absent;
} Counters;

static Counters *counters;
static __typeof__(pwritev64) *real_pwritev;
static __typeof__(pwrite64) *real_pwrite;

__attribute__((constructor)) static void start(void)
{
    const char *path = getenv("COUNT_WRITES_FILE");
    int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;

    counters = mmap(NULL, sizeof(*counters), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (counters == MAP_FAILED)
        err(1, "COUNT_WRITES_FILE");
    close(fd);
    real_pwritev = dlsym(RTLD_NEXT, "pwritev64");
    real_pwrite = dlsym(RTLD_NEXT, "pwrite64");
}

static void count(const void *bytes, size_t size)
{
    unsigned char resident[256];

    for (size_t done = 0; done < size / PAGE_BYTES; done += sizeof(resident)) {
        size_t left = size / PAGE_BYTES - done;
        size_t pages = left < sizeof(resident) ? left : sizeof(resident);

        if (mincore((char *)bytes + done * PAGE_BYTES, pages * PAGE_BYTES, resident) < 0)
            return;
        counters->written += pages;
        for (size_t page = 0; page < pages; page++)
            counters->absent += !(resident[page] & 1);
    }
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): glibc's are reserved
ssize_t pwritev64(int fd, const struct iovec *parts, int part_count, off64_t offset)
{
    for (int i = 0; i < part_count; i++)
        count(parts[i].iov_base, parts[i].iov_len);
    return real_pwritev(fd, parts, part_count, offset);
}

ssize_t pwrite64(int fd, const void *bytes, size_t size, off64_t offset)
{
    count(bytes, size);
    return real_pwrite(fd, bytes, size, offset);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
