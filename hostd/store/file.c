/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "store/file.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <xxhash.h>

#include "util/error.h"
#include "util/fd.h"
#include "util/frame.h"

#define SEALED_MAX_BYTES MIB

static int open_in(const char *dir, const char *name, int flags)
{
    g_autofree char *path = g_build_filename(dir, name, NULL);

    return open(path, flags | O_RDWR | O_CLOEXEC | O_NOFOLLOW, 0600);
}

int file_open(const char *dir, const char *name, bool create, GError **error)
{
    int fd = open_in(dir, name, create ? O_CREAT | O_EXCL : 0);

    if (fd < 0)
        fail_errno(error, "cannot %s %s/%s", create ? "create" : "open", dir, name);
    return fd;
}

void file_remove(const char *dir, const char *name)
{
    g_autofree char *path = g_build_filename(dir, name, NULL);

    unlink(path);
}

int file_populate(void *address, size_t size_bytes)
{
    if (madvise(address, size_bytes, MADV_POPULATE_WRITE) == 0)
        return 0;
    /* EFAULT stands for the SIGBUS of a full file system. */
    return errno == EFAULT ? -ENOSPC : -errno;
}

void file_punch(int fd, uint64_t offset, uint64_t size_bytes)
{
    /* Where this fails, the space is still used again. */
    (void)fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset,
                    (off_t)size_bytes);
}

bool table_open(Table *table, const char *dir, const char *name, bool create, size_t reserved_bytes,
                GError **error)
{
    auto_fd fd = file_open(dir, name, create, error);
    struct stat status;

    if (fd < 0)
        return false;
    if (fstat(fd, &status) < 0)
        return fail_errno(error, "cannot read %s/%s", dir, name);
    void *base = mmap(NULL, reserved_bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (base == MAP_FAILED)
        return fail_errno(error, "cannot map %s/%s", dir, name);
    madvise(base, reserved_bytes, MADV_NOHUGEPAGE);
    madvise(base, reserved_bytes, MADV_DONTDUMP);

    table->fd = g_steal_fd(&fd);
    table->base = base;
    table->reserved_bytes = reserved_bytes;
    table->size_bytes = MIN((uint64_t)status.st_size, reserved_bytes);
    return true;
}

int table_grow(Table *table, size_t size_bytes)
{
    size_t page = frame_size_bytes();
    size_t start = table->size_bytes / page * page;
    size_t end = (size_bytes + page - 1) / page * page;

    if (size_bytes <= table->size_bytes)
        return 0;
    if (end > table->reserved_bytes)
        return -ENOSPC;
    /* The size follows the blocks, so that a crash leaves no hole. */
    if (TEMP_FAILURE_RETRY(fallocate(table->fd, 0, (off_t)start, (off_t)(end - start))) < 0)
        return -errno;
    int result = file_populate((char *)table->base + start, end - start);
    if (result == 0)
        table->size_bytes = end;
    return result;
}

void table_close(Table *table)
{
    if (!table->base)
        return;
    munmap(table->base, table->reserved_bytes);
    close(table->fd);
    table->base = NULL;
}

int sealed_write(const char *dir, const char *name, const void *data, size_t size_bytes)
{
    g_autofree char *path = g_build_filename(dir, name, NULL);
    g_autofree char *temporary = g_strconcat(path, ".new", NULL);
    uint64_t seal = XXH3_64bits(data, size_bytes);
    struct iovec parts[] = {{(void *)data, size_bytes}, {&seal, sizeof(seal)}};
    auto_fd fd = open(temporary, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0600);

    if (fd < 0)
        return -errno;
    errno = ENOSPC; /* the cause of a short write */
    if (writev(fd, parts, G_N_ELEMENTS(parts)) == (ssize_t)(size_bytes + sizeof(seal)) &&
        rename(temporary, path) == 0)
        return 0;
    int result = -errno;
    unlink(temporary);
    return result;
}

bool sealed_exists(const char *dir, const char *name)
{
    g_autofree char *path = g_build_filename(dir, name, NULL);

    return access(path, F_OK) == 0;
}

GBytes *sealed_read(const char *dir, const char *name, GError **error)
{
    auto_fd fd = file_open(dir, name, false, error);
    uint64_t seal;

    if (fd < 0)
        return NULL;
    g_autofree char *data = g_malloc(SEALED_MAX_BYTES);
    ssize_t length = pread(fd, data, SEALED_MAX_BYTES, 0) - (ssize_t)sizeof(seal);
    if (length >= 0) {
        memcpy(&seal, data + length, sizeof(seal));
        if (seal == XXH3_64bits(data, length))
            return g_bytes_new(data, length);
    }
    fail_damaged(error, dir, name, "its checksum is wrong");
    return NULL;
}

bool fail_damaged(GError **error, const char *dir, const char *name, const char *what)
{
    return fail(error, VMTIER_ERROR_INVALID, "%s/%s is damaged: %s", dir, name, what);
}
