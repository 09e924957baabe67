/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <errno.h>
#include <xxhash.h>

#include "rig.h"

#define MANY 2048U

static void test_same_filled_pages_take_no_space(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    for (StoreTarget target = STORE_TO_POOL; target <= STORE_TO_DISK; target++) {
        rig_fill(rig, FRAMES(target * 200, 100), PAGE_ZERO, target);
        rig_fill(rig, FRAMES(target * 200 + 100, 100), PAGE_FILLED, target);
    }
    g_assert_cmpuint(rig_stats(rig).same_filled_frames, ==, 600);
    g_assert_cmpuint(rig_stats(rig).pool_bytes + rig_stats(rig).tier_bytes, ==, 0);
    rig_restart(rig);
    rig_verify(rig);
}

static void test_gives_memory_back(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, RIG_FRAMES), PAGE_TEXT, STORE_TO_POOL);
    uint64_t full_bytes = rig_stats(rig).pool_bytes;
    for (FrameIndex frame = 0; frame < RIG_FRAMES; frame += 4)
        rig_restore(rig, FRAMES(frame, 3));
    rig_settle(rig, 0);
    g_assert_cmpuint(allocated_bytes(rig->dir, POOL_FILE), <, full_bytes * 27 / 100);
    rig_verify(rig);
    rig_verify_empties(rig);
}

static void test_metadata_is_small(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    FrameCount frame_count = 64 * RIG_FRAMES;

    g_assert_true(store_grow(rig->store, frame_count, NULL));
    rig_fill(rig, FRAMES(0, MANY), PAGE_ANY, STORE_TO_DISK);
    g_assert_cmpuint(rig_stats(rig).metadata_bytes, <, frame_count * 81 / 10);
    rig_fill(rig, FRAMES(MANY, MANY), PAGE_ANY, STORE_TO_POOL);
    g_assert_cmpint(store_write_back(rig->store, rig->context, 1), >, 0);
    g_assert_cmpuint(rig_stats(rig).metadata_bytes, <, frame_count * 94 / 10);
    g_assert_cmpuint(rig_stats(rig).metadata_bytes + rig_stats(rig).pool_bytes, >=,
                     allocated_bytes(rig->dir, ""));
}

static void test_stores_equal_pages_once(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, MANY), PAGE_COMMON, STORE_TO_POOL);
    g_assert_cmpuint(rig_stats(rig).pool_bytes, <, frames_to_bytes(MANY) / 40);
    rig_restart(rig);
    rig_add_tier(rig, 0, 0);
    rig_restore(rig, FRAMES(0, MANY / 2));
    rig_settle(rig, 100);
    g_assert_cmpuint(rig_stats(rig).zstd_frames, ==, MANY / 2);
    g_assert_cmpuint(rig_stats(rig).pool_bytes, <, frames_to_bytes(MANY) / 40);
    rig_verify(rig);
    g_assert_cmpint(store_write_back(rig->store, rig->context, UINT64_MAX), >, 0);
    g_assert_cmpuint(rig_stats(rig).pool_bytes, ==, 0);
    rig_verify(rig);
}

/* Random pages are kept as they are, so this is the checksum of their objects. */
static uint32_t object_checksum(G_GNUC_UNUSED const Rig *rig, const void *page)
{
    return (uint32_t)XXH3_64bits(page, frame_size_bytes());
}

static void test_equal_checksums_are_not_equal_pages(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    uint32_t seeds[2];

    find_collision(rig, PAGE_RANDOM, object_checksum, seeds);
    for (FrameIndex frame = 0; frame < 2; frame++)
        rig->model[frame] = (ModelFrame){.seed = seeds[frame], .kind = PAGE_RANDOM};
    rig_evict(rig, FRAMES(0, 2), STORE_TO_POOL, STORE_STAGE_FORCE);
    g_assert_cmpuint(rig_stats(rig).pool_frames, ==, 2);
    rig_verify(rig);
}

static void test_damaged_page_is_refused(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    g_autoptr(StoreContext) light = store_context_new(STORE_CONTEXT_FAULT);
    g_autofree void *page = pages_new(1);

    rig_fill(rig, FRAMES(0, 1), PAGE_DENSE, STORE_TO_POOL);
    uint8_t *byte =
        pool_address(&rig->store->pool, entry_payload(index_get(&rig->store->index, 0))) + 100;
    *byte ^= 1;
    g_assert_cmpint(store_load(rig->store, light, 0, page), ==, -EBADMSG);
    /* Nor does it get a fresh checksum by being moved. */
    rig_settle(rig, 100);
    store_write_back(rig->store, rig->context, UINT64_MAX);
    g_assert_cmpint(store_load(rig->store, light, 0, page), ==, -EBADMSG);
    *byte ^= 1;
    rig_check_frame(rig, light, 0);
}

static void test_full_tmpfs_gives_an_error(void)
{
    g_autoptr(Rig) rig = rig_new();

    if (!mount_small(rig->dir, MIB))
        return;
    rig_add_tier(rig, 0, 0);
    rig_create(rig);
    rig_fill(rig, FRAMES(MANY, 1), PAGE_TEXT, STORE_TO_DISK);
    rig_write(rig, FRAMES(0, MANY), PAGE_ANY);
    g_assert_cmpint(rig_evict(rig, FRAMES(0, MANY), STORE_TO_POOL, STORE_STAGE_FORCE), ==, -ENOSPC);
    g_assert_false(store_grow(rig->store, 100 * RIG_FRAMES, NULL));
    rig_settle(rig, 100);
    g_assert_cmpint(rig_evict(rig, FRAMES(0, MANY), STORE_TO_POOL_OR_DISK, 0), ==, STORE_STAGED);
    rig_restart(rig);
    rig_verify(rig);
    g_assert_cmpint(store_write_back(rig->store, rig->context, UINT64_MAX), >, 0);
    rig_verify(rig);
    rig_verify_empties(rig);
}

static Rig *racing_rig;
static const char *racing_point;

/* The guest takes its pages back, changes them, and loses them again, all within one move. */
static void overtake(const char *name)
{
    if (!g_str_equal(name, racing_point))
        return;
    g_autoptr(StoreContext) context = store_context_new(STORE_CONTEXT_WORKER);
    FrameIndex frames[STORE_BATCH_FRAMES];

    rig_hook = NULL;
    for (FrameIndex frame = 0; frame < STORE_BATCH_FRAMES; frame++)
        rig_restore_frame(racing_rig, context, frames[frame] = frame);
    rig_write(racing_rig, FRAMES(0, STORE_BATCH_FRAMES), PAGE_TEXT);
    rig_evict_frames(racing_rig, context, frames, STORE_BATCH_FRAMES, STORE_TO_POOL, 0);
}

static void test_moves_yield_to_the_guest(const void *point)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, STORE_BATCH_FRAMES), PAGE_TEXT, STORE_TO_POOL);
    rig_forget(rig, FRAMES(0, 100));
    for (FrameIndex frame = 100; frame < STORE_BATCH_FRAMES; frame += 2)
        rig_forget(rig, FRAMES(frame, 1));
    racing_rig = rig;
    racing_point = point;
    rig_hook = overtake;
    rig_settle(rig, 100);
    store_write_back(rig->store, rig->context, UINT64_MAX);
    rig_add_tier(rig, 1, 0);
    g_assert_true(tiers_drain(rig->tiers, rig->tier_paths[0], NULL));
    rig_settle(rig, 0);
    g_assert_true(rig_hook == NULL);
    rig_verify(rig);
    rig_verify_empties(rig);
}

int main(int argc, char **argv)
{
    static const char *const moves[] = {"store-compact-copied", "store-recompress-copied",
                                        "store-write-back-written", "store-move-written"};
    static const NamedTest tests[] = {
        {"same-filled-pages-take-no-space", test_same_filled_pages_take_no_space},
        {"gives-memory-back", test_gives_memory_back},
        {"metadata-is-small", test_metadata_is_small},
        {"stores-equal-pages-once", test_stores_equal_pages_once},
        {"equal-checksums-are-not-equal-pages", test_equal_checksums_are_not_equal_pages},
        {"damaged-page-is-refused", test_damaged_page_is_refused},
        {"full-tmpfs-gives-an-error", test_full_tmpfs_gives_an_error},
        {0},
    };

    g_test_init(&argc, &argv, NULL);
    add_tests("/store/pool/", tests);
    for (size_t i = 0; i < G_N_ELEMENTS(moves); i++) {
        g_autofree char *name =
            g_strconcat("/store/pool/moves-yield-to-the-guest/", moves[i], NULL);

        g_test_add_data_func(name, moves[i], test_moves_yield_to_the_guest);
    }
    return g_test_run();
}
