/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What both engines ask the kernel about another process's pages. None of it can change a byte. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PAGE_FLAGS_PATH "/proc/kpageflags"

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif

/* process_madvise() for one range. Returns 0 or -errno. */
int pages_advise(int pidfd, uint64_t address, uint64_t size_bytes, int advice);
/* Whether the host page with this number is part of a huge page of FRAME_ALIGNMENT frames. */
bool page_is_huge(int page_flags_fd, uint64_t number);
/* Whether it is known to be part of no larger page. */
bool page_is_small(int page_flags_fd, uint64_t number);

typedef enum {
    SWAP_STATE_NONE,    /* not in the swap cache, or unknown */
    SWAP_STATE_MAPPED,  /* or dirty */
    SWAP_STATE_WRITING, /* to a disk */
    SWAP_STATE_WRITTEN, /* and nothing needs it any more */
} SwapState;

SwapState page_swap_state(int page_flags_fd, uint64_t number);
bool page_is_zeros(const char *bytes, size_t size);
