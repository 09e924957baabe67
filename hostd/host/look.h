/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The VMs that the budget covers, at one look. Shared by the parts of the budget loop. */
#pragma once

#include "vm/vm.h"

/* Each array has count members. */
typedef struct {
    uint64_t now_ns;
    size_t count;
    Vm **vms;
    VmUsage *usages;
    ArbiterVm *figures; /* those of usages, side by side for the arbiter */
    ArbiterOrder *orders;
    uint64_t used_bytes;
    uint64_t pool_bytes;
    uint64_t freed_bytes;
    double growth_bytes_per_second;
    bool disk_is_slow;
    bool has_arrivals;
    bool has_newcomers;
} Look;
