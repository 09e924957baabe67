/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A sampler tells which frames of a VM's process were touched since it armed them. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <sys/types.h>

#include "util/bitmap.h"
#include "util/frame.h"

#define WINDOW_FRAMES       FRAME_ALIGNMENT
#define WINDOW_WORDS        (WINDOW_FRAMES / WORD_BITS)
#define SAMPLER_MAX_WINDOWS 16U

typedef struct Sampler Sampler;

/* Up to WINDOW_FRAMES frames of one block, from a multiple of that. One bit for each. */
typedef struct {
    FrameRange frames;
    uint64_t host_address;
    uint64_t asked[WINDOW_WORDS];
    uint64_t touched[WINDOW_WORDS];
    uint64_t arm[WINDOW_WORDS];
    /* Arming these would cost the guest for nothing. Any others may be armed along with arm. */
    uint64_t spare[WINDOW_WORDS];
} SampleWindow;

/* One call at a time. read and arm block, and return 0 or -errno. */
typedef struct {
    const char *name;
    const char *source; /* of the accessed bits, or NULL */
    /* Fills touched, for the frames asked about. One that was never armed may read either way. */
    int (*read)(Sampler *sampler, SampleWindow *windows, size_t count);
    /* Follows a read of the same windows. */
    int (*arm)(Sampler *sampler, const SampleWindow *windows, size_t count);
    /* The clock by which its work is charged. */
    uint64_t (*cpu_ns)(Sampler *sampler);
    void (*free)(Sampler *sampler);
} SamplerOps;

/* The first member of every sampler's own struct. */
struct Sampler {
    const SamplerOps *ops;
    uint64_t touch_cost_ns; /* what the guest loses when it touches an armed frame */
    uint64_t disturbed_ns;  /* what arm has cost the guest beside that, for the caller to take */
    bool stalls;            /* that is enough for a round's arming to show in its latency */
};

/* Setting an accessed bit takes one locked write in a page walk; this is an allowance. */
#define EPT_TOUCH_COST_NS 250U

/* Has the VM's process drop its page-table entries. Returns 0 or -errno. */
typedef int (*DropMappings)(void *data, const FrameRange *ranges, size_t count);

/* Each range that is dropped costs each vCPU range_cost_ns. */
Sampler *refault_sampler_new(pid_t pid, DropMappings drop, void *data, uint64_t touch_cost_ns,
                             uint64_t range_cost_ns, GError **error);
/* Through the host module, or else idle page tracking. The error says how to get either. */
Sampler *ept_sampler_new(pid_t pid, GError **error);
bool idle_tracking_exists(void);
Sampler *idle_sampler_new(pid_t pid, GError **error);

static inline void sampler_free(Sampler *sampler)
{
    if (sampler)
        sampler->ops->free(sampler);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Sampler, sampler_free)
