/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the samplers share: a process's page table, as /proc shows it. */
#pragma once

#include "sample/sampler.h"

/* Write-protect markers show as swapped, not as present. */
#define PAGEMAP_PRESENT  ((uint64_t)1 << 63)
#define PAGEMAP_PFN_MASK (((uint64_t)1 << 55) - 1)

/* The descriptor stays with that process, even if its pid is used again. */
int pagemap_open(pid_t pid, GError **error);
/* Fills WINDOW_FRAMES entries, with zeros past the window's end. Returns 0 or -errno. */
int pagemap_read(int fd, const SampleWindow *window, uint64_t *entries);

uint64_t sampler_thread_cpu_ns(Sampler *sampler);
