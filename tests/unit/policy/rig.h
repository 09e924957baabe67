/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A tracker on a simulated VM, with a simulated clock. */
#pragma once

#include "replay-vm.h"
#include "util/clock.h"

#define ROUNDS_PER_PERIOD 16U

typedef struct {
    TrackerOptions options;
    SimVm *vm;
    Tracker *tracker;
    uint64_t now_ns;
    Demand demand;
    FrameCount capacity; /* 0 for no limit */
} Rig;

/* An LC VM with no frame resident. settings is like "replacement=clock idle-after=5s". */
Rig *rig_new(FrameCount frames, const char *settings);
void rig_free(Rig *rig);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Rig, rig_free)

/* Evicts first, if the capacity asks for it. */
void rig_touch(Rig *rig, FrameIndex first, FrameCount count, unsigned stride);
/* Lets one round pass. */
void rig_tick(Rig *rig);
/* So many rounds, in each of which the guest touches these frames. */
void rig_run(Rig *rig, unsigned rounds, FrameIndex first, FrameCount count, unsigned stride);
FrameCount rig_resident(const Rig *rig, FrameIndex first, FrameCount count, unsigned stride);
Census rig_census(Rig *rig);
