/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A tier on a block device or in one file of fixed size, shared by all stores. It starts with a
 * page for the label, followed by the owner's key for each extent (0 if free). The owners are on
 * the device, so that the extents of a store stay taken whether or not that store is open.
 */
#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <xxhash.h>

#include "store/tier.h"
#include "util/crash.h"
#include "util/error.h"
#include "util/fd.h"

#define LABEL_MAGIC   "vmtdisk"
#define LABEL_VERSION 1U
#define MIN_EXTENTS   4U

/* A blank device has zeros in this many extents at each end, and in pages spread between. */
#define BLANK_END_EXTENTS 4U
#define BLANK_SAMPLES     256U

typedef struct {
    char magic[8];
    uint32_t version;
    uint32_t page_bytes;
    uint64_t extent_count;
    uint64_t host_id;
    uint64_t boot_id; /* the owners mean nothing in another boot */
    uint64_t checksum;
} Label;

typedef struct {
    int fd;
    int claim_fd; /* keeps other users out; separate from fd, which writes in flight keep open */
    bool block;
    pthread_mutex_t lock;
    uint32_t first_extent; /* those before it hold the label and the owners */
    uint32_t extent_count;
    uint32_t cursor;
    size_t owner_pages;
    uint64_t *owners;
} Device;

static bool transfer(const Device *device, bool write, void *data, uint64_t page, size_t pages)
{
    size_t size_bytes = frames_to_bytes(pages);
    off_t offset = (off_t)frames_to_bytes(page);

    errno = EIO; /* the cause of a short transfer */
    if (!write)
        return pread(device->fd, data, size_bytes, offset) == (ssize_t)size_bytes;
    return pwrite(device->fd, data, size_bytes, offset) == (ssize_t)size_bytes;
}

static bool claim(Tier *tier, Device *device, GError **error)
{
    struct flock whole = {.l_type = F_WRLCK};
    struct stat status;

    device->fd = open(tier->path, O_RDWR | O_CLOEXEC);
    if (device->fd < 0 || fstat(device->fd, &status) < 0)
        return fail_errno(error, "cannot open tier %s", tier->path);
    device->block = S_ISBLK(status.st_mode);
    device->claim_fd = open(tier->path, O_RDWR | O_CLOEXEC | (device->block ? O_EXCL : 0));
    if (device->claim_fd < 0 || fcntl(device->claim_fd, F_OFD_SETLK, &whole) < 0)
        return fail(error, VMTIER_ERROR_INVALID,
                    "tier %s is in use: it is mounted, or another daemon or program holds it",
                    tier->path);
    tier->kind = device->block ? "block" : "file";
    tier->direct = fcntl(device->fd, F_SETFL, O_DIRECT) == 0;
    return true;
}

static void lay_out(Device *device, uint32_t extent_count)
{
    device->extent_count = extent_count;
    device->owner_pages = extent_count * sizeof(uint64_t) / frame_size_bytes() + 1;
    device->first_extent = device->owner_pages / SLAB_SLOTS + 1;
    device->owners = pages_new(device->owner_pages);
}

static bool is_zero(const Device *device, char *buffer, uint64_t page, size_t pages)
{
    return transfer(device, false, buffer, page, pages) && !buffer[0] &&
           memcmp(buffer, buffer + 1, frames_to_bytes(pages) - 1) == 0;
}

static bool is_blank(const Device *device, uint64_t pages)
{
    g_autofree char *buffer = pages_new(SLAB_SLOTS);

    for (uint64_t i = 0; i < BLANK_END_EXTENTS; i++) {
        if (!is_zero(device, buffer, i * SLAB_SLOTS, SLAB_SLOTS) ||
            !is_zero(device, buffer, pages - (i + 1) * SLAB_SLOTS, SLAB_SLOTS))
            return false;
    }
    for (uint64_t i = 0; i < BLANK_SAMPLES; i++) {
        if (!is_zero(device, buffer, pages * i / BLANK_SAMPLES, 1))
            return false;
    }
    return true;
}

static bool write_label(const Device *device, uint64_t boot_id)
{
    g_autofree Label *label = pages_new(1);

    *label = (Label){.magic = LABEL_MAGIC,
                     .version = LABEL_VERSION,
                     .page_bytes = frame_size_bytes(),
                     .extent_count = device->extent_count,
                     .host_id = tier_host_id(),
                     .boot_id = boot_id};
    label->checksum = XXH3_64bits(label, offsetof(Label, checksum));
    return transfer(device, true, label, 0, 1);
}

static bool format(Tier *tier, Device *device, uint32_t extent_count, GError **error)
{
    lay_out(device, extent_count);
    /* Guest memory is for our eyes only. The first label makes an interrupted format ours. */
    if ((device->block || fchmod(device->fd, 0600) == 0) && write_label(device, 0) &&
        transfer(device, true, device->owners, 1, device->owner_pages) &&
        write_label(device, tier_boot_id()))
        return true;
    return fail_errno(error, "cannot set up tier %s", tier->path);
}

static bool refuse(const Tier *tier, const Device *device, const char *why, GError **error)
{
    return fail(error, VMTIER_ERROR_INVALID,
                "tier %s %s; if nothing on it is needed, erase it with: %s %s", tier->path, why,
                device->block ? "blkdiscard --force --zeroout" : "shred --iterations=0 --zero",
                tier->path);
}

static bool load(Tier *tier, Device *device, bool known, GError **error)
{
    g_autofree Label *label = pages_new(1);
    off_t size_bytes = lseek(device->fd, 0, SEEK_END);
    uint32_t extents = MIN((uint64_t)MAX(size_bytes, 0) / slab_bytes(), UINT32_MAX);

    if (extents < MIN_EXTENTS)
        return fail(error, VMTIER_ERROR_INVALID,
                    "tier %s is too small: a device or file needs at least %u MiB", tier->path,
                    (unsigned)(MIN_EXTENTS * slab_bytes() / MIB));
    if (!transfer(device, false, label, 0, 1))
        return fail_errno(error, "cannot read tier %s", tier->path);
    if (memcmp(label->magic, LABEL_MAGIC, sizeof(label->magic)) != 0) {
        if (known)
            return fail(error, VMTIER_ERROR_INVALID, "%s is not a tier any more", tier->path);
        if (!is_blank(device, size_bytes / frame_size_bytes()))
            return refuse(tier, device, "holds other data", error);
        return format(tier, device, extents, error);
    }
    if (label->version != LABEL_VERSION)
        return fail(error, VMTIER_ERROR_VERSION,
                    "tier %s has format version %u, and this vmtierd reads version %u; run the "
                    "release that wrote it",
                    tier->path, label->version, LABEL_VERSION);
    if (label->checksum != XXH3_64bits(label, offsetof(Label, checksum)))
        return refuse(tier, device, "has a damaged label", error);
    if (label->boot_id != tier_boot_id()) {
        if (label->host_id != tier_host_id())
            return refuse(tier, device, "was set up by another host, or under another host name",
                          error);
        return format(tier, device, extents, error);
    }
    if (label->extent_count > extents || label->extent_count < MIN_EXTENTS)
        return refuse(tier, device, "has shrunk", error);
    lay_out(device, label->extent_count);
    return transfer(device, false, device->owners, 1, device->owner_pages) ||
           fail_errno(error, "cannot read tier %s", tier->path);
}

static void device_close(Tier *tier)
{
    g_autofree Device *device = g_steal_pointer(&tier->state);

    fd_clear(&device->fd);
    fd_clear(&device->claim_fd);
    pthread_mutex_destroy(&device->lock);
    free(device->owners);
}

static bool device_open(Tier *tier, bool known, GError **error)
{
    Device *device = g_new0(Device, 1);

    device->fd = device->claim_fd = -1;
    lock_init(&device->lock);
    tier->state = device;
    if (!claim(tier, device, error) || !load(tier, device, known, error)) {
        device_close(tier);
        return false;
    }
    tier->size_bytes = (device->extent_count - device->first_extent) * slab_bytes();
    /* These pages have been written; a disk may answer for others without reading. */
    tier->latency_ns = tier_probe_latency(device->fd, 1 + device->owner_pages);
    return true;
}

static int device_attach(Tier *tier, const TierOwner *owner, bool create)
{
    const Device *device = tier->state;
    int fd = fcntl(device->fd, F_DUPFD_CLOEXEC, 0);

    (void)owner;
    (void)create;
    return fd < 0 ? -errno : fd;
}

static size_t owners_per_page(void)
{
    return frame_size_bytes() / sizeof(uint64_t);
}

static bool write_owners(const Device *device, uint32_t extent)
{
    size_t page = extent / owners_per_page();

    return transfer(device, true, device->owners + page * owners_per_page(), 1 + page, 1);
}

static void discard(const Device *device, uint32_t extent, uint32_t count)
{
    uint64_t range[] = {extent * slab_bytes(), count * slab_bytes()};

    /* A file keeps its blocks, so that writing to it cannot run out of space. */
    if (device->block)
        (void)ioctl(device->fd, BLKDISCARD, range);
}

static int device_allocate(Tier *tier, const TierOwner *owner, int fd, uint32_t slab,
                           uint32_t *extent)
{
    Device *device = tier->state;
    uint32_t count = device->extent_count - device->first_extent;
    LOCK_SCOPE(&device->lock);

    (void)fd;
    (void)slab;
    for (uint32_t tried = 0; tried < count; tried++) {
        *extent = device->first_extent + device->cursor;
        device->cursor = (device->cursor + 1) % count;
        if (device->owners[*extent])
            continue;
        device->owners[*extent] = owner->key;
        if (write_owners(device, *extent))
            return 0;
        device->owners[*extent] = 0;
        return -errno;
    }
    return -ENOSPC;
}

static void device_release(Tier *tier, int fd, uint32_t extent)
{
    Device *device = tier->state;

    (void)fd;
    discard(device, extent, 1);
    crash_point("store-extent-discarded");
    LOCK_SCOPE(&device->lock);
    device->owners[extent] = 0;
    if (!write_owners(device, extent))
        tier_note_error(tier);
}

static void device_erase(Tier *tier, const TierOwner *owner)
{
    Device *device = tier->state;
    LOCK_SCOPE(&device->lock);

    for (uint32_t extent = device->first_extent; extent < device->extent_count; extent++) {
        uint32_t count = 0;

        while (extent + count < device->extent_count &&
               device->owners[extent + count] == owner->key)
            device->owners[extent + count++] = 0;
        if (count)
            discard(device, extent, count);
        extent += count;
    }
    if (!transfer(device, true, device->owners, 1, device->owner_pages))
        tier_note_error(tier);
}

static bool device_owns(Tier *tier, const TierOwner *owner, uint32_t slab, uint32_t extent)
{
    Device *device = tier->state;
    LOCK_SCOPE(&device->lock);

    (void)slab;
    return extent >= device->first_extent && extent < device->extent_count &&
           device->owners[extent] == owner->key;
}

/* All of a device is the tier's. */
static void device_measure(Tier *tier)
{
    (void)tier;
}

const TierOps tier_device_ops = {
    .open = device_open,
    .close = device_close,
    .attach = device_attach,
    .erase = device_erase,
    .allocate = device_allocate,
    .release = device_release,
    .owns = device_owns,
    .measure = device_measure,
};
