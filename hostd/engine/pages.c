/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pages.h"

#include <errno.h>
#include <linux/kernel-page-flags.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#include "util/frame.h"

#define HEAD ((uint64_t)1 << KPF_COMPOUND_HEAD)
#define TAIL ((uint64_t)1 << KPF_COMPOUND_TAIL)

int pages_advise(int pidfd, uint64_t address, uint64_t size_bytes, int advice)
{
    struct iovec range = {(void *)(uintptr_t)address, size_bytes};

    return syscall(SYS_process_madvise, pidfd, &range, 1, advice, 0) < 0 ? -errno : 0;
}

/* Without CAP_SYS_ADMIN, every page has the number 0. */
static bool read_flags(int fd, uint64_t number, uint64_t *flags)
{
    return number != 0 &&
           pread(fd, flags, sizeof *flags, (off_t)(number * sizeof *flags)) == sizeof *flags;
}

/* Any smaller page would have a head in the middle. */
bool page_is_huge(int page_flags_fd, uint64_t number)
{
    uint64_t flags;

    return number != 0 &&
           read_flags(page_flags_fd, number - number % FRAME_ALIGNMENT + FRAME_ALIGNMENT / 2,
                      &flags) &&
           flags & TAIL;
}

bool page_is_small(int page_flags_fd, uint64_t number)
{
    uint64_t flags;

    return read_flags(page_flags_fd, number, &flags) && !(flags & (HEAD | TAIL));
}

SwapState page_swap_state(int page_flags_fd, uint64_t number)
{
    uint64_t flags;

    if (!read_flags(page_flags_fd, number, &flags) || !(flags >> KPF_SWAPCACHE & 1))
        return SWAP_STATE_NONE;
    if (flags >> KPF_MMAP & 1 || flags >> KPF_DIRTY & 1)
        return SWAP_STATE_MAPPED;
    return flags >> KPF_WRITEBACK & 1 ? SWAP_STATE_WRITING : SWAP_STATE_WRITTEN;
}

bool page_is_zeros(const char *bytes, size_t size)
{
    return bytes[0] == 0 && memcmp(bytes, bytes + 1, size - 1) == 0;
}
