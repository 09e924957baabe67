/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "store/volume.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/vfs.h>

#include "store/file.h"
#include "util/clock.h"
#include "util/crash.h"
#include "util/error.h"
#include "util/fd.h"

#define FENCE_WAIT_NS (500 * NS_PER_MS)
#define FENCE_POLL_US 2000U

/* The tier's path follows, with its NUL. */
typedef struct {
    TierOwner owner;
    uint64_t limit_bytes;
    double price;
} Record;

static char *record_name(unsigned number)
{
    return g_strdup_printf(STORE_FILE_PREFIX "tier-%u", number);
}

static int write_record(Volume *volume)
{
    g_autofree char *name = record_name(volume->number);
    g_autoptr(GByteArray) data = g_byte_array_new();
    const Tier *tier = volume->tier;
    Record record = {volume->owner, tier->given_limit_bytes, tier->price};

    g_byte_array_append(data, (const guint8 *)&record, sizeof(record));
    g_byte_array_append(data, (const guint8 *)tier->path, strlen(tier->path) + 1);
    int result = sealed_write(volume->dir, name, data->data, data->len);
    if (result == 0) {
        volume->recorded_limit_bytes = record.limit_bytes;
        volume->recorded_price = record.price;
    }
    return result;
}

static Volume *volume_new(Tiers *tiers, Tier *tier, const char *dir, unsigned number)
{
    Volume *volume = g_new(Volume, 1);

    *volume = (Volume){.tier = tier, .tiers = tiers, .dir = dir, .number = number, .fd = -1};
    return volume;
}

static int attach(Volume *volume, bool create)
{
    int fd = volume->tier->ops->attach(volume->tier, &volume->owner, create);
    struct statfs system;

    if (fd < 0)
        return fd;
    volume->on_fuse = fstatfs(fd, &system) == 0 && system.f_type == FUSE_SUPER_MAGIC;
    volume->fd = fd;
    volume->direct = fcntl(fd, F_GETFL) & O_DIRECT;
    return 0;
}

int volume_create(Tiers *tiers, Tier *tier, const char *dir, unsigned number, uint64_t key,
                  Volume **volume)
{
    if (!tiers_get(tiers, tier))
        return -ENOSPC;
    Volume *made = volume_new(tiers, tier, dir, number);
    tier_owner_init(&made->owner, key);
    int result = write_record(made);
    crash_point("store-volume-recorded");
    if (result == 0)
        result = attach(made, true);
    if (result < 0)
        volume_destroy(made);
    else
        *volume = made;
    return result;
}

bool volume_is_recorded(const char *dir, unsigned number)
{
    g_autofree char *name = record_name(number);

    return sealed_exists(dir, name);
}

Volume *volume_open(Tiers *tiers, const char *dir, unsigned number, GError **error)
{
    g_autofree char *name = record_name(number);
    g_autoptr(GBytes) bytes = sealed_read(dir, name, error);
    size_t size_bytes;

    if (!bytes)
        return NULL;
    const Record *record = g_bytes_get_data(bytes, &size_bytes);
    if (size_bytes <= sizeof(Record) || ((const char *)record)[size_bytes - 1] ||
        !memchr(record->owner.file_name, 0, sizeof(record->owner.file_name)) ||
        strchr(record->owner.file_name, '/')) {
        fail_damaged(error, dir, name, "it names no tier");
        return NULL;
    }
    g_autofree char *path = g_strdup((const char *)(record + 1));
    Tier *tier = tiers_recall(tiers, &(TierSpec){path, record->limit_bytes, record->price}, error);
    if (!tier)
        return NULL;

    Volume *volume = volume_new(tiers, tier, dir, number);
    volume->owner = record->owner;
    volume->recorded_limit_bytes = record->limit_bytes;
    volume->recorded_price = record->price;
    errno = -attach(volume, false);
    if (errno) {
        fail_errno(error, "cannot open %s in tier %s", record->owner.file_name, path);
        g_clear_pointer(&volume, volume_close);
    }
    return volume;
}

void volume_close(Volume *volume)
{
    fd_clear(&volume->fd);
    tiers_put(volume->tiers, volume->tier);
    g_free(volume);
}

void volume_remove_record(const char *dir, unsigned number)
{
    g_autofree char *name = record_name(number);

    file_remove(dir, name);
}

void volume_destroy(Volume *volume)
{
    volume->tier->ops->erase(volume->tier, &volume->owner);
    crash_point("store-volume-erased");
    volume_remove_record(volume->dir, volume->number);
    volume_close(volume);
}

void volume_refresh(Volume *volume)
{
    if (volume->recorded_limit_bytes != volume->tier->given_limit_bytes ||
        volume->recorded_price != volume->tier->price)
        write_record(volume);
}

int volume_fence(Volume *volume)
{
    if (volume->fenced)
        return 0;
    uint64_t deadline_ns = clock_now_ns() + FENCE_WAIT_NS;
    while (flock(volume->fd, LOCK_EX | LOCK_NB) < 0) {
        if (errno != EWOULDBLOCK)
            return -errno;
        if (clock_now_ns() > deadline_ns)
            return -EBUSY;
        g_usleep(FENCE_POLL_US);
    }
    volume->fenced = true;
    return 0;
}
