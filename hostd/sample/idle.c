/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reads and clears the EPT or NPT accessed bits through the kernel's idle page tracking. Its bitmap
 * is indexed by host page, so a batch is sorted by that and each run of words is one system call.
 *
 * A huge page has one bit, on its head; its tails always read as touched. So a touched frame that
 * follows its neighbour in host memory is looked up in kpageflags, and a tail takes its head's bit.
 */
#include <errno.h>
#include <fcntl.h>
#include <linux/kernel-page-flags.h>
#include <stdlib.h>
#include <string.h>

#include "sample/pagemap.h"
#include "util/error.h"
#include "util/fd.h"

#define IDLE_PATH  "/sys/kernel/mm/page_idle/bitmap"
#define FLAGS_PATH "/proc/kpageflags"

#define BATCH_FRAMES (SAMPLER_MAX_WINDOWS * WINDOW_FRAMES)
/* sysfs moves at most a page in one call. */
#define RUN_WORDS 512U
/* A write skips clear bits at no cost; a read would walk the mappings of the pages in a gap. */
#define WRITE_GAP_WORDS 8U

typedef struct {
    Sampler sampler;
    int pagemap_fd;
    int idle_fd;
    int flags_fd;
} Idle;

/* The frames of one call. A slot is a window's position times WINDOW_FRAMES, plus an offset. */
typedef struct {
    uint64_t pfns[BATCH_FRAMES]; /* by slot; 0 if not mapped */
    uint64_t keys[BATCH_FRAMES]; /* pfn * BATCH_FRAMES + slot, for the slots of interest */
    size_t key_count;
    uint64_t idle[BATCH_FRAMES / WORD_BITS]; /* by slot */
} Batch;

static uint64_t key_pfn(uint64_t key)
{
    return key / (uint64_t)BATCH_FRAMES;
}

static int compare_keys(const void *a, const void *b)
{
    uint64_t left = *(const uint64_t *)a;
    uint64_t right = *(const uint64_t *)b;

    return (left > right) - (left < right);
}

static bool follows_neighbour(const uint64_t *pfns, unsigned i)
{
    return i > 0 && pfns[i - 1] != 0 && pfns[i] == pfns[i - 1] + 1;
}

static int add_window(const Idle *source, Batch *batch, size_t position, const SampleWindow *window,
                      const uint64_t *wanted, bool with_heads)
{
    uint64_t *pfns = batch->pfns + position * WINDOW_FRAMES;
    bool needed = false;

    if (bitmap_count(wanted, WINDOW_WORDS) == 0)
        return 0;

    int status = pagemap_read(source->pagemap_fd, window, pfns);
    if (status < 0)
        return status;
    for (unsigned i = 0; i < WINDOW_FRAMES; i++)
        pfns[i] = pfns[i] & PAGEMAP_PRESENT ? pfns[i] & PAGEMAP_PFN_MASK : 0;

    /* Downwards, since whatever comes just before a wanted frame in host memory may be its head. */
    for (unsigned i = WINDOW_FRAMES; i-- > 0;) {
        needed = pfns[i] != 0 && (needed || bitmap_test(wanted, i));
        if (needed)
            batch->keys[batch->key_count++] =
                pfns[i] * (uint64_t)BATCH_FRAMES + position * WINDOW_FRAMES + i;
        needed = needed && with_heads && follows_neighbour(pfns, i);
    }
    return 0;
}

/* The end of the run of keys, from first, whose words one system call can cover. */
static size_t run_end(const Batch *batch, size_t first, unsigned gap_words)
{
    uint64_t first_word = key_pfn(batch->keys[first]) / WORD_BITS;
    uint64_t last_word = first_word;
    size_t end = first;

    for (; end < batch->key_count; end++) {
        uint64_t word = key_pfn(batch->keys[end]) / WORD_BITS;

        if (word > last_word + 1 + gap_words || word >= first_word + RUN_WORDS)
            break;
        last_word = word;
    }
    return end;
}

static int transfer_run(const Idle *source, Batch *batch, size_t first, size_t end, bool arm)
{
    uint64_t words[RUN_WORDS];
    uint64_t base = key_pfn(batch->keys[first]) / WORD_BITS * WORD_BITS;
    size_t size = bitmap_words(key_pfn(batch->keys[end - 1]) + 1 - base) * sizeof *words;
    off_t offset = (off_t)(base / WORD_BITS * sizeof *words);

    /* A read stops short at the end of host memory; those pages then count as touched. */
    memset(words, 0, size);
    if (arm) {
        for (size_t k = first; k < end; k++)
            bitmap_set(words, key_pfn(batch->keys[k]) - base);
        return pwrite(source->idle_fd, words, size, offset) < 0 ? -errno : 0;
    }
    if (pread(source->idle_fd, words, size, offset) < 0)
        return -errno;
    for (size_t k = first; k < end; k++)
        if (bitmap_test(words, key_pfn(batch->keys[k]) - base))
            bitmap_set(batch->idle, batch->keys[k] % (uint64_t)BATCH_FRAMES);
    return 0;
}

static int transfer(const Idle *source, Batch *batch, const SampleWindow *windows, size_t count,
                    bool arm)
{
    int status = 0;

    g_assert(count <= SAMPLER_MAX_WINDOWS);
    batch->key_count = 0;
    memset(batch->idle, 0, sizeof batch->idle);
    for (size_t i = 0; i < count && status == 0; i++)
        status = add_window(source, batch, i, &windows[i], arm ? windows[i].arm : windows[i].asked,
                            !arm);
    qsort(batch->keys, batch->key_count, sizeof *batch->keys, compare_keys);
    for (size_t first = 0, end; first < batch->key_count && status == 0; first = end) {
        end = run_end(batch, first, arm ? WRITE_GAP_WORDS : 0);
        status = transfer_run(source, batch, first, end, arm);
    }
    return status;
}

/* Marks the tails that follow each idle head as idle too. */
static int spread_over_tails(const Idle *source, const uint64_t *pfns, uint64_t *idle)
{
    uint64_t flags[WINDOW_FRAMES];

    for (unsigned i = 1; i < WINDOW_FRAMES; i++) {
        unsigned length = 0;

        if (!bitmap_test(idle, i - 1) || pfns[i - 1] % 2 != 0)
            continue;
        while (i + length < WINDOW_FRAMES && follows_neighbour(pfns, i + length) &&
               !bitmap_test(idle, i + length))
            length++;
        /* Mapped compound pages have at least 4 pages. */
        if (length < 3)
            continue;

        ssize_t got = pread(source->flags_fd, flags, length * sizeof *flags,
                            (off_t)(pfns[i] * sizeof *flags));
        if (got < 0)
            return -errno;
        for (size_t k = 0; k < (size_t)got / sizeof *flags && flags[k] >> KPF_COMPOUND_TAIL & 1;
             k++)
            bitmap_set(idle, i++);
    }
    return 0;
}

static int idle_read(Sampler *sampler, SampleWindow *windows, size_t count)
{
    const Idle *source = (const Idle *)sampler;
    g_autofree Batch *batch = g_try_new(Batch, 1);
    int status = batch ? transfer(source, batch, windows, count, false) : -ENOMEM;

    for (size_t w = 0; w < count && status == 0; w++) {
        const uint64_t *pfns = batch->pfns + w * WINDOW_FRAMES;
        uint64_t *idle = batch->idle + w * WINDOW_WORDS;

        memset(windows[w].touched, 0, sizeof windows[w].touched);
        if (bitmap_count(windows[w].asked, WINDOW_WORDS) == 0)
            continue;
        status = spread_over_tails(source, pfns, idle);
        /* A frame that is not even mapped has not been touched. */
        for (unsigned i = 0; i < WINDOW_FRAMES; i++)
            if (bitmap_test(windows[w].asked, i) && pfns[i] != 0 && !bitmap_test(idle, i))
                bitmap_set(windows[w].touched, i);
    }
    return status;
}

/* The kernel ignores tails, so arming part of a huge page leaves the rest of it undisturbed. */
static int idle_arm(Sampler *sampler, const SampleWindow *windows, size_t count)
{
    g_autofree Batch *batch = g_try_new(Batch, 1);

    return batch ? transfer((const Idle *)sampler, batch, windows, count, true) : -ENOMEM;
}

static void idle_free(Sampler *sampler)
{
    Idle *source = (Idle *)sampler;

    fd_clear(&source->pagemap_fd);
    fd_clear(&source->idle_fd);
    fd_clear(&source->flags_fd);
    g_free(source);
}

/* Without CAP_SYS_ADMIN pagemap shows every page number as 0. */
static bool page_numbers_are_visible(GError **error)
{
    uint64_t entries[WINDOW_FRAMES] = {0};
    SampleWindow own = {.frames = {0, 1}, .host_address = (uintptr_t)entries};
    auto_fd fd = pagemap_open(getpid(), error);

    if (fd < 0)
        return false;
    if (pagemap_read(fd, &own, entries) < 0 || (entries[0] & PAGEMAP_PFN_MASK) == 0)
        return fail(error, VMTIER_ERROR_FAILED,
                    "pagemap hides host page numbers; run with CAP_SYS_ADMIN");
    return true;
}

static bool open_files(Idle *source, pid_t pid, GError **error)
{
    source->idle_fd = open(IDLE_PATH, O_RDWR | O_CLOEXEC);
    if (source->idle_fd < 0)
        return fail_errno(error, "cannot open " IDLE_PATH ", which takes root");
    source->flags_fd = open(FLAGS_PATH, O_RDONLY | O_CLOEXEC);
    if (source->flags_fd < 0)
        return fail_errno(error, "cannot open " FLAGS_PATH ", which takes root");
    source->pagemap_fd = pagemap_open(pid, error);
    return source->pagemap_fd >= 0 && page_numbers_are_visible(error);
}

bool idle_tracking_exists(void)
{
    return access(IDLE_PATH, F_OK) == 0;
}

Sampler *idle_sampler_new(pid_t pid, GError **error)
{
    static const SamplerOps ops = {"ept",    "idle-page-tracking",  idle_read,
                                   idle_arm, sampler_thread_cpu_ns, idle_free};
    Idle *source = g_new(Idle, 1);

    *source = (Idle){{&ops, EPT_TOUCH_COST_NS, .stalls = false}, -1, -1, -1};
    if (open_files(source, pid, error))
        return &source->sampler;
    idle_free(&source->sampler);
    return NULL;
}
