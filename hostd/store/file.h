/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The two kinds of file in a store's directory: tables that are mapped, and small sealed ones. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#include "store/counter.h"
#include "util/lock.h"

#define STORE_FILE_PREFIX "store."

/* A file that grows while its mapping stays in place. */
typedef struct {
    int fd;
    void *base;
    size_t reserved_bytes;
    Counter size_bytes;
} Table;

/* Returns a descriptor. A file that is created is empty and has mode 0600. */
int file_open(const char *dir, const char *name, bool create, GError **error);
void file_remove(const char *dir, const char *name);
/* Backs and maps part of a shared mapping, so that using it cannot raise SIGBUS. 0 or -errno. */
int file_populate(void *address, size_t size_bytes);
void file_punch(int fd, uint64_t offset, uint64_t size_bytes);

bool table_open(Table *table, const char *dir, const char *name, bool create, size_t reserved_bytes,
                GError **error);
/* Makes the first size_bytes usable; new bytes are zero. 0 or -errno. */
int table_grow(Table *table, size_t size_bytes);
/* Safe on a zeroed Table. */
void table_close(Table *table);

/* Replaces a file in one step, with a checksum after the data. 0 or -errno. */
int sealed_write(const char *dir, const char *name, const void *data, size_t size_bytes);
bool sealed_exists(const char *dir, const char *name);
GBytes *sealed_read(const char *dir, const char *name, GError **error);

/* Sets *error and returns false. */
bool fail_damaged(GError **error, const char *dir, const char *name, const char *what);
