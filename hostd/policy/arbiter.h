/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Decides which VMs give up how much. It keeps no state: call it again with fresh figures after
 * carrying out any part of its orders.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "policy/census.h"
#include "util/frame.h"
#include "util/option.h"

typedef struct {
    double headroom;              /* of the budget, always kept free */
    uint64_t headroom_horizon_ns; /* room for this much of the recent growth is kept too */
    double thrashing_rate;        /* of the resident bytes, swapped in per second */
    double idle_swap_in_limit;    /* of the working set, swapped in per minute */
} ArbiterOptions;

extern const OptionSpec arbiter_option_table[];

typedef enum {
    FENCE_OUTSIDE,
    FENCE_NEIGHBOUR, /* some of its memory may be inside, but it could as well have it elsewhere */
    FENCE_INSIDE,    /* its resident memory counts */
    FENCE_INSIDE_WITH_POOL,
} FenceRole;

/*
 * A limit beyond which the kernel would kill a VM: that of the host's RAM, of NUMA nodes or of a
 * cgroup. Unlike the budget, it is held at any cost to LC VMs.
 */
typedef struct {
    uint64_t limit_bytes;
    const FenceRole *roles; /* one for each VM */
} ArbiterFence;

typedef struct {
    uint64_t budget_bytes;     /* caps resident plus pool, over all VMs */
    uint64_t pool_limit_bytes; /* caps the pools together */
    const ArbiterFence *fences;
    size_t fence_count;
    uint64_t ceiling_bytes; /* of the budget; see ceiling.h */
} ArbiterHost;

typedef struct {
    VmClass class; /* VM_CLASS_OFF counts against the budget, and is left alone */
    unsigned shares;
    uint64_t min_bytes;
    uint64_t max_bytes;     /* 0 for none */
    uint64_t ceiling_bytes; /* of max */
    uint64_t resident_bytes;
    uint64_t pool_bytes;
    uint64_t stale_pool_bytes; /* the part of that which holds idle pages */
    bool pool_overflows;       /* what goes to its pool sends other pages to disk */
    bool disk_usable;          /* a tier can take pages of this VM now */
    bool stalled;  /* its last orders freed nothing, so the others have to stand in for it */
    bool scanning; /* it is being migrated, saved or dumped */
    bool arriving; /* of class off for now: its RAM is still being migrated or restored */
    Census census;
} ArbiterVm;

typedef enum {
    DESTINATION_POOL, /* what the pool turns down stays resident */
    DESTINATION_POOL_OR_DISK,
    DESTINATION_DISK,
} Destination;

typedef struct {
    uint64_t zero_bytes;  /* of pages of zeros, to go before any other */
    uint64_t evict_bytes; /* of guest memory, coldest first */
    Warmth warmth;
    Destination destination;
    uint64_t write_back_bytes; /* of the pool's RAM */
    uint64_t trial_bytes; /* to go once a trial has found which; they are then ordered as cold */
    uint64_t scout_bytes; /* cold memory is running out, so find this much more ahead of need */
    uint64_t spare_bytes; /* it could grow by so much and be well under every limit */
    Demand demand;        /* for this VM's tracker */
    bool thrashing;
    bool pays;      /* its swap-ins are more than those of memory that is simply idle */
    bool no_disk;   /* what the pool turns down has nowhere else to go */
    bool tighten;   /* cold frames do not suffice, so its pool is to be made denser */
    bool max_unmet; /* it is over its max, and these orders cannot fix that */
} ArbiterOrder;

/* More than one core evicts before the next order comes. Recompression would only take its time. */
static inline bool order_is_large(const ArbiterOrder *order)
{
    return order->evict_bytes >= 32 * MIB;
}

typedef enum {
    SHORTFALL_NONE,
    SHORTFALL_MINIMUMS,  /* what is left is protected by min */
    SHORTFALL_UNMANAGED, /* what is left belongs to VMs that are left alone */
    SHORTFALL_NO_DISK,   /* the pool is full or not enough, and no tier takes pages */
    SHORTFALL_STALLED,   /* what is left cannot be moved at present */
    SHORTFALL_ARRIVING,  /* what is left belongs to VMs that are still arriving */
    SHORTFALL_OUTRUN,    /* no verdict: the orders would do, but the VMs grow faster */
    SHORTFALL_TRIAL,     /* no verdict: the orders will do, once trials have ended */
    SHORTFALL_KINDS,
} Shortfall;

typedef struct {
    uint64_t used_bytes;
    uint64_t headroom_bytes;
    uint64_t trial_bytes;
    Demand demand;
    bool has_orders;
    Shortfall shortfall;      /* why the budget itself (not the headroom) cannot be met */
    uint64_t shortfall_bytes; /* by how much, once all orders are carried out */
} ArbiterVerdict;

/* What a VM will use once the order is carried out. */
static inline uint64_t planned_use(const ArbiterVm *vm, const ArbiterOrder *order)
{
    return vm->resident_bytes + vm->pool_bytes - order->zero_bytes - order->evict_bytes -
           order->trial_bytes - order->write_back_bytes;
}

/* Fills orders[i] for vms[i]. */
ArbiterVerdict arbiter_decide(const ArbiterOptions *options, const ArbiterHost *host,
                              const ArbiterVm *vms, size_t count, ArbiterOrder *orders);

/* What the VMs inside use. */
uint64_t fence_used_bytes(const FenceRole *roles, const ArbiterVm *vms, size_t count);

/* Blames the disks or a stall only if fixing those would be enough. */
Shortfall shortfall_explain(const ArbiterVm *vms, const ArbiterOrder *orders, size_t count,
                            uint64_t shortfall_bytes);
/* The cause and the fix, to follow "the budget cannot be met: ". */
const char *shortfall_text(Shortfall shortfall);
