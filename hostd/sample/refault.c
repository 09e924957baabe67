/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Arms frames by having the VM's process unmap them, and reads from pagemap which came back. The
 * pages stay in the memfd, so a touch costs the guest one minor fault.
 *
 * RAM must be registered with a userfaultfd for write protection, as the pager's is. That turns
 * off fault-around, by which one read would map 16 frames.
 */
#include <string.h>

#include "sample/pagemap.h"

#define MAX_RANGES 256U

typedef struct {
    Sampler sampler;
    int pagemap_fd;
    DropMappings drop;
    void *drop_data;
} Refault;

static int refault_read(Sampler *sampler, SampleWindow *windows, size_t count)
{
    Refault *refault = (Refault *)sampler;
    uint64_t entries[WINDOW_FRAMES];

    for (SampleWindow *window = windows; window < windows + count; window++) {
        memset(window->touched, 0, sizeof window->touched);
        if (bitmap_count(window->asked, WINDOW_WORDS) == 0)
            continue;

        int status = pagemap_read(refault->pagemap_fd, window, entries);
        if (status < 0)
            return status;
        for (unsigned i = 0; i < WINDOW_FRAMES; i++)
            window->touched[i / WORD_BITS] |= entries[i] / PAGEMAP_PRESENT << (i % WORD_BITS);
        for (unsigned w = 0; w < WINDOW_WORDS; w++)
            window->touched[w] &= window->asked[w];
    }
    return 0;
}

/* Each range costs a system call and a TLB flush, so a range runs on over whatever it may. */
static size_t find_ranges(const SampleWindow *window, FrameRange *ranges)
{
    size_t count = 0;
    bool open = false;

    for (unsigned i = 0; i < window->frames.count; i++) {
        FrameIndex frame = window->frames.first + i;

        if (bitmap_test(window->arm, i)) {
            if (!open)
                ranges[count++].first = frame;
            ranges[count - 1].count = frame + 1 - ranges[count - 1].first;
            open = true;
        } else if (bitmap_test(window->spare, i)) {
            open = false;
        }
    }
    return count;
}

static int refault_arm(Sampler *sampler, const SampleWindow *windows, size_t count)
{
    Refault *refault = (Refault *)sampler;
    FrameRange ranges[MAX_RANGES + WINDOW_FRAMES / 2];
    size_t pending = 0;

    for (size_t i = 0; i < count; i++) {
        pending += find_ranges(&windows[i], ranges + pending);
        while (pending >= MAX_RANGES || (pending > 0 && i + 1 == count)) {
            size_t sent = MIN(pending, MAX_RANGES);
            int status = refault->drop(refault->drop_data, ranges, sent);

            if (status < 0)
                return status;
            pending -= sent;
            memmove(ranges, ranges + sent, pending * sizeof *ranges);
        }
    }
    return 0;
}

static void refault_free(Sampler *sampler)
{
    close(((Refault *)sampler)->pagemap_fd);
    g_free(sampler);
}

Sampler *refault_sampler_new(pid_t pid, DropMappings drop, void *data, uint64_t touch_cost_ns,
                             GError **error)
{
    static const SamplerOps ops = {"refault", refault_read, refault_arm, sampler_thread_cpu_ns,
                                   refault_free};
    int fd = pagemap_open(pid, error);

    if (fd < 0)
        return NULL;

    Refault *refault = g_new(Refault, 1);
    *refault = (Refault){{&ops, touch_cost_ns, .stalls = true}, fd, drop, data};
    return &refault->sampler;
}
