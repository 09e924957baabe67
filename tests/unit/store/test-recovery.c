/* SPDX-License-Identifier: GPL-2.0-or-later */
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

static void test_notices_any_flipped_bit_of_an_entry(void)
{
    /* The fixture's frames with a copy, on the tier, in the pool, and same-filled. */
    static const FrameIndex frames[] = {1, 3, 20, 40};
    const uint32_t header_bytes = 512;

    for (size_t i = 0; i < G_N_ELEMENTS(frames); i++) {
        for (unsigned bit = 0; bit < 64; bit++) {
            Damage damage = {.action = FLIP,
                             .value = 1U << bit % 8,
                             .scale = 17,
                             .position = header_bytes + frames[i] * 8 + bit / 8};

            LLVMFuzzerTestOneInput((const uint8_t *)&damage, sizeof(damage));
        }
    }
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
        {"notices-any-flipped-bit-of-an-entry", test_notices_any_flipped_bit_of_an_entry},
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
