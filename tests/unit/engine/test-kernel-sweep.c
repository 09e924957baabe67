/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the kernel engine makes of swap cache. Plain files stand in for the cgroup. */
#include <inttypes.h>
#include <sys/mman.h>

#include "engine/kernel/internal.h"
#include "scratch-dir.h"

#define RAM_BYTES    (2 * MIB)
#define CACHED_BYTES (8 * MIB)

typedef struct {
    KernelEngine kernel;
    void *ram;
} Fixture;

static void set_up(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    const char *dir = scratch_dir();
    g_autofree char *members = g_strdup_printf("%d\n", getpid());
    EngineLayout *layout = engine_layout_new(1, 0);

    fixture->ram =
        mmap(NULL, RAM_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    EngineBlock block = {{0, FRAME_ALIGNMENT}, (uintptr_t)fixture->ram};

    layout->frame_count = FRAME_ALIGNMENT;
    g_array_append_val(layout->blocks, block);
    scratch_put(dir, "cgroup.procs", members);
    scratch_put(dir, "memory.reclaim", "");
    scratch_put(dir, "memory.high", "max\n");
    scratch_put(dir, "memory.zswap.writeback", "1\n");
    fixture->kernel = (KernelEngine){.layout = layout,
                                     .frames = frames_new(getpid(), layout, NULL),
                                     .status_fd = -1,
                                     .cgroup = cgroup_open(dir, getpid(), dir, NULL),
                                     .writes = g_array_new(false, false, sizeof(Write)),
                                     .lock = PTHREAD_MUTEX_INITIALIZER};
    g_assert_true(fixture->kernel.cgroup && fixture->kernel.frames);
}

static void tear_down(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    frames_free(fixture->kernel.frames);
    cgroup_free(fixture->kernel.cgroup);
    g_array_unref(fixture->kernel.writes);
    engine_layout_unref(fixture->kernel.layout);
    g_free(fixture->kernel.failure);
    munmap(fixture->ram, RAM_BYTES);
}

static uint64_t number_in(const KernelEngine *kernel, const char *name)
{
    g_autofree char *path = g_build_filename(cgroup_path(kernel->cgroup), name, NULL);
    g_autofree char *text = NULL;

    g_assert_true(g_file_get_contents(path, &text, NULL, NULL));
    return g_ascii_strtoull(text, NULL, 10);
}

static void put_stat(const KernelEngine *kernel, uint64_t pushed_bytes)
{
    g_autofree char *stat =
        g_strdup_printf("inactive_anon %" PRIu64 "\nswapcached %" PRIu64 "\nzswpwb %" PRIu64 "\n",
                        CACHED_BYTES, CACHED_BYTES, pushed_bytes / frame_size_bytes());

    scratch_put(cgroup_path(kernel->cgroup), "memory.stat", stat);
}

/* Returns what it has asked for, once zswap has written so much in all. */
static uint64_t sweep_after(KernelEngine *kernel, uint64_t pushed_bytes)
{
    put_stat(kernel, pushed_bytes);
    scratch_put(cgroup_path(kernel->cgroup), "memory.reclaim", "");
    kernel_measure(kernel);
    kernel_sweep(kernel);
    return number_in(kernel, "memory.reclaim");
}

static void test_sweep(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    KernelEngine *kernel = &fixture->kernel;

    /* Swap cache that was not written is what zswap has turned down. */
    g_assert_cmpuint(sweep_after(kernel, 0), ==, 0);
    g_assert_cmpuint(sweep_after(kernel, MIB), ==, MIB);
    g_assert_cmpuint(sweep_after(kernel, MIB), ==, 0);
    g_assert_cmpuint(sweep_after(kernel, MIB + MIB / 2), ==, MIB / 2);
}

static void test_sweep_has_the_disk(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    KernelEngine *kernel = &fixture->kernel;

    g_assert_true(kernel_set_route(kernel, ROUTE_POOL));
    g_assert_cmpuint(number_in(kernel, "memory.zswap.writeback"), ==, 0);
    put_stat(kernel, 0);
    kernel_drop_swap_cache(kernel, MIB, ROUTE_POOL);
    g_assert_cmpuint(number_in(kernel, "memory.reclaim"), ==, MIB);
    g_assert_cmpuint(number_in(kernel, "memory.zswap.writeback"), ==, 1);
}

static void test_sweep_ahead(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    KernelEngine *kernel = &fixture->kernel;

    put_stat(kernel, 0);
    kernel_sweep_ahead(kernel);
    g_assert_cmpuint(number_in(kernel, "memory.reclaim"), ==, 0);
    kernel->unswept_bytes = MIB;
    kernel_sweep_ahead(kernel);
    g_assert_cmpuint(number_in(kernel, "memory.reclaim"), ==, MIB);
    g_assert_cmpuint(kernel->unswept_bytes, ==, 0);
}

static void test_brake(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    KernelEngine *kernel = &fixture->kernel;

    scratch_put(cgroup_path(kernel->cgroup), "memory.current", "0");
    kernel_brake(&kernel->engine, (Brake){true, 6 * MIB, 0});
    g_assert_cmpuint(number_in(kernel, "memory.high"), ==, brake_near(14 * MIB));

    /* It has grown up to the brake, and its own reclaim has left more than that room unseen. */
    scratch_put(cgroup_path(kernel->cgroup), "memory.current", "14680064");
    put_stat(kernel, 0);
    kernel_brake(&kernel->engine, (Brake){true, 6 * MIB, 0});
    g_assert_cmpuint(number_in(kernel, "memory.high"), ==, brake_near(14 * MIB));

    kernel_brake(&kernel->engine, (Brake){true, 6 * MIB, CACHED_BYTES});
    g_assert_cmpuint(number_in(kernel, "memory.high"), ==, brake_near(28 * MIB));
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add("/kernel/sweep/what-zswap-writes-for-others-is-freed-once", Fixture, NULL, set_up,
               test_sweep, tear_down);
    g_test_add("/kernel/sweep/reclaim-is-never-barred-from-the-disk", Fixture, NULL, set_up,
               test_sweep_has_the_disk, tear_down);
    g_test_add("/kernel/sweep/comes-before-more-victims", Fixture, NULL, set_up, test_sweep_ahead,
               tear_down);
    g_test_add("/kernel/sweep/unseen-swap-cache-is-no-room-for-the-brake", Fixture, NULL, set_up,
               test_brake, tear_down);
    return g_test_run();
}
