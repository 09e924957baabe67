/* SPDX-License-Identifier: GPL-2.0-or-later */
/* All that a VM uses from outside itself. The host fills in one context, which its VMs share. */
#pragma once

#include "daemon/runtime.h"
#include "engine/kernel/kernel.h"
#include "engine/pager/lifeline.h"
#include "engine/pager/shared.h"
#include "store/tiers.h"
#include "tracker/tracker.h"
#include "util/background.h"
#include "virt/virt.h"

typedef struct Vm Vm;
typedef struct VmDriver VmDriver;

/* The part of the daemon's settings that VMs read. A reload replaces it. */
typedef struct {
    TrackerOptions tracker;
    KernelOptions kernel;
    uint64_t largest_untrusted_min_bytes; /* caps a min that QEMU asked for, not the operator */
} VmSettings;

/* The questions that one VM cannot answer, because the answer depends on the others. */
typedef struct {
    /* Whether there is a place for one more libvirt domain. */
    bool (*admit)(const Vm *vm, void *data, GError **error);
    /* Whether the host has the RAM to restore all of this VM's pages. */
    bool (*release_fits)(const Vm *vm, void *data, GError **error);
    /* The VM has nothing left to do. The owner frees it, and may do so within this call. */
    void (*gone)(Vm *vm, void *data);
    void *data;
} VmOwner;

typedef struct {
    VmSettings settings;
    VmOwner owner;
    const VmDriver *const *drivers; /* in order of preference, ending in NULL */

    Runtime *runtime;
    Tiers *tiers;
    Courtesy *courtesy;
    PagerShared *pagers;
    Lifelines *lifelines;
    Virt *virt; /* NULL without libvirt */
    TrackerFund sampling_fund;
    Background background;

    /* Two eventfds, which any thread may write to. */
    int attention; /* asks for a look at the budget */
    int changed;   /* asks for vm_advance() on every VM */

    bool leaving;         /* the daemon is releasing its VMs in order to exit */
    unsigned left_behind; /* VMs that it has let go of meanwhile with pages still evicted */
} VmContext;

/* The drivers of the real engines, for VmContext.drivers. */
extern const VmDriver *const vm_drivers[];

/* Has every VM advanced and the budget looked at, soon. */
void vm_context_poke(const VmContext *context);
