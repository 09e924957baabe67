/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>

#include "rig.h"
#include "util/fd.h"

static FrameCount frames_on(const Rig *rig, unsigned number)
{
    return rig_tier(rig, number)->pages;
}

static TierInfo *info_at(GPtrArray *list, guint at)
{
    g_assert_cmpuint(at, <, list->len);
    return list->pdata[at];
}

static StoreRead plan(Rig *rig, FrameIndex frame, FrameRange window)
{
    StoreRead read;

    g_assert_cmpint(store_read_begin(rig->store, frame, window, &read), ==, 0);
    store_read_end(rig->store, &read, -ECANCELED);
    return read;
}

static void test_a_window_is_one_read(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_write(rig, FRAMES(0, 200), PAGE_TEXT);
    rig_write(rig, FRAMES(70, 1), PAGE_ZERO);
    rig_evict(rig, FRAMES(0, 200), STORE_TO_DISK, 0);
    StoreRead read = plan(rig, 80, FRAMES(64, 32));
    g_assert_cmphex(read.covered, ==, ~(1U << 6));
    g_assert_cmpuint(read.length, ==, frames_to_bytes(31));
    g_assert_cmpuint(plan(rig, 80, FRAMES(80, 1)).length, ==, frames_to_bytes(1));

    /* Also for pages that came by way of the pool, and that found gaps on the tier. */
    for (FrameIndex frame = 0; frame < 200; frame += 2)
        rig_forget(rig, FRAMES(frame, 1));
    rig_fill(rig, FRAMES(1000, 32), PAGE_TEXT, STORE_TO_POOL);
    store_write_back(rig->store, rig->context, UINT64_MAX);
    g_assert_cmphex(plan(rig, 1000, FRAMES(1000, 32)).covered, ==, UINT32_MAX);
}

static void test_a_read_notices_that_the_page_has_changed(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    g_autofree void *buffer = pages_new(1);
    const void *page;
    StoreRead read;

    rig_fill(rig, FRAMES(0, 1), PAGE_TEXT, STORE_TO_DISK);
    g_assert_cmpint(store_read_begin(rig->store, 0, FRAMES(0, 1), &read), ==, 0);
    g_assert_cmpint(pread(read.fd, buffer, read.length, (off_t)read.offset), ==, read.length);
    rig_forget(rig, FRAMES(0, 1));
    rig_settle(rig, 0);
    rig_fill(rig, FRAMES(0, 1), PAGE_TEXT, STORE_TO_DISK);
    g_assert_cmpuint(plan(rig, 0, FRAMES(0, 1)).offset, !=, read.offset);
    g_assert_cmpint(store_read_page(rig->store, &read, buffer, 0, &page), ==, -EAGAIN);
    g_assert_cmpint(store_read_page(rig->store, &read, buffer, 1, &page), ==, -ENOENT);
    store_read_end(rig->store, &read, (int)read.length);
    rig_verify_empties(rig);
}

static void test_valid_copies_are_not_written_again(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, 400), PAGE_TEXT, STORE_TO_DISK);
    rig_restore(rig, FRAMES(0, 400));
    rig_write(rig, FRAMES(150, 100), PAGE_TEXT);
    rig_evict(rig, FRAMES(0, 200), STORE_TO_DISK, 0);
    rig_evict(rig, FRAMES(200, 200), STORE_TO_POOL, STORE_STAGE_FORCE);
    rig_settle(rig, 0);
    store_write_back(rig->store, rig->context, UINT64_MAX);
    g_assert_cmpuint(rig_stats(rig).writes_saved, ==, 300);
    g_assert_cmpuint(rig_tier(rig, 0)->written_bytes, ==, frames_to_bytes(500));
    rig_verify(rig);
}

static uint32_t first_frames_checksum(const Rig *rig, const void *page)
{
    return page_checksum(rig->store, 0, page);
}

static void test_equal_checksums_do_not_make_a_copy_valid(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    uint32_t seeds[2];

    find_collision(rig, PAGE_SPARSE, first_frames_checksum, seeds);
    rig->model[0] = (ModelFrame){.seed = seeds[0], .kind = PAGE_SPARSE};
    rig_evict(rig, FRAMES(0, 1), STORE_TO_DISK, 0);
    rig_restore(rig, FRAMES(0, 1));
    rig->model[0].seed = seeds[1];
    g_assert_cmpint(rig_evict(rig, FRAMES(0, 1), STORE_TO_DISK, 0), ==, STORE_STAGED);
    rig_verify(rig);
}

static void test_space_is_reused_and_given_back(void)
{
    g_autoptr(Rig) rig = rig_new();

    rig_add_tier(rig, 0, 8 * MIB);
    rig_create(rig);
    for (FrameIndex first = 0; first < RIG_FRAMES; first += 2048) {
        rig_fill(rig, FRAMES(first, 1800), PAGE_RANDOM, STORE_TO_DISK);
        for (FrameIndex frame = first; frame < first + 1800; frame += 100)
            rig_restore(rig, FRAMES(frame, 99));
    }
    rig_settle(rig, 100);
    rig_settle(rig, 100);
    g_assert_cmpuint(rig_stats(rig).tier_bytes, <=, 3 * MIB);
    rig_verify(rig);
    rig_verify_empties(rig);
    g_assert_cmpuint(allocated_bytes(rig->tier_paths[0], ""), <, 64 * KIB);
}

static void test_overflows_then_refuses(void)
{
    g_autoptr(Rig) rig = rig_new();

    g_assert_true(tiers_add(rig->tiers, rig->tier_paths[0], MIB, 1024, NULL));
    rig_add_tier(rig, 1, 2 * MIB);
    rig_create(rig);
    rig_write(rig, FRAMES(0, 1000), PAGE_TEXT);
    g_assert_cmpint(rig_evict(rig, FRAMES(0, 1000), STORE_TO_DISK, 0), ==, -ENOSPC);
    g_assert_cmpuint(frames_on(rig, 0), ==, 256);
    g_assert_cmpuint(frames_on(rig, 1), ==, 512);

    g_autoptr(GPtrArray) list = tiers_list(rig->tiers);
    const TierInfo *info = info_at(list, info_at(list, 0)->price == 0);
    g_assert_cmpstr(info->health, ==, "full");
    g_assert_cmpuint(info->used_bytes, ==, MIB);
    g_assert_cmpuint(info->written_bytes, ==, MIB);
    g_assert_cmpfloat(info->cost, ==, 1);
    rig_verify(rig);
}

static void test_full_file_system_loses_nothing(void)
{
    g_autoptr(Rig) rig = rig_new();

    if (!mount_small(rig->tier_paths[0], 4 * MIB))
        return;
    rig_add_tier(rig, 0, 0);
    rig_create(rig);
    rig_write(rig, FRAMES(0, 2000), PAGE_TEXT);
    g_assert_cmpint(rig_evict(rig, FRAMES(0, 2000), STORE_TO_DISK, 0), ==, -ENOSPC);
    g_assert_cmpuint(frames_on(rig, 0), ==, 768);
    rig_restart(rig);
    rig_verify(rig);
}

static void test_orders_by_latency(void)
{
    g_autoptr(Rig) rig = rig_new();

    rig_add_tier(rig, 0, 0)->latency_ns = UINT32_MAX;
    rig_add_tier(rig, 1, 0);
    rig_create(rig);
    rig_fill(rig, FRAMES(0, 10), PAGE_TEXT, STORE_TO_DISK);
    g_assert_cmpuint(frames_on(rig, 1), ==, 10);
}

static void test_demotes_cold_and_promotes_faulted(void)
{
    g_autoptr(Rig) rig = rig_new();

    rig_add_tier(rig, 0, 10 * MIB);
    rig_add_tier(rig, 1, 0);
    rig_create(rig);
    rig_fill(rig, FRAMES(0, 2048), PAGE_TEXT, STORE_TO_DISK);
    rig_settle(rig, 1000);
    g_assert_cmpuint(frames_on(rig, 1), ==, 0); /* cold, but there is room */

    /* The first slab is in use again, so the next four are the coldest. */
    rig_restore(rig, FRAMES(0, 1));
    rig_fill(rig, FRAMES(2048, 512), PAGE_TEXT, STORE_TO_DISK);
    rig_settle(rig, 0);
    g_assert_cmpuint(rig_stats(rig).demoted, ==, 1024);
    g_assert_cmpint(plan(rig, 1, FRAMES(1, 1)).fd, !=, plan(rig, 256, FRAMES(256, 1)).fd);

    rig_restore(rig, FRAMES(300, 1));
    rig_settle(rig, 0);
    g_assert_cmpuint(rig_stats(rig).promoted, ==, 255);
    g_assert_cmpint(plan(rig, 1, FRAMES(1, 1)).fd, ==, plan(rig, 256, FRAMES(256, 1)).fd);
    rig_verify(rig);
}

static void test_drains(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    g_autoptr(GError) error = NULL;

    rig_fill(rig, FRAMES(0, 1000), PAGE_TEXT, STORE_TO_DISK);
    rig_restore(rig, FRAMES(0, 200));
    rig_evict(rig, FRAMES(0, 100), STORE_TO_POOL, STORE_STAGE_FORCE);
    g_assert_false(tiers_drain(rig->tiers, rig->tier_paths[0], &error));
    g_assert_nonnull(strstr(error->message, "add a tier first"));
    g_assert_false(tiers_drain(rig->tiers, rig->tier_paths[1], NULL));

    rig_add_tier(rig, 1, 0);
    g_assert_true(tiers_drain(rig->tiers, rig->tier_paths[0], NULL));
    rig_settle(rig, 0);
    g_autoptr(GPtrArray) list = tiers_list(rig->tiers);
    g_assert_cmpuint(list->len, ==, 1);
    g_assert_no_errno(rmdir(rig->tier_paths[0]));
    rig_restart(rig);
    rig_verify(rig);
}

/* Swaps the descriptor of the first tier's file for one with these flags. */
static void reopen_volume(Rig *rig, int flags)
{
    const Volume *volume = rig->store->slabs.volumes[0];
    g_autofree char *path = g_build_filename(rig->tier_paths[0], volume->owner.file_name, NULL);
    auto_fd fd = open(path, flags | O_CLOEXEC);

    g_assert_no_errno(dup3(fd, volume->fd, O_CLOEXEC));
}

static void test_failing_writes_lose_nothing(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, 100), PAGE_TEXT, STORE_TO_DISK);
    rig_fill(rig, FRAMES(100, 100), PAGE_TEXT, STORE_TO_POOL);
    reopen_volume(rig, O_RDONLY);
    g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "cannot write pages of guest to tier*");
    g_assert_cmpint(store_write_back(rig->store, rig->context, MIB), ==, -EBADF);
    g_test_assert_expected_messages();
    rig_write(rig, FRAMES(200, 100), PAGE_TEXT);
    g_assert_cmpint(rig_evict(rig, FRAMES(200, 100), STORE_TO_DISK, 0), <, 0);
    g_assert_cmpstr(tier_health(rig_tier(rig, 0)), ==, "failing");

    rig_add_tier(rig, 1, 0);
    g_assert_cmpint(rig_evict(rig, FRAMES(200, 100), STORE_TO_DISK, 0), ==, STORE_STAGED);
    rig_verify(rig);
    rig_verify_empties(rig);
}

static void test_bad_pages_are_neither_served_nor_moved(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    g_autofree void *page = pages_new(1);

    rig_fill(rig, FRAMES(0, 10), PAGE_TEXT, STORE_TO_DISK);
    StoreRead read = plan(rig, 3, FRAMES(3, 1));
    model_page(rig, 4, page);
    g_assert_cmpint(pwrite(read.fd, page, read.length, (off_t)read.offset), ==, read.length);
    g_assert_cmpint(store_fetch(rig->store, rig->context, 3, page), ==, -EBADMSG);

    rig_add_tier(rig, 1, 0);
    g_assert_true(tiers_drain(rig->tiers, rig->tier_paths[0], NULL));
    rig_settle(rig, 0);
    g_assert_cmpuint(frames_on(rig, 1), ==, 9);
    reopen_volume(rig, O_WRONLY);
    g_assert_cmpint(store_fetch(rig->store, rig->context, 3, page), ==, -EBADF);

    /* The disk recovers. */
    reopen_volume(rig, O_RDWR);
    model_page(rig, 3, page);
    g_assert_cmpint(pwrite(read.fd, page, read.length, (off_t)read.offset), ==, read.length);
    rig_settle(rig, 0);
    g_assert_cmpuint(frames_on(rig, 1), ==, 10);
    rig_verify(rig);
}

static Rig *stalled_rig;

static void *use_pool(void *data)
{
    g_autoptr(StoreContext) context = store_context_new(STORE_CONTEXT_WORKER);
    FrameIndex frame = 1;

    rig_restore_frame(data, context, 0);
    rig_restore_frame(data, context, 1);
    g_assert_cmpint(rig_evict_frames(data, context, &frame, 1, STORE_TO_POOL, 0), ==, 0);
    g_ptr_array_unref(tiers_list(stalled_rig->tiers));
    return NULL;
}

/* Stands for a disk that does not answer until the other thread is done. */
static void stall(const char *name)
{
    if (!g_str_equal(name, "store-slab-allocated"))
        return;
    rig_hook = NULL;
    g_thread_join(g_thread_new("faults", use_pool, stalled_rig));
}

static void test_a_stalled_write_holds_up_no_fault(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    rig_fill(rig, FRAMES(0, 1), PAGE_TEXT, STORE_TO_DISK);
    rig_fill(rig, FRAMES(1, 1), PAGE_TEXT, STORE_TO_POOL);
    stalled_rig = rig;
    rig_hook = stall;
    rig_fill(rig, FRAMES(100, 500), PAGE_TEXT, STORE_TO_DISK);
    g_assert_true(rig_hook == NULL);
    rig_verify(rig);
}

static void test_waits_for_a_dead_daemons_writes(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    g_autofree void *stale = pages_new(1);

    rig_fill(rig, FRAMES(0, 10), PAGE_TEXT, STORE_TO_DISK);
    /* A write in flight holds the open file, as this descriptor does. */
    StoreRead read = plan(rig, 9, FRAMES(9, 1));
    auto_fd in_flight = dup(read.fd);
    rig_restart(rig);
    rig_verify(rig);

    rig_write(rig, FRAMES(10, 10), PAGE_TEXT);
    g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "cannot write pages*");
    int status = rig_evict(rig, FRAMES(10, 10), STORE_TO_DISK, 0);
    g_assert_cmpint(pwrite(in_flight, stale, read.length, (off_t)read.offset + read.length), >, 0);
    fd_clear(&in_flight);
    rig_verify(rig);
    g_assert_cmpint(status, ==, -EBUSY);
    rig_tier(rig, 0)->failed_ns = 0;
    g_assert_cmpint(rig_evict(rig, FRAMES(10, 10), STORE_TO_DISK, 0), ==, STORE_STAGED);
    rig_verify(rig);
}

static void test_works_without_io_uring(void)
{
    g_autoptr(Rig) rig = rig_new_started();

    io_batch_free(rig->context->io);
    rig->context->io = io_batch_new(false);
    rig_fill(rig, FRAMES(0, 1000), PAGE_ANY, STORE_TO_DISK);
    rig_restore(rig, FRAMES(0, 500));
    rig_evict(rig, FRAMES(0, 500), STORE_TO_DISK, 0);
    g_assert_cmpuint(rig_stats(rig).writes_saved, >, 0);
    rig_verify(rig);
}

static void test_shares_a_directory_and_clears_old_boots(void)
{
    g_autoptr(Rig) rig = rig_new_started();
    g_autoptr(Rig) other = rig_new();
    const char *dir = rig->tier_paths[0];
    g_autofree char *old = g_strdup_printf("%s/vmtier-%08x-%08x-1.slabs", dir,
                                           (uint32_t)tier_host_id(), (uint32_t)tier_boot_id() + 1);
    g_autofree char *foreign =
        g_strdup_printf("%s/vmtier-%08x-0-1.slabs", dir, (uint32_t)tier_host_id() + 1);

    rig_fill(rig, FRAMES(0, 300), PAGE_TEXT, STORE_TO_DISK);
    rig_stop(rig);
    g_assert_true(g_file_set_contents(old, "", 0, NULL));
    g_assert_true(g_file_set_contents(foreign, "", 0, NULL));
    g_assert_true(tiers_add(other->tiers, dir, 0, 0, NULL));
    g_assert_false(g_file_test(old, G_FILE_TEST_EXISTS));
    g_assert_true(g_file_test(foreign, G_FILE_TEST_EXISTS));

    rig_create(other);
    rig_fill(other, FRAMES(0, 300), PAGE_RANDOM, STORE_TO_DISK);
    rig_open(rig);
    rig_verify(rig);
    rig_verify(other);
}

static void test_refuses_bad_tiers(void)
{
    g_autoptr(Rig) rig = rig_new();
    g_autofree char *fifo = g_build_filename(rig->disk_root, "fifo", NULL);
    g_autofree char *below_fifo = g_build_filename(fifo, "tier", NULL);

    g_assert_no_errno(mkfifo(fifo, 0600));
    g_assert_false(tiers_add(rig->tiers, fifo, 0, 0, NULL));
    g_assert_false(tiers_add(rig->tiers, below_fifo, 0, 0, NULL));
    g_assert_false(tiers_add(rig->tiers, rig->tier_paths[0], KIB, 0, NULL));
    g_assert_false(tiers_add(rig->tiers, rig->tier_paths[0], 0, -1, NULL));
    g_assert_false(tiers_have_room(rig->tiers));
}

int main(int argc, char **argv)
{
    static const NamedTest tests[] = {
        {"a-window-is-one-read", test_a_window_is_one_read},
        {"a-read-notices-that-the-page-has-changed", test_a_read_notices_that_the_page_has_changed},
        {"valid-copies-are-not-written-again", test_valid_copies_are_not_written_again},
        {"equal-checksums-do-not-make-a-copy-valid", test_equal_checksums_do_not_make_a_copy_valid},
        {"space-is-reused-and-given-back", test_space_is_reused_and_given_back},
        {"overflows-then-refuses", test_overflows_then_refuses},
        {"full-file-system-loses-nothing", test_full_file_system_loses_nothing},
        {"orders-by-latency", test_orders_by_latency},
        {"demotes-cold-and-promotes-faulted", test_demotes_cold_and_promotes_faulted},
        {"drains", test_drains},
        {"failing-writes-lose-nothing", test_failing_writes_lose_nothing},
        {"bad-pages-are-neither-served-nor-moved", test_bad_pages_are_neither_served_nor_moved},
        {"waits-for-a-dead-daemons-writes", test_waits_for_a_dead_daemons_writes},
        {"works-without-io-uring", test_works_without_io_uring},
        {"shares-a-directory-and-clears-old-boots", test_shares_a_directory_and_clears_old_boots},
        {"refuses-bad-tiers", test_refuses_bad_tiers},
        {"a-stalled-write-holds-up-no-fault", test_a_stalled_write_holds_up_no_fault},
        {0},
    };

    g_test_init(&argc, &argv, NULL);
    add_tests("/store/tiers/", tests);
    return g_test_run();
}
