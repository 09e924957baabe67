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
#include "util/process.h"

#define MAX_RANGES 256U

typedef struct {
    Sampler sampler;
    int pagemap_fd;
    DropMappings drop;
    void *drop_data;
    uint64_t range_cost_ns; /* to all vCPUs together */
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

/*
 * Each range interrupts every running vCPU, and on Intel flushes its translations. So a range runs
 * on over frames that are to be spared, for as long as their faults cost less than a new one.
 */
typedef struct {
    FrameRange ranges[MAX_RANGES];
    size_t count;
    uint64_t gap_ns;       /* of the spared frames since the last range; UINT64_MAX to end it */
    uint64_t next_address; /* after the last window */
} Ranges;

static int send_ranges(Refault *refault, Ranges *list)
{
    size_t count = list->count;

    list->count = 0;
    list->gap_ns = UINT64_MAX;
    return count > 0 ? refault->drop(refault->drop_data, list->ranges, count) : 0;
}

static int add_window(Refault *refault, Ranges *list, const SampleWindow *window)
{
    if (window->host_address != list->next_address)
        list->gap_ns = UINT64_MAX;
    list->next_address = window->host_address + frames_to_bytes(window->frames.count);
    for (unsigned i = 0; i < window->frames.count; i++) {
        FrameIndex frame = window->frames.first + i;

        if (!bitmap_test(window->arm, i)) {
            if (bitmap_test(window->spare, i) && list->gap_ns <= refault->range_cost_ns)
                list->gap_ns += refault->sampler.touch_cost_ns;
            continue;
        }
        if (list->gap_ns > refault->range_cost_ns) {
            int status = list->count == MAX_RANGES ? send_ranges(refault, list) : 0;

            if (status < 0)
                return status;
            list->ranges[list->count++].first = frame;
            list->gap_ns = refault->range_cost_ns;
        }
        list->ranges[list->count - 1].count = frame + 1 - list->ranges[list->count - 1].first;
        refault->sampler.disturbed_ns += list->gap_ns;
        list->gap_ns = 0;
    }
    return 0;
}

static int refault_arm(Sampler *sampler, const SampleWindow *windows, size_t count)
{
    Refault *refault = (Refault *)sampler;
    Ranges list = {.gap_ns = UINT64_MAX};
    int status = 0;

    for (size_t i = 0; i < count && status == 0; i++)
        if (bitmap_count(windows[i].arm, WINDOW_WORDS) > 0)
            status = add_window(refault, &list, &windows[i]);
    return status < 0 ? status : send_ranges(refault, &list);
}

static void refault_free(Sampler *sampler)
{
    close(((Refault *)sampler)->pagemap_fd);
    g_free(sampler);
}

Sampler *refault_sampler_new(pid_t pid, DropMappings drop, void *data, uint64_t touch_cost_ns,
                             uint64_t range_cost_ns, GError **error)
{
    static const SamplerOps ops = {
        "refault", NULL, refault_read, refault_arm, sampler_thread_cpu_ns, refault_free};
    int fd = pagemap_open(pid, error);

    if (fd < 0)
        return NULL;

    Refault *refault = g_new(Refault, 1);
    *refault = (Refault){{&ops, touch_cost_ns, .stalls = true},
                         fd,
                         drop,
                         data,
                         range_cost_ns * MAX(process_count_vcpus(pid), 1U)};
    return &refault->sampler;
}
