/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A simulated VM: an engine and a sampler made of bitmaps, for a real tracker to work on. */
#pragma once

#include "replay.h"

#define SIM_BITS_KINDS (ENGINE_BITS_UNASKED + 1)

typedef struct {
    Engine engine;
    EngineLayout *layout;
    EngineStats stats;
    uint64_t *bits[SIM_BITS_KINDS];
    uint64_t *armed;
    uint64_t *pinned; /* evict leaves these resident */
    FrameCount huge;
    uint64_t resizes;
    FrameCount resident;
    TraceSampler sampler;
    unsigned arms_to_refuse; /* as a VM does that is slow to answer */
    bool refuses_splits;     /* the same */
    uint64_t arming_ns;      /* what each frame costs the guest, touched or not */
    uint64_t armed_touches;
    uint64_t cpu_ns;
} SimVm;

SimVm *sim_vm_new(FrameCount frame_count, TraceSampler sampler);
void sim_vm_free(SimVm *vm);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(SimVm, sim_vm_free)

/* Before it is tracked: its whole regions become huge pages, which the tracker may resize. */
void sim_vm_use_huge_pages(SimVm *vm);
/* The VM must outlive it. */
Tracker *sim_vm_track(SimVm *vm, VmClass class, const TrackerOptions *options, GError **error);

static inline bool sim_vm_is_resident(const SimVm *vm, FrameIndex frame)
{
    return bitmap_test(vm->bits[ENGINE_BITS_RESIDENT], frame);
}

void sim_vm_apply(SimVm *vm, Event event);
/* One pick and its eviction. Returns how many frames were offered. */
size_t sim_vm_evict(SimVm *vm, Tracker *tracker, Warmth warmth, size_t max);
/* Steps the tracker until it has nothing more to do at this time. */
void sim_settle(Tracker *tracker, uint64_t now_ns, Demand demand);
