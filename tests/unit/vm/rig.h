/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Real VMs, trackers and movers, on two fake drivers and with a fake owner. */
#pragma once

#include "fake-engine.h"
#include "vm/driver.h"

#define RIG_VM_BYTES (64 * MIB)

typedef struct {
    VmContext context;
    GPtrArray *vms;
    char *dir;

    /* Set by the test. */
    const char *first_refuses; /* the reason for which a driver passes VMs on, or NULL */
    const char *second_refuses;
    bool immovable;       /* the second driver's refusal says that no engine can move the VM */
    bool calls;           /* a driver begins a call when it takes a VM, and the test ends that */
    bool files_are_stuck; /* the first driver cannot remove its files */
    bool host_is_full;    /* the owner admits no VM */
    bool ram_is_short;    /* the owner allows no release */

    char *why_offered; /* what the second driver was last told */
} Rig;

/* They are named as the real ones are, so that a tag can ask for either. */
extern const VmDriver first_driver, second_driver;

void rig_set_up(Rig *rig, const void *unused);
void rig_tear_down(Rig *rig, const void *unused);
#define RIG_TEST(path, function) g_test_add(path, Rig, NULL, rig_set_up, function, rig_tear_down)

/* An idle domain, whose process is the test's own. */
Vm *rig_add(Rig *rig, const char *name, VmClass vm_class);
Vm *rig_add_managed(Rig *rig, const char *name, VmClass vm_class);
/* NULL unless a driver has made an engine for it. */
FakeEngine *rig_engine(const Vm *vm);

/* Advances every VM, as the host's round does. Returns true, for use in a condition. */
bool rig_round(Rig *rig);
#define ADVANCE_UNTIL(rig, condition) WAIT_FOR((condition) || (rig_round(rig) && (condition)))
