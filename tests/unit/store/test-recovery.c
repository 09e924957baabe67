/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>

#include "fixture.h"
#include "util/error.h"
#include "util/fd.h"

#define FUZZ_RUNS 1000U

static Rig *rig_on_two_tiers(void)
{
    Rig *rig = rig_new();

    rig_add_tier(rig, 0, MIB);
    rig_create(rig);
    rig_fill(rig, FRAMES(0, 100), PAGE_ANY, STORE_TO_POOL);
    g_assert_true(tiers_add(rig->tiers, rig->tier_paths[1], 9 * MIB, 2.5, NULL));
    rig_fill(rig, FRAMES(100, 2300), PAGE_TEXT, STORE_TO_DISK);
    rig_fill(rig, FRAMES(3000, 200), PAGE_TEXT, STORE_TO_DISK);
    rig_stop(rig);
    return rig;
}

static void test_finds_tiers_in_any_order(void)
{
    g_autoptr(Rig) rig = rig_on_two_tiers();
    g_autofree char *alias = g_strconcat(rig->tier_paths[0], "/../tier0/", NULL);

    rig_add_tier(rig, 1, 0);
    g_assert_true(tiers_add(rig->tiers, alias, 0, 0, NULL));
    rig_open(rig);
    rig_verify(rig);
    g_autoptr(GPtrArray) list = tiers_list(rig->tiers);
    g_assert_cmpuint(list->len, ==, 2);
}

static void test_remembers_its_tiers(void)
{
    g_autoptr(Rig) rig = rig_on_two_tiers();

    rig_open(rig);
    rig_verify(rig);
    g_assert_cmpuint(tier_limit_bytes(rig_tier(rig, 1)), ==, 9 * MIB);
    g_assert_cmpfloat(rig_tier(rig, 1)->price, ==, 2.5);
    g_assert_cmpuint(rig_tier(rig, 1)->used_bytes, ==, 9 * MIB);

    rig_add_tier(rig, 1, 20 * MIB);
    rig_settle(rig, 0);
    rig_restart(rig);
    g_assert_cmpuint(tier_limit_bytes(rig_tier(rig, 1)), ==, 20 * MIB);
}

static void check_open_fails(Rig *rig, int code, const char *text)
{
    g_autofree char *before = dir_digest(rig->dir);
    g_autoptr(GError) error = NULL;

    g_assert_null(store_open(rig->dir, rig->tiers, &rig->options, &error));
    g_assert_error(error, VMTIER_ERROR, code);
    g_assert_nonnull(strstr(error->message, text));
    g_autofree char *after = dir_digest(rig->dir);
    g_assert_cmpstr(before, ==, after);
}

static void test_names_a_missing_tier(void)
{
    g_autoptr(Rig) rig = rig_on_two_tiers();

    g_assert_no_errno(rename(rig->tier_paths[1], rig->tier_paths[2]));
    check_open_fails(rig, VMTIER_ERROR_FAILED, rig->tier_paths[1]);
    /* As when its file system is not mounted. */
    g_assert_no_errno(mkdir(rig->tier_paths[1], 0700));
    check_open_fails(rig, VMTIER_ERROR_FAILED, rig->tier_paths[1]);
    g_assert_no_errno(rename(rig->tier_paths[2], rig->tier_paths[1]));
    rig_open(rig);
    rig_verify(rig);
}

static void test_leaves_an_unknown_version_alone(void)
{
    g_autoptr(Rig) rig = rig_on_two_tiers();
    auto_fd fd = file_open(rig->dir, INDEX_FILE, false, NULL);
    uint32_t version = 2;

    g_assert_cmpint(pwrite(fd, &version, sizeof(version), 8), ==, sizeof(version));
    check_open_fails(rig, VMTIER_ERROR_VERSION, "version 2");
    g_assert_false(store_remove(rig->dir, rig->tiers, NULL));
    g_assert_null(store_create(rig->dir, "guest", rig->tiers, &rig->options, NULL));
    version = 1;
    g_assert_cmpint(pwrite(fd, &version, sizeof(version), 8), ==, sizeof(version));
    rig_open(rig);
    rig_verify(rig);
}

static void check_private(const char *dir)
{
    g_autoptr(GDir) listing = g_dir_open(dir, 0, NULL);

    for (const char *name; (name = g_dir_read_name(listing));) {
        g_autofree char *path = g_build_filename(dir, name, NULL);
        struct stat status;

        g_assert_no_errno(stat(path, &status));
        g_assert_cmphex(status.st_mode & 0777, ==, 0600);
    }
}

static void test_files_are_private_and_go_with_the_vm(void)
{
    for (int open_first = 0; open_first < 2; open_first++) {
        g_autoptr(Rig) rig = rig_on_two_tiers();

        check_private(rig->dir);
        check_private(rig->tier_paths[0]);
        if (open_first) {
            rig_open(rig);
            g_clear_pointer(&rig->store, store_destroy);
        } else {
            g_assert_true(store_remove(rig->dir, rig->tiers, NULL));
        }
        g_assert_cmpuint(rig_tier(rig, 1)->used_bytes, ==, 0);
        g_assert_no_errno(rmdir(rig->dir));
        g_assert_no_errno(rmdir(rig->tier_paths[0]));
        g_assert_no_errno(rmdir(rig->tier_paths[1]));
        g_assert_true(store_remove(rig->dir, rig->tiers, NULL));
    }
}

static void test_opens_version_1(void)
{
    g_autoptr(Rig) rig = fixture_new();

    rig_open(rig);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 4);
    g_assert_cmpuint(rig_stats(rig).tier_frames, ==, 5);
    rig_verify(rig);
    rig_verify_empties(rig);
}

static void test_damage_gives_errors(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);

    for (unsigned run = 0; run < (g_test_slow() ? 50 * FUZZ_RUNS : FUZZ_RUNS); run++) {
        uint32_t data[6];

        for (size_t i = 0; i < G_N_ELEMENTS(data); i++)
            data[i] = g_rand_int(random);
        LLVMFuzzerTestOneInput((const uint8_t *)data, run % 4 ? sizeof(data) / 3 : sizeof(data));
    }
}

static void flip_in_index(const Rig *rig, FrameIndex frame, uint64_t bits)
{
    Index index = {0};

    g_assert_true(index_open(&index, rig->dir, NULL));
    index.words[frame] ^= bits;
    index_close(&index);
}

/* The frame gives no bytes, least of all zeros, and every other frame is as it was. */
static void check_only_loss(Rig *rig, FrameIndex lost)
{
    g_autofree void *page = pages_new(1);

    for (FrameIndex frame = 0; frame < store_frame_count(rig->store); frame++) {
        if (frame != lost)
            rig_check_frame(rig, rig->context, frame);
    }
    int result = store_fetch(rig->store, rig->context, lost, page);
    g_assert_true(result == -EBADMSG || result == -EIO);
    g_assert_cmpint(store_place(rig->store, lost), !=, STORE_PLACE_NONE);
}

static void test_a_flipped_bit_costs_one_frame(void)
{
    /* The fixture's frames with a copy, on the tier, in the pool, same-filled, and with nothing. */
    static const FrameIndex frames[] = {1, 3, 6, 20, 40, 50};

    for (size_t i = 0; i < G_N_ELEMENTS(frames); i++) {
        for (unsigned bit = 0; bit < 64; bit++) {
            g_autoptr(Rig) rig = fixture_new();
            g_autoptr(GError) error = NULL;

            flip_in_index(rig, frames[i], UINT64_C(1) << bit);
            g_assert_cmpuint(rig_open_damaged(rig, &error), <=, 1);
            g_assert_no_error(error);
            check_only_loss(rig, frames[i]);
            rig_fill(rig, FRAMES(100, 16), PAGE_ANY, STORE_TO_POOL);
            store_write_back(rig->store, rig->context, UINT64_MAX);
            rig_restart(rig);
            check_only_loss(rig, frames[i]);
        }
    }
}

static void test_a_lost_frame_can_be_forgotten(void)
{
    g_autoptr(Rig) rig = rig_on_two_tiers();

    flip_in_index(rig, 5, 1);
    g_assert_cmpuint(rig_open_damaged(rig, NULL), ==, 1);
    rig_forget(rig, FRAMES(5, 1));
    rig_verify(rig);
    rig_verify_empties(rig);
}

static void test_much_damage_is_refused(void)
{
    g_autoptr(Rig) rig = rig_on_two_tiers();

    for (FrameIndex frame = 0; frame < 100; frame++)
        flip_in_index(rig, frame, UINT64_C(1) << 20);
    check_open_fails(rig, VMTIER_ERROR_INVALID, "after 64 others");
}

/* As a daemon starts, with the first tier in its settings. */
static void start_daemon(Rig *rig)
{
    g_autofree char *file = g_build_filename(rig->disk_root, "changes", NULL);

    rig_stop(rig);

    g_autoptr(GPtrArray) added = tiers_keep_changes(rig->tiers, file);
    g_assert_true(tiers_configure(rig->tiers, &(TierSpec){rig->tier_paths[0], 0, 0}, NULL));
    for (guint i = 0; i < added->len; i++)
        g_assert_true(tiers_reopen(rig->tiers, added->pdata[i], NULL));
}

static void test_a_drain_goes_on_after_a_restart(void)
{
    g_autoptr(Rig) rig = rig_new();

    g_free(rig->tier_paths[1]);
    rig->tier_paths[1] = g_strconcat(rig->disk_root, "/[odd] \xff%\nname", NULL);
    start_daemon(rig);
    rig_create(rig);
    rig_fill(rig, FRAMES(0, 1000), PAGE_TEXT, STORE_TO_DISK);
    g_assert_true(tiers_add(rig->tiers, rig->tier_paths[1], 9 * MIB, 2.5, NULL));
    g_assert_true(tiers_drain(rig->tiers, rig->tier_paths[0], NULL));

    start_daemon(rig);
    rig_open(rig);
    rig_settle(rig, 0);
    g_assert_cmpuint(rig_tier(rig, 1)->pages, ==, 1000);
    g_assert_cmpuint(tier_limit_bytes(rig_tier(rig, 1)), ==, 9 * MIB);
    g_assert_cmpfloat(rig_tier(rig, 1)->price, ==, 2.5);
    rig_verify(rig);

    start_daemon(rig);
    g_assert_null(rig_tier(rig, 0));
    rig_add_tier(rig, 0, 0);
    start_daemon(rig);
    g_assert_nonnull(rig_tier(rig, 0));
}

int main(int argc, char **argv)
{
    static const NamedTest tests[] = {
        {"finds-tiers-in-any-order", test_finds_tiers_in_any_order},
        {"remembers-its-tiers", test_remembers_its_tiers},
        {"names-a-missing-tier", test_names_a_missing_tier},
        {"leaves-an-unknown-version-alone", test_leaves_an_unknown_version_alone},
        {"files-are-private-and-go-with-the-vm", test_files_are_private_and_go_with_the_vm},
        {"opens-version-1", test_opens_version_1},
        {"a-flipped-bit-costs-one-frame", test_a_flipped_bit_costs_one_frame},
        {"a-lost-frame-can-be-forgotten", test_a_lost_frame_can_be_forgotten},
        {"much-damage-is-refused", test_much_damage_is_refused},
        {"a-drain-goes-on-after-a-restart", test_a_drain_goes_on_after_a_restart},
        {"damage-gives-errors", test_damage_gives_errors},
        {0},
    };

    if (argc == 3 && g_str_equal(argv[1], "--write-fixture")) {
        fixture_write(argv[2]);
        return 0;
    }
    g_test_init(&argc, &argv, NULL);
    add_tests("/store/recovery/", tests);
    return g_test_run();
}
