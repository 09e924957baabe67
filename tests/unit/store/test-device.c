/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Tiers on block devices and in files of fixed size. */
#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <xxhash.h>

#include "loop.h"
#include "rig.h"
#include "util/error.h"
#include "util/fd.h"

#define DEVICE_BYTES (16 * MIB)

static void use_as_tier(Rig *rig, const char *path)
{
    g_free(rig->tier_paths[0]);
    rig->tier_paths[0] = g_strdup(path);
    rig_add_tier(rig, 0, 0);
}

/* Two VMs of one daemon. The second one's store is closed while the first one fills the tier. */
static void check_sharing(Rig *rig, const char *path)
{
    g_autoptr(Rig) other = rig_new();

    use_as_tier(other, path);
    rig_create(other);
    rig_fill(other, FRAMES(0, 1024), PAGE_RANDOM, STORE_TO_DISK);
    rig_stop(other);

    use_as_tier(rig, path);
    rig_create(rig);
    rig_write(rig, FRAMES(0, RIG_FRAMES), PAGE_TEXT);
    g_assert_cmpint(rig_evict(rig, FRAMES(0, RIG_FRAMES), STORE_TO_DISK, 0), ==, -ENOSPC);
    g_assert_cmpuint(rig_stats(rig).tier_bytes, ==, DEVICE_BYTES - 5 * MIB);
    other->store = store_open(other->dir, rig->tiers, &rig->options, NULL);
    g_assert_nonnull(other->store);
    rig_verify(other);
    rig_verify(rig);

    g_clear_pointer(&other->store, store_close);
    g_assert_true(store_remove(other->dir, rig->tiers, NULL));
    rig_restart(rig);
    rig_evict(rig, FRAMES(0, RIG_FRAMES), STORE_TO_DISK, 0);
    g_assert_cmpuint(rig_stats(rig).tier_bytes, ==, DEVICE_BYTES - MIB);
    rig_verify(rig);
    rig_verify_empties(rig);
}

static void test_vms_share_a_device(void)
{
    g_autoptr(Rig) rig = rig_new();
    g_autoptr(Loop) loop = loop_new(rig->disk_root, DEVICE_BYTES);

    if (!loop)
        return;
    check_sharing(rig, loop->path);
    g_assert_cmpstr(rig_tier(rig, 0)->kind, ==, "block");
    g_assert_cmpuint(allocated_bytes(rig->disk_root, "backing"), <, MIB);
}

static char *blank_file(const Rig *rig)
{
    char *path = g_build_filename(rig->disk_root, "file", NULL);

    make_blank_file(path, DEVICE_BYTES);
    return path;
}

static void test_vms_share_a_file(void)
{
    g_autoptr(Rig) rig = rig_new();
    g_autofree char *path = blank_file(rig);
    struct stat status;

    check_sharing(rig, path);
    g_assert_no_errno(stat(path, &status));
    g_assert_cmphex(status.st_mode & 0777, ==, 0600);
}

static void check_refused(Rig *rig, const char *path, const char *reason)
{
    g_autofree char *before = dir_digest(rig->disk_root);
    g_autoptr(Tiers) tiers = tiers_new(&rig->options);
    g_autoptr(GError) error = NULL;

    g_assert_false(tiers_add(tiers, path, 0, 0, &error));
    g_assert_nonnull(strstr(error->message, reason));
    g_assert_nonnull(strstr(error->message, path));
    g_autofree char *after = dir_digest(rig->disk_root);
    g_assert_cmpstr(before, ==, after);
}

static void put(const char *path, off_t offset, const void *data, size_t length)
{
    auto_fd fd = open(path, O_WRONLY | O_SYNC | O_CLOEXEC);

    g_assert_cmpint(pwrite(fd, data, length, offset), ==, length);
}

static void test_refuses_other_data(void)
{
    /* Where ext4, btrfs and RAID sign a device, and where only data is. */
    static const off_t offsets[] = {1080, 64 * KIB + 64, DEVICE_BYTES - 8 * KIB, DEVICE_BYTES / 2};
    g_autoptr(Rig) rig = rig_new();
    g_autoptr(Loop) loop = loop_new(rig->disk_root, DEVICE_BYTES);

    for (size_t i = 0; loop && i < G_N_ELEMENTS(offsets); i++) {
        put(loop->path, offsets[i], "x", 1);
        check_refused(rig, loop->path, "holds other data");
        put(loop->path, offsets[i], "", 1);
    }
}

static void test_refuses_a_device_in_use(void)
{
    g_autoptr(Rig) rig = rig_new();
    g_autofree char *path = blank_file(rig);
    g_autoptr(Loop) loop = loop_new(rig->disk_root, DEVICE_BYTES);

    use_as_tier(rig, path);
    check_refused(rig, path, "is in use");
    if (!loop)
        return;
    auto_fd mounted = open(loop->path, O_RDONLY | O_EXCL | O_CLOEXEC);
    g_assert_no_errno(mounted);
    check_refused(rig, loop->path, "is in use");
}

enum {
    LABEL_VERSION = 1,
    LABEL_HOST = 3,
    LABEL_BOOT,
    LABEL_CHECKSUM,
    LABEL_WORDS
};

static void change_label(const char *path, unsigned word)
{
    auto_fd fd = open(path, O_RDONLY | O_CLOEXEC);
    uint64_t label[LABEL_WORDS];

    g_assert_cmpint(pread(fd, label, sizeof(label), 0), ==, sizeof(label));
    label[word] ^= 2;
    label[LABEL_CHECKSUM] = XXH3_64bits(label, LABEL_CHECKSUM * sizeof(uint64_t));
    put(path, 0, label, sizeof(label));
}

static void test_reads_the_label(void)
{
    g_autoptr(Rig) rig = rig_new();
    g_autofree char *path = blank_file(rig);

    use_as_tier(rig, path);
    rig_create(rig);
    rig_fill(rig, FRAMES(0, 1024), PAGE_TEXT, STORE_TO_DISK);
    rig_stop(rig);
    change_label(path, LABEL_VERSION);
    check_refused(rig, path, "format version 3");
    change_label(path, LABEL_VERSION);
    change_label(path, LABEL_BOOT);
    change_label(path, LABEL_HOST);
    check_refused(rig, path, "another host");
    change_label(path, LABEL_HOST);

    /* After a reboot all of it is free, and a store from before has no claim on it. */
    rig_add_tier(rig, 0, 0);
    g_assert_null(store_open(rig->dir, rig->tiers, &rig->options, NULL));
    remove_tree(rig->dir);
    g_assert_no_errno(mkdir(rig->dir, 0700));
    rig_create(rig);
    rig_fill(rig, FRAMES(1024, 15 * SLAB_SLOTS), PAGE_TEXT, STORE_TO_DISK);
}

int main(int argc, char **argv)
{
    static const NamedTest tests[] = {
        {"vms-share-a-device", test_vms_share_a_device},
        {"vms-share-a-file", test_vms_share_a_file},
        {"refuses-other-data", test_refuses_other_data},
        {"refuses-a-device-in-use", test_refuses_a_device_in_use},
        {"reads-the-label", test_reads_the_label},
        {0},
    };

    g_test_init(&argc, &argv, NULL);
    add_tests("/store/device/", tests);
    return g_test_run();
}
