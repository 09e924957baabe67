/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Reads how much memory is left in NUMA nodes and in cgroups. root goes in front of /proc and /sys.
 */
#pragma once

#include <glib.h>

#include "util/nodes.h"

typedef struct {
    uint64_t available_bytes; /* free, or reclaimable without swapping */
    uint64_t reserve_bytes;   /* the part of that which VMs are not to take */
} Headroom;

Headroom headroom_of_nodes(const char *root, NodeSet nodes);

/* The folders of the cgroups, v1 or v2, that limit the process to less than the host's RAM. */
GStrv find_limited_cgroups(const char *root, pid_t pid, uint64_t host_bytes);
/* False if it is gone, or has no limit any more. */
bool headroom_of_cgroup(const char *folder, Headroom *headroom);
