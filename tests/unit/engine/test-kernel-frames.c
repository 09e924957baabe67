/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The test reads its own page table. An unmapped page of a memfd looks just like a swapped one. */
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>

#include "engine/kernel/frames.h"
#include "util/clock.h"
#include "util/error.h"
#include "util/fd.h"

#define FRAMES 600U

static char *map(int flags, int fd)
{
    char *memory = mmap(NULL, frames_to_bytes(FRAMES), PROT_READ | PROT_WRITE, flags, fd, 0);

    g_assert_true(memory != MAP_FAILED);
    madvise(memory, frames_to_bytes(FRAMES), MADV_NOHUGEPAGE);
    return memory;
}

static Frames *watch(const char *memory, FrameCount count, GError **error)
{
    g_autoptr(EngineLayout) layout = engine_layout_new(1, (FrameCount)frames_align(count));
    EngineBlock block = {{0, count}, (uintptr_t)memory};

    g_array_append_val(layout->blocks, block);
    return frames_new(getpid(), layout, error);
}

static uint64_t first_word(Frames *frames, EngineBits which)
{
    uint64_t word;

    frames_read_bits(frames, which, (FrameRange){0, 64}, &word);
    return word;
}

static void scan(Frames *frames, ScanMode mode)
{
    g_assert_cmpint(frames_scan(frames, 0, mode), ==, 0);
    g_assert_cmpint(frames_scan(frames, FRAME_ALIGNMENT, mode), ==, 0);
}

static void write_to(char *memory, unsigned frame)
{
    *(volatile char *)(memory + frames_to_bytes(frame)) = 1;
}

static size_t resident_pages(void)
{
    g_autofree char *text = NULL;

    g_assert_true(g_file_get_contents("/proc/self/statm", &text, NULL, NULL));
    return g_ascii_strtoull(strchr(text, ' '), NULL, 10);
}

/* Some paravirtual kernels have no shared page of zeros, and give a read a page of its own. */
static bool reads_take_ram(void)
{
    char *memory = map(MAP_PRIVATE | MAP_ANONYMOUS, -1);
    size_t before = resident_pages();

    for (unsigned frame = 0; frame < FRAMES; frame++)
        g_assert_cmpint(*(volatile char *)(memory + frames_to_bytes(frame)), ==, 0);

    bool grew = resident_pages() > before + FRAMES / 2;

    munmap(memory, frames_to_bytes(FRAMES));
    return grew;
}

static void test_private(void)
{
    unsigned read_frames = reads_take_ram();
    char *memory = map(MAP_PRIVATE | MAP_ANONYMOUS, -1);
    g_autoptr(Frames) frames = watch(memory, FRAMES - 1, NULL);

    write_to(memory, 1);
    write_to(memory, FRAMES - 2);
    write_to(memory, FRAMES - 1);
    g_assert_cmpint(*(volatile char *)memory, ==, 0);
    scan(frames, (ScanMode){0});
    g_assert_cmphex(first_word(frames, ENGINE_BITS_RESIDENT), ==, 0x2 | read_frames);
    g_assert_cmpuint(frames_count(frames).resident, ==, 2 + read_frames);
    g_assert_cmpuint(frames_address(frames, FRAMES - 1), ==, 0);

    madvise(memory, frames_to_bytes(FRAMES), MADV_DONTNEED);
    scan(frames, (ScanMode){0});
    g_assert_cmpuint(frames_count(frames).resident + frames_count(frames).evicted, ==, 0);
    munmap(memory, frames_to_bytes(FRAMES));
}

static bool can_open_mappings(void)
{
    if (geteuid() != 0)
        g_test_skip("opening /proc/PID/map_files takes root");
    return geteuid() == 0;
}

static void test_shared(void)
{
    if (!can_open_mappings())
        return;

    auto_fd fd = memfd_create("ram", MFD_CLOEXEC);

    g_assert_cmpint(ftruncate(fd, (off_t)frames_to_bytes(FRAMES)), ==, 0);

    char *memory = map(MAP_SHARED, fd);
    g_autoptr(Frames) frames = watch(memory + frames_to_bytes(8), FRAMES - 8, NULL);

    memory += frames_to_bytes(8);
    for (unsigned frame = 1; frame <= 4; frame++)
        write_to(memory, frame);
    madvise(memory, frames_to_bytes(3), MADV_DONTNEED);
    scan(frames, (ScanMode){.to_disk = true});
    madvise(memory, frames_to_bytes(5), MADV_DONTNEED);
    scan(frames, (ScanMode){0});
    g_assert_cmphex(first_word(frames, ENGINE_BITS_EVICTED), ==, 0x1e);
    g_assert_cmphex(first_word(frames, ENGINE_BITS_ON_DISK), ==, 0x6);

    write_to(memory, 1);
    write_to(memory, 3);
    scan(frames, (ScanMode){0});
    write_to(memory, 2);
    madvise(memory + frames_to_bytes(4), frame_size_bytes(), MADV_REMOVE);
    scan(frames, (ScanMode){.unasked = true, .thorough = true});
    g_assert_cmphex(first_word(frames, ENGINE_BITS_SWAPPED_IN), ==, 0xa);
    g_assert_cmphex(first_word(frames, ENGINE_BITS_SWAPPED_IN), ==, 0);
    g_assert_cmphex(first_word(frames, ENGINE_BITS_UNASKED), ==, 0x4);

    FrameCounts counts = frames_count(frames);
    FrameCounts expected = {.resident = 3,
                            .departures = 4,
                            .swap_ins_pool = 1,
                            .swap_ins_disk = 1,
                            .swap_ins_pooled = 1};

    g_assert_cmpmem(&counts, sizeof counts, &expected, sizeof expected);
    munmap(memory - frames_to_bytes(8), frames_to_bytes(FRAMES));
}

static uint64_t oldest_word(Frames *frames)
{
    uint64_t bits[FRAME_ALIGNMENT / 64];

    frames_read_oldest(frames, 0, bits);
    return bits[0];
}

/* Frames 0 and 1 are zeros, 2 and 3 go to disk, and 4 to 7 to the pool, the last two later. */
static void test_elders(void)
{
    if (!can_open_mappings())
        return;

    static const ScanMode modes[] = {{.zeros = true}, {.to_disk = true}, {0}, {0}};
    auto_fd fd = memfd_create("ram", MFD_CLOEXEC);

    g_assert_cmpint(ftruncate(fd, (off_t)frames_to_bytes(FRAMES)), ==, 0);

    char *memory = map(MAP_SHARED, fd);
    g_autoptr(Frames) frames = watch(memory, FRAMES, NULL);

    memset(memory, 1, frames_to_bytes(8));
    for (uint64_t pair = 0; pair < G_N_ELEMENTS(modes); pair++) {
        frames_choose_elders(frames);
        madvise(memory, frames_to_bytes(2 * pair + 2), MADV_DONTNEED);
        scan(frames, modes[pair]);
    }
    g_assert_cmphex(oldest_word(frames), ==, 0x30);

    memset(memory, 1, frames_to_bytes(7));
    scan(frames, (ScanMode){0});
    g_assert_cmphex(oldest_word(frames), ==, 0x80);

    FrameCounts counts = frames_count(frames);

    g_assert_true(counts.pooled == 1 && counts.elders == 0);
    g_assert_true(counts.swap_ins_pooled == 3 && counts.swap_ins_elders == 2);
    munmap(memory, frames_to_bytes(FRAMES));
}

static uint64_t count_still(Frames *frames, Lull lull, uint64_t after_seconds)
{
    frames_find_still(frames, lull, clock_now_ns() + after_seconds * NS_PER_SECOND);
    return frames_count(frames).still;
}

/* One run of 64 frames is all in the pool, and of the next only four are. */
static void test_still_runs(void)
{
    if (!can_open_mappings())
        return;

    static const Lull lull = {.seconds = 1000, .frame_seconds = 12000};
    auto_fd fd = memfd_create("ram", MFD_CLOEXEC);

    g_assert_cmpint(ftruncate(fd, (off_t)frames_to_bytes(FRAMES)), ==, 0);

    char *memory = map(MAP_SHARED, fd);
    g_autoptr(Frames) frames = watch(memory, FRAMES, NULL);
    uint64_t bits[FRAME_ALIGNMENT / 64];

    memset(memory, 1, frames_to_bytes(128));
    madvise(memory, frames_to_bytes(68), MADV_DONTNEED);
    scan(frames, (ScanMode){0});
    g_assert_cmpuint(count_still(frames, lull, 500), ==, 0);
    g_assert_cmpuint(count_still(frames, lull, 1500), ==, 64);
    frames_read_oldest(frames, 0, bits);
    g_assert_true(bits[0] == UINT64_MAX && bits[1] == 0);
    g_assert_cmpuint(count_still(frames, lull, 3500), ==, 68);

    memory[frames_to_bytes(64)] = 1;
    scan(frames, (ScanMode){.unasked = true});
    g_assert_cmpuint(frames_count(frames).still, ==, 67);
    memory[0] = 1;
    scan(frames, (ScanMode){0});
    g_assert_cmpuint(frames_count(frames).still, ==, 3);
    frames_read_oldest(frames, 0, bits);
    g_assert_true(bits[0] == 0 && bits[1] == 0xe);
    munmap(memory, frames_to_bytes(FRAMES));
}

static void test_gap(void)
{
    char *memory = map(MAP_PRIVATE | MAP_ANONYMOUS, -1);
    g_autoptr(GError) error = NULL;

    mprotect(memory + frames_to_bytes(100), frame_size_bytes(), PROT_NONE);
    g_assert_null(watch(memory, FRAMES, &error));
    g_assert_error(error, VMTIER_ERROR, VMTIER_ERROR_FAILED);
    munmap(memory, frames_to_bytes(FRAMES));
}

static void test_hugetlb(void)
{
    if (!can_open_mappings())
        return;

    g_autoptr(GError) error = NULL;
    char *memory = mmap(NULL, 2 * MIB, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_HUGETLB | MAP_NORESERVE, -1, 0);

    if (memory == MAP_FAILED) {
        g_test_skip("this kernel has no hugetlb pages");
        return;
    }
    g_assert_null(watch(memory, FRAME_ALIGNMENT, &error));
    g_assert_error(error, KERNEL_ERROR, KERNEL_ERROR_IMMOVABLE);
    munmap(memory, 2 * MIB);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/kernel/frames/private-ram-leaves-out-the-zero-page", test_private);
    g_test_add_func("/kernel/frames/shared-ram-tells-holes-from-evicted-frames", test_shared);
    g_test_add_func("/kernel/frames/elders-are-written-back-first", test_elders);
    g_test_add_func("/kernel/frames/still-runs-go-before-them", test_still_runs);
    g_test_add_func("/kernel/frames/refuses-a-block-that-is-not-all-ram", test_gap);
    g_test_add_func("/kernel/frames/hugetlb-is-immovable", test_hugetlb);
    return g_test_run();
}
