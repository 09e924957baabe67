/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A host for the arbiter to decide on. */
#pragma once

#include "policy/arbiter.h"

#define MAX_VMS 8

#define assert_mib(bytes, mib) g_assert_cmpfloat_with_epsilon((double)(bytes) / MIB, mib, 0.1)

typedef struct {
    ArbiterOptions options;
    ArbiterHost host;
    ArbiterVm vms[MAX_VMS];
    ArbiterOrder orders[MAX_VMS];
    size_t count;
} Scene;

/* Without headroom, so that the figures are round. */
Scene scene_new(uint64_t budget_mib);
ArbiterVm *add_vm(Scene *scene, VmClass class, uint64_t resident_mib, uint64_t cold_mib);
ArbiterVerdict decide(Scene *scene);
/* Does as the daemon does: a slice of each order, then it asks again. */
ArbiterVerdict settle(Scene *scene);
