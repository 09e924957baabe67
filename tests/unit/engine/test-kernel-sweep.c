/* SPDX-License-Identifier: GPL-2.0-or-later */
/* How much swap cache the kernel engine asks reclaim for. Plain files stand in for the cgroup. */
#include <inttypes.h>
#include <sys/mman.h>

#include "engine/kernel/internal.h"
#include "scratch-dir.h"

#define CACHED_BYTES (8 * MIB)

static void put(const char *dir, const char *name, const char *text)
{
    g_autofree char *path = g_build_filename(dir, name, NULL);

    g_assert_true(g_file_set_contents(path, text, -1, NULL));
}

/* Returns what it has asked for, once zswap has written so much in all. */
static uint64_t sweep_after(KernelEngine *kernel, uint64_t pushed_bytes)
{
    const char *dir = cgroup_path(kernel->cgroup);
    g_autofree char *path = g_build_filename(dir, "memory.reclaim", NULL);
    g_autofree char *asked = NULL;
    g_autofree char *stat =
        g_strdup_printf("inactive_anon %" PRIu64 "\nswapcached %" PRIu64 "\nzswpwb %" PRIu64 "\n",
                        CACHED_BYTES, CACHED_BYTES, pushed_bytes / frame_size_bytes());

    put(dir, "memory.stat", stat);
    put(dir, "memory.reclaim", "");
    kernel_measure(kernel);
    kernel_sweep(kernel);
    g_assert_true(g_file_get_contents(path, &asked, NULL, NULL));
    return g_ascii_strtoull(asked, NULL, 10);
}

static void test_what_zswap_writes_for_others_is_freed_once(void)
{
    g_autofree char *dir = g_strdup(scratch_dir());
    g_autofree char *members = g_strdup_printf("%d\n", getpid());
    g_autoptr(EngineLayout) layout = engine_layout_new(1, 0);
    g_autoptr(GArray) writes = g_array_new(false, false, sizeof(Write));
    size_t ram_bytes = frames_to_bytes(FRAME_ALIGNMENT);
    void *ram = mmap(NULL, ram_bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    EngineBlock block = {{0, FRAME_ALIGNMENT}, (uintptr_t)ram};

    layout->frame_count = FRAME_ALIGNMENT;
    g_array_append_val(layout->blocks, block);
    put(dir, "cgroup.procs", members);
    put(dir, "memory.reclaim", "");

    g_autoptr(Cgroup) cgroup = cgroup_open(dir, getpid(), dir, NULL);
    KernelEngine kernel = {.frames = frames_new(getpid(), layout, NULL),
                           .status_fd = -1,
                           .cgroup = cgroup,
                           .writes = writes,
                           .lock = PTHREAD_MUTEX_INITIALIZER};

    g_assert_true(cgroup && kernel.frames);
    /* Swap cache that was not written is what zswap has turned down. */
    g_assert_cmpuint(sweep_after(&kernel, 0), ==, 0);
    g_assert_cmpuint(sweep_after(&kernel, MIB), ==, MIB);
    g_assert_cmpuint(sweep_after(&kernel, MIB), ==, 0);
    g_assert_cmpuint(sweep_after(&kernel, MIB + MIB / 2), ==, MIB / 2);
    frames_free(kernel.frames);
    g_free(kernel.failure);
    munmap(ram, ram_bytes);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/kernel/sweep/what-zswap-writes-for-others-is-freed-once",
                    test_what_zswap_writes_for_others_is_freed_once);
    return g_test_run();
}
