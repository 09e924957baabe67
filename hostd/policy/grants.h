/* SPDX-License-Identifier: GPL-2.0-or-later */
/* How fast each VM may grow until the next look at the budget. */
#pragma once

#include "policy/arbiter.h"

typedef struct {
    int64_t room_bytes;   /* the budget less what is used */
    uint64_t freed_bytes; /* evicted since the last grants */
    size_t vm_count;
    bool hopeless; /* waiting would not make room, and the host has memory to spare */
    bool trickle;  /* a VM that has to wait may have one frame all the same */
} GrantHost;

typedef struct {
    uint64_t bytes;
    bool binding; /* faults beyond it wait */
} Grant;

/*
 * A BE VM grows no faster than room is made for it. An LC VM is never held up for the budget's
 * sake, nor any VM below its min; an LC VM is once it is well past its max.
 */
Grant grant_for(const GrantHost *host, const ArbiterVm *vm, const ArbiterOrder *order);
