/* SPDX-License-Identifier: GPL-2.0-or-later */
/* How fast each VM may grow until the next look at the budget. */
#pragma once

#include "policy/arbiter.h"
#include "util/brake.h"

typedef struct {
    uint64_t budget_bytes; /* or its ceiling, while that is higher */
    uint64_t used_bytes;
    uint64_t freed_bytes; /* evicted since the last grants */
    size_t vm_count;
    Shortfall hopeless; /* why waiting would not make room, if it would not */
    bool trickle;       /* a VM that has to wait may have one frame all the same */
} GrantHost;

/* The tightest of the fences that a VM is inside. */
typedef struct {
    int64_t room_bytes;     /* the limit less what is used */
    uint64_t reserve_bytes; /* what lies between the limit and the OOM killer */
    uint64_t freed_bytes;   /* evicted inside since the last grants */
    size_t vm_count;        /* inside */
} GrantFence;

typedef struct {
    uint64_t bytes;       /* after these, it is time for a look */
    uint64_t limit_bytes; /* no fewer; faults beyond them wait */
} Grant;

/* The part of a fence's room that each VM inside may take. */
uint64_t grant_share_of_fence(const GrantFence *fence);

/*
 * For an engine that cannot make faults wait. It is set before the room is gone: between two looks,
 * 16 vCPUs can touch gigabytes of huge pages.
 */
Brake grant_brake(const GrantHost *host, const ArbiterVm *vm, const ArbiterOrder *order);

/*
 * A BE VM grows no faster than room is made for it. An LC VM is not held up for the budget's sake,
 * nor any VM below its min; an LC VM is once it is well past its max. Every VM waits at a fence.
 */
Grant grant_for(const GrantHost *host, const GrantFence *fence, const ArbiterVm *vm,
                const ArbiterOrder *order);
