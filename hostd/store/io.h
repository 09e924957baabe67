/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Reads or writes many pages at once, joining those that are adjacent on the disk. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define IO_MAX_PAGES 512U

typedef struct IoBatch IoBatch;

/* Without use_ring, or where io_uring is switched off, it uses plain system calls. */
IoBatch *io_batch_new(bool use_ring);
void io_batch_free(IoBatch *batch);
/* After the run, *status is 0 or -errno. */
void io_batch_add(IoBatch *batch, int fd, uint64_t offset, const void *page, int *status);
/* Returns once nothing is in flight, and leaves the batch empty. */
void io_batch_run(IoBatch *batch, bool write);
