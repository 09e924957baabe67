/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A tier in a directory: one sparse file per store, in which slab N is extent N. */
#include <fcntl.h>
#include <inttypes.h>
#include <sys/file.h>
#include <sys/statvfs.h>

#include "store/file.h"
#include "store/tier.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/size.h"

#define PROBE_PAGES 16U
#define FILE_SUFFIX ".slabs"

/* keep-free never takes more than this part of a file system. */
#define KEEP_FREE_DIVISOR 20U

static char *host_prefix(void)
{
    return g_strdup_printf("vmtier-%08x-", (uint32_t)tier_host_id());
}

static char *boot_prefix(void)
{
    g_autofree char *host = host_prefix();

    return g_strdup_printf("%s%08x-", host, (uint32_t)tier_boot_id());
}

void tier_owner_init(TierOwner *owner, uint64_t key)
{
    g_autofree char *prefix = boot_prefix();

    *owner = (TierOwner){.key = key};
    g_snprintf(owner->file_name, sizeof(owner->file_name), "%s%016" PRIx64 FILE_SUFFIX, prefix,
               key);
}

/* Removes the files of this host's earlier boots. Those of this boot may be another daemon's. */
static void remove_orphans(const Tier *tier)
{
    g_autoptr(GDir) dir = g_dir_open(tier->path, 0, NULL);
    g_autofree char *host = host_prefix();
    g_autofree char *boot = boot_prefix();

    for (const char *name; dir && (name = g_dir_read_name(dir));) {
        if (!g_str_has_prefix(name, host) || g_str_has_prefix(name, boot) ||
            !g_str_has_suffix(name, FILE_SUFFIX))
            continue;
        auto_fd fd = file_open(tier->path, name, false, NULL);
        if (fd >= 0 && flock(fd, LOCK_EX | LOCK_NB) == 0)
            file_remove(tier->path, name);
    }
}

static int open_probe(const Tier *tier)
{
    int fd = open(tier->path, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);

    if (fd >= 0 || errno != EOPNOTSUPP)
        return fd;
    g_autofree char *path = g_build_filename(tier->path, "vmtier-probe-XXXXXX", NULL);
    fd = g_mkstemp_full(path, O_RDWR | O_CLOEXEC, 0600);
    if (fd >= 0)
        unlink(path);
    return fd;
}

static void note_space(Tier *tier, const struct statvfs *space)
{
    if (space->f_blocks)
        tier->free_bytes =
            size_less((uint64_t)space->f_bavail * space->f_frsize, tier_floor_bytes(tier));
}

static void directory_measure(Tier *tier)
{
    struct statvfs space;

    if (statvfs(tier->path, &space) == 0)
        note_space(tier, &space);
}

/* Through a file that is open already, so that no path is walked. */
static void measure_by_file(Tier *tier, int fd)
{
    struct statvfs space;

    if (fstatvfs(fd, &space) == 0)
        note_space(tier, &space);
}

static bool directory_open(Tier *tier, bool known, GError **error)
{
    g_autofree void *pages = pages_new(PROBE_PAGES);
    struct statvfs space;

    if (statvfs(tier->path, &space) < 0)
        return fail_errno(error, "cannot use tier %s", tier->path);
    tier->kind = "directory";
    tier->size_bytes = space.f_blocks ? (uint64_t)space.f_blocks * space.f_frsize : UINT64_MAX;
    tier->keep_free_bytes = MIN(tier->keep_free_bytes, tier->size_bytes / KEEP_FREE_DIVISOR);
    if (!known)
        remove_orphans(tier);
    directory_measure(tier);

    /* A tier that is full or failing may hold pages, so it must still open. */
    auto_fd fd = open_probe(tier);
    if (fd < 0 && !known && errno != ENOSPC && errno != EDQUOT && errno != EIO)
        return fail_errno(error, "cannot write in tier %s", tier->path);
    tier->direct = fcntl(fd, F_SETFL, O_DIRECT) == 0;
    /* Not zeros, which some disks do not store. */
    memset(pages, 0xa5, frames_to_bytes(PROBE_PAGES));
    if (pwrite(fd, pages, frames_to_bytes(PROBE_PAGES), 0) > 0 && !tier->direct) {
        fdatasync(fd);
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
        posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    }
    tier->latency_ns = tier_probe_latency(fd, PROBE_PAGES);
    return true;
}

static void directory_close(Tier *tier)
{
    (void)tier;
}

static int directory_attach(Tier *tier, const TierOwner *owner, bool create)
{
    g_autofree char *path = g_build_filename(tier->path, owner->file_name, NULL);
    int fd = open(path, O_RDWR | O_CLOEXEC | O_NOFOLLOW | (create ? O_CREAT | O_EXCL : 0), 0600);

    if (fd < 0)
        return -errno;
    if (!tier->direct || fcntl(fd, F_SETFL, O_DIRECT) < 0)
        posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    return fd;
}

static void directory_erase(Tier *tier, const TierOwner *owner)
{
    file_remove(tier->path, owner->file_name);
}

static void directory_release(Tier *tier, int fd, uint32_t extent)
{
    (void)tier;
    file_punch(fd, extent * slab_bytes(), slab_bytes());
}

static int directory_allocate(Tier *tier, const TierOwner *owner, int fd, uint32_t slab,
                              uint32_t *extent)
{
    (void)owner;
    measure_by_file(tier, fd);
    if (tier->free_bytes < slab_bytes())
        return -ENOSPC;
    *extent = slab;
    /* Allocated ahead, a slab is contiguous and writes to it need not wait for each other. */
    if (fallocate(fd, 0, (off_t)(slab * slab_bytes()), (off_t)slab_bytes()) == 0 ||
        errno == EOPNOTSUPP)
        return 0;
    int result = errno == EDQUOT || errno == EFBIG ? -ENOSPC : -errno;
    directory_release(tier, fd, slab);
    return result;
}

static bool directory_owns(Tier *tier, const TierOwner *owner, uint32_t slab, uint32_t extent)
{
    (void)tier;
    (void)owner;
    return slab == extent;
}

const TierOps tier_directory_ops = {
    .open = directory_open,
    .close = directory_close,
    .attach = directory_attach,
    .erase = directory_erase,
    .allocate = directory_allocate,
    .release = directory_release,
    .owns = directory_owns,
    .measure = directory_measure,
};
