/* SPDX-License-Identifier: GPL-2.0-or-later */
/* `vmtier setup`: a swap file, on a host that has no swap. */
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/swap.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#include "setup.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/frame.h"
#include "util/process.h"
#include "util/size.h"

#define GROUP     "swap"
#define FSTAB     "/etc/fstab"
#define ELSEWHERE "; name a place on ext4, XFS or Btrfs with --swap-file"

#define LEAST_BYTES (256 * MIB)
#define ZFS_MAGIC   0x2fc12fc1

/* NULL if it may. */
static const char *why_no_swap(const struct statfs *system, const struct stat *dir)
{
    switch (system->f_type) {
    case EXT4_SUPER_MAGIC:
    case XFS_SUPER_MAGIC:
    case F2FS_SUPER_MAGIC:
        /* 9p, for one, gives the kind of file system that its server has. */
        if (major(dir->st_dev) == 0)
            return "it is on no disk of this host";
        G_GNUC_FALLTHROUGH;
    case BTRFS_SUPER_MAGIC:
        return system->f_flags & ST_RDONLY ? "it is mounted read-only" : NULL;
    case TMPFS_MAGIC:
    case RAMFS_MAGIC:
        return "it is in RAM";
    case ZFS_MAGIC:
        return "ZFS has no swap files";
    case OVERLAYFS_SUPER_MAGIC:
        return "an overlay does not tell the kernel where a file's blocks are";
    default:
        return "its file system is none that is known to give the kernel a file's blocks directly";
    }
}

/* A page in zswap holds a slot too, so half of the RAM lets the guests have 150% of it. */
static bool choose_size(Setup *setup, GError **error)
{
    g_autofree char *dir = g_path_get_dirname(setup->swap_path);
    struct statfs system;
    struct stat place;

    if (statfs(dir, &system) < 0 || stat(dir, &place) < 0)
        return fail_errno(error, "cannot make a swap file in %s", dir);
    if (why_no_swap(&system, &place))
        return fail(error, VMTIER_ERROR_FAILED, "%s cannot hold swap, since %s" ELSEWHERE, dir,
                    why_no_swap(&system, &place));

    uint64_t free_bytes = system.f_bavail * (uint64_t)system.f_bsize;

    /* Disk images may grow there too. */
    if (setup->swap_bytes == 0)
        setup->swap_bytes = MAX(MIN(size_of_host_ram(), free_bytes) / 2, LEAST_BYTES);
    setup->swap_bytes -= setup->swap_bytes % MIB;
    return setup->swap_bytes <= free_bytes - free_bytes / 10 ||
           fail(error, VMTIER_ERROR_FAILED,
                "%s has %s free, which is too little for %s of swap; give --swap-file or "
                "--swap-size",
                dir, size_format(free_bytes).text, size_format(setup->swap_bytes).text);
}

/* The bytes in use, or -1 if it is off. */
static int64_t swap_used_bytes(const char *path)
{
    g_autofree char *areas = setup_read("/proc/swaps"), *real = realpath(path, NULL);
    g_autofree char *start = g_strconcat("\n", real ? real : path, " ", NULL);
    const char *line = strstr(areas, start);
    const char *size = line ? strchr(line, '\t') : NULL;
    char *used;

    if (!size)
        return -1;
    g_ascii_strtoull(size, &used, 10);
    return g_ascii_strtoll(used, NULL, 10) * (int64_t)KIB;
}

static char *fstab_line(const char *path)
{
    return g_strconcat(path, " none swap sw,nofail,x-vmtier 0 0\n", NULL);
}

static bool edit_fstab(const char *path, bool wanted, GError **error)
{
    g_autofree char *line = fstab_line(path), *old = NULL;

    if (access(FSTAB, F_OK) == 0 && !g_file_get_contents(FSTAB, &old, NULL, error))
        return false;

    g_autoptr(GString) text = g_string_new(old);

    g_string_replace(text, line, "", 0);
    if (wanted)
        g_string_append_printf(text, "%s%s",
                               text->len && text->str[text->len - 1] != '\n' ? "\n" : "", line);
    if (g_strcmp0(text->str, old) != 0 && !setup_write(FSTAB, text->str, error))
        return false;
    /* systemd makes a unit of the line. Without systemd this fails, and is not needed. */
    setup_run(NULL, "systemctl", "daemon-reload", NULL);
    return true;
}

static bool fill(int fd, const Setup *setup, GError **error)
{
    int flags = 0;

    /* Btrfs needs this, before the file has data. The others refuse it. */
    if (ioctl(fd, FS_IOC_GETFLAGS, &flags) == 0)
        ioctl(fd, FS_IOC_SETFLAGS, &(int){flags | FS_NOCOW_FL});
    errno = posix_fallocate(fd, 0, (off_t)setup->swap_bytes);
    if (errno != 0 || fsync(fd) < 0)
        return fail_errno(error, "cannot fill %s", setup->swap_path);
    return setup_run(error, "mkswap", setup->swap_path, NULL);
}

static bool make_last(Setup *setup, G_GNUC_UNUSED const void *subject, GError **error)
{
    g_key_file_set_string(setup->record, GROUP, "path", setup->swap_path);
    return setup_save(setup, error) && edit_fstab(setup->swap_path, true, error);
}

static bool make(Setup *setup, G_GNUC_UNUSED const void *subject, GError **error)
{
    const char *path = setup->swap_path;

    /* What a setup that was cut short has left. */
    if (g_key_file_get_boolean(setup->record, GROUP, "made", NULL))
        unlink(path);

    auto_fd fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

    if (fd < 0)
        return fail_errno(error, "cannot make %s", path);
    g_key_file_set_string(setup->record, GROUP, "path", path);
    g_key_file_set_boolean(setup->record, GROUP, "made", true);

    bool filled = setup_save(setup, error) && fill(fd, setup, error);

    fd_clear(&fd);
    if (filled && swapon(path, 0) == 0)
        return make_last(setup, NULL, error);
    if (filled)
        fail(error, VMTIER_ERROR_FAILED, "the kernel refuses %s (%s; its log says why)" ELSEWHERE,
             path, g_strerror(errno));
    unlink(path);
    g_key_file_remove_group(setup->record, GROUP, NULL);
    if (edit_fstab(path, false, NULL))
        setup_save(setup, NULL);
    return false;
}

bool setup_plan_swap(Setup *setup, GError **error)
{
    g_autofree char *ours = g_key_file_get_string(setup->record, GROUP, "path", NULL);
    bool is_asked_for = setup->swap_path || setup->swap_bytes;
    const char *const fstab[] = {FSTAB, NULL};

    if (ours && setup->swap_path && !g_str_equal(ours, setup->swap_path))
        return fail(error, VMTIER_ERROR_FAILED,
                    "it has set up %s already; run `vmtier setup --undo` first", ours);
    if (!setup->swap_path)
        setup->swap_path = ours ? g_intern_string(ours) : SETUP_SWAP;

    const char *path = setup->swap_path;
    g_autofree char *quoted = g_regex_escape_string(path, -1);
    g_autofree char *pattern = g_strconcat("^\\s*", quoted, "\\s", NULL);
    g_autofree char *listed = setup_find_line(fstab, NULL, pattern);
    g_autofree char *any = setup_find_line(fstab, NULL, "^\\s*[^#\\s]\\S*\\s+\\S+\\s+swap\\b");
    g_autofree char *zram =
        setup_find_line((const char *[]){"/proc/swaps", NULL}, NULL, "^/dev/zram");
    bool is_on = swap_used_bytes(path) >= 0;
    bool was_made = g_key_file_get_boolean(setup->record, GROUP, "made", NULL);
    uint64_t total_bytes = meminfo_bytes("SwapTotal");

    if (is_on && !listed) {
        setup_add(setup, GROUP, make_last, NULL, "make %s last, through " FSTAB, path);
    } else if (is_on || (total_bytes > 0 && !is_asked_for)) {
        setup_add(setup, GROUP, NULL, NULL, "%s%s", size_format(total_bytes).text,
                  zram ? "; zram is RAM that the budget does not see, so prefer a file: --swap-file"
                       : "");
    } else if (any && !is_asked_for && !was_made) {
        setup_add(setup, GROUP, NULL, NULL,
                  "yours in " FSTAB " is off; `swapon -a` switches it on");
    } else if (!was_made && (g_file_test(path, G_FILE_TEST_EXISTS) ||
                             g_file_test(path, G_FILE_TEST_IS_SYMLINK))) {
        return fail(error, VMTIER_ERROR_FAILED,
                    "%s exists; switch it on with swapon, or name a new file with --swap-file",
                    path);
    } else if (choose_size(setup, error)) {
        setup_add(setup, GROUP, make, NULL, "make %s of %s, and add it to " FSTAB, path,
                  size_format(setup->swap_bytes).text);
    } else {
        return false;
    }
    return true;
}

static bool take_back(Setup *setup, G_GNUC_UNUSED const void *subject, GError **error)
{
    g_autofree char *path = g_key_file_get_string(setup->record, GROUP, "path", NULL);
    bool was_made = g_key_file_get_boolean(setup->record, GROUP, "made", NULL);
    int64_t used_bytes = was_made ? swap_used_bytes(path) : -1;

    /* Otherwise swapoff would call the OOM killer. */
    if (used_bytes > (int64_t)meminfo_bytes("MemAvailable") / 10 * 9)
        return fail(error, VMTIER_ERROR_FAILED,
                    "%s holds %s, for which the host has no room; stop a VM, and run this again",
                    path, size_format((uint64_t)used_bytes).text);
    if (used_bytes >= 0 && swapoff(path) < 0)
        return fail_errno(error, "cannot switch %s off", path);
    if (!edit_fstab(path, false, error) || (was_made && !setup_write(path, NULL, error)))
        return false;
    g_key_file_remove_group(setup->record, GROUP, NULL);
    return setup_save(setup, error);
}

void setup_undo_swap(Setup *setup)
{
    g_autofree char *path = g_key_file_get_string(setup->record, GROUP, "path", NULL);

    if (path && g_key_file_get_boolean(setup->record, GROUP, "made", NULL))
        setup_add(setup, GROUP, take_back, NULL,
                  "switch %s off, delete it, and remove it from " FSTAB, path);
    else if (path)
        setup_add(setup, GROUP, take_back, NULL, "remove %s from " FSTAB, path);
}
