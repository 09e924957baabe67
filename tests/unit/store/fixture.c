/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "fixture.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>

#include "util/fd.h"

#define FIXTURE_FRAMES 512U
#define TIER_NAME      "tier"
#define TIER_FILE      "pages.slabs"
#define MODEL_FILE     "model"

static const char *const files[] = {
    INDEX_FILE,      POOL_FILE, SPANS_FILE, SLABS_FILE, STORE_FILE_PREFIX "tier-0",
    DICTIONARY_FILE, TIER_FILE,
};

static char *path_in_rig(const Rig *rig, const char *name)
{
    return g_str_equal(name, TIER_FILE) ? g_build_filename(rig->disk_root, TIER_NAME, name, NULL)
                                        : g_build_filename(rig->dir, name, NULL);
}

static void copy_file(const char *from, const char *to, size_t most_bytes)
{
    g_autofree char *contents = NULL;
    size_t length;

    g_assert_true(g_file_get_contents(from, &contents, &length, NULL));
    g_assert_true(g_file_set_contents_full(to, contents, (gssize)MIN(length, most_bytes),
                                           G_FILE_SET_CONTENTS_NONE, 0600, NULL));
}

static void unpack(Rig *rig)
{
    g_autofree char *model = NULL;
    size_t length;

    for (size_t i = 0; i < G_N_ELEMENTS(files); i++) {
        g_autofree char *from = g_build_filename(FIXTURE_DIR, files[i], NULL);
        g_autofree char *to = path_in_rig(rig, files[i]);

        copy_file(from, to, SIZE_MAX);
    }
    g_assert_true(g_file_get_contents(FIXTURE_DIR "/" MODEL_FILE, &model, &length, NULL));
    memcpy(rig->model, model, length);
}

Rig *fixture_new(void)
{
    Rig *rig = rig_new();

    /* In RAM, since the fuzzer writes it thousands of times. */
    g_assert_no_errno(rmdir(rig->disk_root));
    g_free(rig->disk_root);
    rig->disk_root = g_strconcat(rig->dir, "-disk", NULL);
    g_assert_no_errno(mkdir(rig->disk_root, 0700));
    g_assert_no_errno(chdir(rig->disk_root));
    g_assert_no_errno(mkdir(TIER_NAME, 0700));
    unpack(rig);
    return rig;
}

/* Has an entry of every kind and a page of every codec. */
static void fill_fixture(Rig *rig)
{
    g_autofree char *samples = pages_new(64);

    rig_fill(rig, FRAMES(0, 8), PAGE_TEXT, STORE_TO_DISK);
    rig_fill(rig, FRAMES(8, 2), PAGE_TEXT, STORE_TO_POOL);
    rig_fill(rig, FRAMES(10, 1), PAGE_RANDOM, STORE_TO_POOL);
    rig_settle(rig, 61);
    for (unsigned i = 0; i < 64; i++)
        page_make(samples + frames_to_bytes(i), PAGE_TEXT, i);
    dictionary_train(&rig->store->dictionary, rig->dir, samples, 64, 32 * KIB);
    rig_fill(rig, FRAMES(11, 2), PAGE_TEXT, STORE_TO_POOL);
    rig_settle(rig, 61);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, 4);
    rig_restore(rig, FRAMES(0, 3));
    rig_evict(rig, FRAMES(0, 1), STORE_TO_POOL, STORE_STAGE_FORCE);
    rig_fill(rig, FRAMES(20, 12), PAGE_COMMON, STORE_TO_POOL);
    rig_fill(rig, FRAMES(40, 2), PAGE_FILLED, STORE_TO_POOL);
    rig_fill(rig, FRAMES(FIXTURE_FRAMES - 1, 1), PAGE_ZERO, STORE_TO_POOL);
}

void fixture_write(const char *dir)
{
    g_autoptr(Rig) rig = rig_new();
    g_autofree char *model_path = g_build_filename(dir, MODEL_FILE, NULL);

    rig_add_tier(rig, 0, 0);
    rig->store = store_create(rig->dir, "fixture", rig->tiers, &rig->options, NULL);
    g_assert_true(store_grow(rig->store, FIXTURE_FRAMES, NULL));
    fill_fixture(rig);

    Volume *volume = rig->store->slabs.volumes[0];
    g_autofree char *slabs = g_build_filename(rig->tier_paths[0], volume->owner.file_name, NULL);
    g_strlcpy(volume->tier->path, TIER_NAME, sizeof(TIER_NAME));
    strncpy(volume->owner.file_name, TIER_FILE, sizeof(volume->owner.file_name));
    volume->tier->price = 1;
    volume_refresh(volume);
    for (size_t i = 0; i < G_N_ELEMENTS(files); i++) {
        g_autofree char *from = path_in_rig(rig, files[i]);
        g_autofree char *to = g_build_filename(dir, files[i], NULL);
        bool on_tier = g_str_equal(files[i], TIER_FILE);

        copy_file(on_tier ? slabs : from, to, on_tier ? frames_to_bytes(8) : SIZE_MAX);
    }
    g_assert_true(g_file_set_contents(model_path, (const char *)rig->model,
                                      FIXTURE_FRAMES * sizeof(ModelFrame), NULL));
}

static void damage_file(const Rig *rig, Damage damage)
{
    /* Half of the damage goes to the index, and most of it to the start of a file. */
    size_t which = damage.file % (2 * G_N_ELEMENTS(files));
    g_autofree char *path = path_in_rig(rig, files[which < G_N_ELEMENTS(files) ? which : 0]);
    auto_fd fd = open(path, O_RDWR | O_CLOEXEC);
    off_t size = fd < 0 ? 0 : lseek(fd, 0, SEEK_END);
    uint8_t bytes[UINT8_MAX + 1] = {0};
    size_t length = damage.value + 1U;

    if (!size)
        return;
    off_t at = damage.position % MIN(size, (off_t)8 << damage.scale % 18);
    switch (damage.action % (4 * ACTIONS)) {
    case REMOVE:
        unlink(path);
        return;
    case TRUNCATE:
        g_assert_no_errno(ftruncate(fd, at));
        return;
    case ZERO:
        break;
    case COPY_WORD:
        at -= at % 8;
        length = MAX(pread(fd, bytes, 8, at + (off_t)8 * (1 + damage.value % 4)), 0);
        break;
    default:
        length = pread(fd, bytes, 1, at);
        bytes[0] ^= damage.value;
    }
    g_assert_no_errno((int)pwrite(fd, bytes, length, at));
}

static void check_no_wrong_bytes(Rig *rig)
{
    g_autofree void *page = pages_new(1);
    g_autofree void *expected = pages_new(1);

    for (FrameIndex frame = 0; frame < FIXTURE_FRAMES; frame++) {
        int result = store_fetch(rig->store, rig->context, frame, page);

        /* To the pager, "not here" means a page of zeros. */
        if (rig->model[frame].held)
            g_assert_cmpint(result, !=, -ENOENT);
        if (result != 0)
            continue;
        g_assert_true(rig->model[frame].held);
        model_page(rig, frame, expected);
        g_assert_true(memcmp(page, expected, frame_size_bytes()) == 0);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(Rig) rig = fixture_new();
    g_autoptr(GError) error = NULL;

    for (size_t at = 0; at + sizeof(Damage) <= size; at += sizeof(Damage)) {
        Damage damage;

        memcpy(&damage, data + at, sizeof(damage));
        damage_file(rig, damage);
    }
    g_autofree char *before = dir_digest(rig->dir);
    rig_open_damaged(rig, &error);
    if (!rig->store) {
        g_autofree char *after = dir_digest(rig->dir);

        g_assert_nonnull(error);
        g_assert_cmpstr(before, ==, after);
        return 0;
    }
    check_no_wrong_bytes(rig);
    rig_fill(rig, FRAMES(100, 16), PAGE_ANY, STORE_TO_POOL);
    rig_settle(rig, 61);
    store_write_back(rig->store, rig->context, UINT64_MAX);
    check_no_wrong_bytes(rig);
    return 0;
}
