/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Thin code over a userfaultfd that another process made. Failures are -errno. */
#pragma once

#include <glib.h>
#include <linux/userfaultfd.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* What /proc shows for such a descriptor. */
#define UFFD_LINK "anon_inode:[userfaultfd]"

/* Checks that fd is a userfaultfd with the features that the attach protocol asks for. */
bool uffd_check(int fd, GError **error);

/*
 * Reads up to max faults, and returns how many. The VM shares the descriptor's flags: on kernels
 * before 6.10 it can make this block until a signal arrives.
 */
ssize_t uffd_read(int fd, struct uffd_msg *messages, size_t max);

int uffd_register(int fd, uint64_t address, uint64_t size_bytes);
int uffd_unregister(int fd, uint64_t address, uint64_t size_bytes);
int uffd_protect(int fd, uint64_t address, uint64_t size_bytes);
/* Also wakes the threads that wait to write there. */
int uffd_unprotect(int fd, uint64_t address, uint64_t size_bytes);
/* The woken threads try their access again, and fault anew if they still have to. */
void uffd_wake(int fd, uint64_t address, uint64_t size_bytes);

/*
 * Fills holes from source, or with zeros if it is NULL, and wakes the threads that wait for them.
 * Returns the bytes filled, which stop short at the first page that fails; if that is the first of
 * all, its error.
 */
ssize_t uffd_fill(int fd, uint64_t address, const void *source, size_t size_bytes);
