/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The limits at which the kernel would kill a VM: the host's RAM, that of the NUMA nodes which the
 * VM is bound to, and those of its cgroup and the ones above. Each is turned into a limit on what
 * the VMs inside it use: what they use now, plus what is still available there, less a reserve. So
 * whatever else takes memory inside is allowed for, without being known. Main loop only.
 */
#pragma once

#include "host/look.h"
#include "host/memory.h"
#include "policy/grants.h"

/* Where the facts come from. Tests have their own. */
typedef struct {
    HostMemory (*read_memory)(void);
    const char *root; /* in front of /proc and /sys */
} HostProbe;

typedef struct {
    char *name;      /* "the host", "NUMA node 1", "cgroup /machine.slice" */
    const char *fix; /* for a VM that waits there */
    uint64_t limit_bytes;
    uint64_t reserve_bytes;
    FenceRole *roles; /* by the VMs of the look */
    GrantFence now;   /* as of the last look */
} Fence;

typedef struct Fences Fences;

Fences *fences_new(const HostProbe *probe);
void fences_free(Fences *fences);

/* Brings them up to date with a look. It asks the kernel only now and then, or if the VMs change.
 */
void fences_follow(Fences *fences, const Look *look, bool with_cgroups);

/* These are good until the next fences_follow(). */

/* Fence pointers. The first is the host's. */
const GPtrArray *fences_list(const Fences *fences);
/* Of those around the look's VM, the one that leaves it least. */
const Fence *fences_tightest(const Fences *fences, size_t vm);
/* Whether the look's VM has rested, and may have got a limit since. Growth ends that. */
bool fences_may_be_stale(const Fences *fences, const Look *look, size_t vm);
const HostMemory *fences_host_memory(const Fences *fences);
/* What the VMs use plus what the host has available. */
uint64_t fences_usable_bytes(const Fences *fences);
