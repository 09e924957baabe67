/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The samplers on this process's own memory. The lab runs it too, for a kernel that has ept. */
#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "sample/sampler.h"
#include "util/fd.h"

#define WINDOWS 4U
#define FRAMES  (WINDOWS * WINDOW_FRAMES)

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif

typedef struct {
    volatile uint8_t *ram;
    int uffd;
    size_t ranges_dropped;
    Sampler *sampler;
    SampleWindow windows[WINDOWS];
} Fixture;

static int drop(void *data, const FrameRange *ranges, size_t count)
{
    Fixture *fixture = data;

    g_assert_cmpuint(count, <=, 256);
    fixture->ranges_dropped += count;
    for (size_t i = 0; i < count; i++)
        g_assert_no_errno(madvise((uint8_t *)fixture->ram + frames_to_bytes(ranges[i].first),
                                  frames_to_bytes(ranges[i].count), MADV_DONTNEED));
    return 0;
}

static void lay_out(Fixture *fixture)
{
    memset((void *)fixture->ram, 1, frames_to_bytes((uint64_t)FRAMES));
    for (unsigned w = 0; w < WINDOWS; w++) {
        SampleWindow *window = &fixture->windows[w];

        window->frames = (FrameRange){w * WINDOW_FRAMES, WINDOW_FRAMES};
        window->host_address = (uintptr_t)fixture->ram + frames_to_bytes(window->frames.first);
        memset(window->asked, 0xff, sizeof window->asked);
        memset(window->arm, 0xff, sizeof window->arm);
    }
}

/* As the pager has it: a memfd, registered for write protection. */
static bool map_shared(Fixture *fixture)
{
    size_t size = frames_to_bytes((uint64_t)FRAMES);
    auto_fd memfd = memfd_create("ram", MFD_CLOEXEC);

    g_assert_no_errno(ftruncate(memfd, (off_t)size));
    fixture->ram = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, memfd, 0);
    g_assert_true(fixture->ram != MAP_FAILED);
    madvise((void *)fixture->ram, size, MADV_NOHUGEPAGE);
    lay_out(fixture);

    struct uffdio_api api = {.api = UFFD_API, .features = UFFD_FEATURE_WP_HUGETLBFS_SHMEM};
    struct uffdio_register range = {{(uintptr_t)fixture->ram, size}, UFFDIO_REGISTER_MODE_WP, 0};
    fixture->uffd = (int)syscall(SYS_userfaultfd, O_CLOEXEC | UFFD_USER_MODE_ONLY);
    return ioctl(fixture->uffd, UFFDIO_API, &api) == 0 &&
           ioctl(fixture->uffd, UFFDIO_REGISTER, &range) == 0;
}

static bool use_refault(Fixture *fixture)
{
    if (!map_shared(fixture)) {
        g_test_skip("this kernel cannot write-protect shared memory");
        return false;
    }
    fixture->sampler = refault_sampler_new(getpid(), drop, fixture, 1, 0, NULL);
    return true;
}

static bool use_ept(Fixture *fixture)
{
    g_autoptr(GError) error = NULL;

    fixture->sampler = ept_sampler_new(getpid(), &error);
    if (!fixture->sampler)
        g_test_skip(error->message);
    return fixture->sampler != NULL;
}

static void tear_down(Fixture *fixture, const void *data)
{
    (void)data;
    sampler_free(fixture->sampler);
    if (fixture->ram)
        munmap((void *)fixture->ram, frames_to_bytes((uint64_t)FRAMES));
    if (fixture->uffd > 0)
        close(fixture->uffd);
}

static void arm(Fixture *fixture)
{
    size_t size = frames_to_bytes((uint64_t)FRAMES);

    g_assert_cmpint(fixture->sampler->ops->arm(fixture->sampler, fixture->windows, WINDOWS), ==, 0);
    /* Clearing accessed bits flushes no TLB; this does. */
    g_assert_no_errno(mprotect((void *)fixture->ram, size, PROT_READ));
    g_assert_no_errno(mprotect((void *)fixture->ram, size, PROT_READ | PROT_WRITE));
}

/* How many of the frames first, first + stride, ... read as touched. */
static unsigned count_touched(Fixture *fixture, unsigned first, unsigned stride)
{
    unsigned count = 0;

    g_assert_cmpint(fixture->sampler->ops->read(fixture->sampler, fixture->windows, WINDOWS), ==,
                    0);
    for (unsigned frame = first; frame < FRAMES; frame += stride)
        count +=
            bitmap_test(fixture->windows[frame / WINDOW_FRAMES].touched, frame % WINDOW_FRAMES);
    return count;
}

static void check_finds_reads_and_writes(Fixture *fixture, unsigned tolerance)
{
    arm(fixture);
    g_assert_cmpuint(count_touched(fixture, 0, 1), <=, tolerance);
    for (unsigned frame = 0; frame < FRAMES; frame += 4) {
        g_assert_cmpuint(fixture->ram[frames_to_bytes(frame)], ==, 1);
        fixture->ram[frames_to_bytes(frame + 1)] = 2;
    }
    g_assert_cmpuint(count_touched(fixture, 0, 4), ==, FRAMES / 4);
    g_assert_cmpuint(count_touched(fixture, 1, 4), ==, FRAMES / 4);
    g_assert_cmpuint(count_touched(fixture, 0, 1), <=, FRAMES / 2 + tolerance);
}

static void test_refault(Fixture *fixture, const void *data)
{
    (void)data;
    if (use_refault(fixture))
        check_finds_reads_and_writes(fixture, 0);
}

static void test_refault_ranges(Fixture *fixture, const void *data)
{
    (void)data;
    if (!use_refault(fixture))
        return;
    for (unsigned w = 0; w < WINDOWS; w++) {
        memset(fixture->windows[w].arm, 0x55, sizeof fixture->windows[w].arm);
        memset(fixture->windows[w].spare, w == 0 ? 0 : 0xaa, sizeof fixture->windows[w].spare);
    }
    arm(fixture);
    g_assert_cmpuint(fixture->ranges_dropped, ==, (WINDOWS - 1) * WINDOW_FRAMES / 2);
    g_assert_cmpuint(count_touched(fixture, 0, 2), ==, 0);
    g_assert_cmpuint(count_touched(fixture, WINDOW_FRAMES + 1, 2), ==,
                     (WINDOWS - 1) * WINDOW_FRAMES / 2);

    /* Once a range costs as much as a fault, one runs over them all, and is charged for them. */
    sampler_free(fixture->sampler);
    fixture->sampler = refault_sampler_new(getpid(), drop, fixture, 10, 10, NULL);
    fixture->ranges_dropped = 0;
    arm(fixture);
    g_assert_cmpuint(fixture->ranges_dropped, ==, 1);
    g_assert_cmpuint(fixture->sampler->disturbed_ns, ==, 10UL * (WINDOWS - 1) * WINDOW_FRAMES / 2);
}

static void test_process_gone(Fixture *fixture, const void *data)
{
    pid_t child = fork();

    (void)data;
    if (child == 0)
        _exit(pause());
    fixture->sampler = refault_sampler_new(child, drop, fixture, 1, 0, NULL);
    kill(child, SIGKILL);
    waitpid(child, NULL, 0);
    fixture->windows[0] = (SampleWindow){.frames = {0, 1}, .asked = {1}};
    g_assert_cmpint(fixture->sampler->ops->read(fixture->sampler, fixture->windows, 1), ==, -ESRCH);
}

static void test_ept(Fixture *fixture, const void *data)
{
    (void)data;
    if (!use_ept(fixture))
        return;
    map_shared(fixture);
    /* The newest pages are not on the kernel's lists yet, and cannot be marked idle. */
    check_finds_reads_and_writes(fixture, 64);
}

static void test_ept_huge_pages(Fixture *fixture, const void *data)
{
    size_t huge_bytes = frames_to_bytes(WINDOW_FRAMES);

    (void)data;
    if (!use_ept(fixture))
        return;

    uint8_t *area = mmap(NULL, huge_bytes * (WINDOWS + 1), PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    fixture->ram = area + -(uintptr_t)area % huge_bytes;
    lay_out(fixture);
    if (madvise((void *)fixture->ram, huge_bytes * WINDOWS, MADV_COLLAPSE) < 0) {
        g_test_skip("this kernel gives no transparent huge pages");
        return;
    }
    arm(fixture);
    g_assert_cmpuint(count_touched(fixture, 0, 1), ==, 0);
    fixture->ram[huge_bytes + huge_bytes / 2] = 2;
    g_assert_cmpuint(count_touched(fixture, 0, 1), ==, WINDOW_FRAMES);
    /* A tail takes its head's bit even if the head is not asked about. */
    for (unsigned w = 0; w < WINDOWS; w++)
        fixture->windows[w].asked[0] = 0;
    g_assert_cmpuint(count_touched(fixture, 0, 1), ==, WINDOW_FRAMES - WORD_BITS);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add("/sample/refault/finds-reads-and-writes", Fixture, NULL, NULL, test_refault,
               tear_down);
    g_test_add("/sample/refault/joins-ranges-but-spares-frames", Fixture, NULL, NULL,
               test_refault_ranges, tear_down);
    g_test_add("/sample/refault/notices-that-the-process-is-gone", Fixture, NULL, NULL,
               test_process_gone, tear_down);
    g_test_add("/sample/ept/finds-reads-and-writes", Fixture, NULL, NULL, test_ept, tear_down);
    g_test_add("/sample/ept/huge-page-has-one-bit", Fixture, NULL, NULL, test_ept_huge_pages,
               tear_down);
    return g_test_run();
}
