/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * faulty-disk DIRECTORY MOUNTPOINT: shows a directory through FUSE, as slow or as broken as the
 * file DIRECTORY.faults says at the time of each request. That file holds four numbers: the errno
 * of reads and of writes, and their pace in bytes a second, where 0 is no limit and -1 is a hang.
 */
#define FUSE_USE_VERSION 31

#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fuse.h>
#include <glib.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

typedef enum {
    READS,
    WRITES,
} Direction;

static long fault(unsigned index)
{
    g_autofree char *text = NULL;
    long value = 0;

    if (!g_file_get_contents(fuse_get_context()->private_data, &text, NULL, NULL))
        return 0;

    char *at = text;

    for (unsigned i = 0; i <= index; i++)
        value = strtol(at, &at, 10);
    return value;
}

/* Returns 0 or -errno, in the disk's own time. */
static int suffer(Direction direction, size_t size_bytes)
{
    static GMutex turns[2];
    long pace;

    while ((pace = fault(2 + direction)) < 0)
        g_usleep(10000);
    if (pace > 0) {
        g_mutex_lock(&turns[direction]);
        g_usleep(size_bytes * G_USEC_PER_SEC / (size_t)pace);
        g_mutex_unlock(&turns[direction]);
    }
    return (int)-fault(direction);
}

static int result(ssize_t value)
{
    return value < 0 ? -errno : (int)value;
}

/* The directory is the working directory. */
static const char *real(const char *path)
{
    return path[1] ? path + 1 : ".";
}

static int do_getattr(const char *path, struct stat *status, struct fuse_file_info *file)
{
    return result(file ? fstat((int)file->fh, status) : lstat(real(path), status));
}

static int do_create(const char *path, mode_t mode, struct fuse_file_info *file)
{
    int fd = open(real(path), file->flags & ~O_DIRECT, mode);

    file->fh = (uint64_t)fd;
    return result(MIN(fd, 0));
}

static int do_open(const char *path, struct fuse_file_info *file)
{
    return do_create(path, 0, file);
}

static int do_release(G_GNUC_UNUSED const char *path, struct fuse_file_info *file)
{
    return result(close((int)file->fh));
}

static int do_read(G_GNUC_UNUSED const char *path, char *bytes, size_t size, off_t offset,
                   struct fuse_file_info *file)
{
    int failure = suffer(READS, size);

    return failure ? failure : result(pread((int)file->fh, bytes, size, offset));
}

static int do_write(G_GNUC_UNUSED const char *path, const char *bytes, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    int failure = suffer(WRITES, size);

    return failure ? failure : result(pwrite((int)file->fh, bytes, size, offset));
}

static int do_truncate(const char *path, off_t size, struct fuse_file_info *file)
{
    return result(file ? ftruncate((int)file->fh, size) : truncate(real(path), size));
}

static int do_fallocate(G_GNUC_UNUSED const char *path, int mode, off_t offset, off_t size,
                        struct fuse_file_info *file)
{
    return result(fallocate((int)file->fh, mode, offset, size));
}

static int do_readdir(const char *path, void *buffer, fuse_fill_dir_t add,
                      G_GNUC_UNUSED off_t offset, G_GNUC_UNUSED struct fuse_file_info *file,
                      G_GNUC_UNUSED enum fuse_readdir_flags flags)
{
    g_autoptr(GDir) entries = g_dir_open(real(path), 0, NULL);

    for (const char *name; entries && (name = g_dir_read_name(entries));)
        add(buffer, name, NULL, 0, 0);
    return entries ? 0 : -ENOENT;
}

static int do_unlink(const char *path)
{
    return result(unlink(real(path)));
}

static int do_rename(const char *from, const char *to, G_GNUC_UNUSED unsigned flags)
{
    return result(rename(real(from), real(to)));
}

static int do_statfs(G_GNUC_UNUSED const char *path, struct statvfs *status)
{
    return result(statvfs(".", status));
}

int main(int argc, char **argv)
{
    static const struct fuse_operations operations = {
        .getattr = do_getattr,
        .create = do_create,
        .open = do_open,
        .release = do_release,
        .read = do_read,
        .write = do_write,
        .truncate = do_truncate,
        .fallocate = do_fallocate,
        .readdir = do_readdir,
        .unlink = do_unlink,
        .rename = do_rename,
        .statfs = do_statfs,
    };
    struct fuse_args arguments = FUSE_ARGS_INIT(1, argv);

    if (argc != 3)
        errx(2, "usage: faulty-disk DIRECTORY MOUNTPOINT");

    g_autofree char *faults = g_strconcat(argv[1], ".faults", NULL);
    struct fuse *fuse = fuse_new(&arguments, &operations, sizeof operations, faults);

    if (!fuse || fuse_mount(fuse, argv[2]) != 0 || chdir(argv[1]) < 0)
        errx(1, "cannot mount %s", argv[2]);
    return fuse_loop_mt(fuse, 0) != 0;
}
