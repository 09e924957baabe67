/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Why a budget cannot be met. */
#include "policy/arbiter.h"

Shortfall shortfall_explain(const ArbiterVm *vms, const ArbiterOrder *orders, size_t count,
                            uint64_t shortfall_bytes)
{
    uint64_t held[SHORTFALL_KINDS] = {0};

    for (size_t i = 0; i < count; i++) {
        const ArbiterVm *vm = &vms[i];
        uint64_t left = planned_use(vm, &orders[i]);
        uint64_t protected = MIN(vm->min_bytes, vm->resident_bytes);

        if (vm->class == VM_CLASS_OFF) {
            held[vm->arriving ? SHORTFALL_ARRIVING : SHORTFALL_UNMANAGED] += left;
            continue;
        }
        held[SHORTFALL_MINIMUMS] += protected;
        if (!vm->disk_usable || vm->stalled)
            held[vm->disk_usable ? SHORTFALL_STALLED : SHORTFALL_NO_DISK] += left - protected;
    }
    if (held[SHORTFALL_ARRIVING] >= shortfall_bytes)
        return SHORTFALL_ARRIVING;
    shortfall_bytes -= held[SHORTFALL_ARRIVING];
    if (held[SHORTFALL_NO_DISK] + held[SHORTFALL_STALLED] >= shortfall_bytes)
        return held[SHORTFALL_NO_DISK] >= held[SHORTFALL_STALLED] ? SHORTFALL_NO_DISK
                                                                  : SHORTFALL_STALLED;
    return held[SHORTFALL_MINIMUMS] >= held[SHORTFALL_UNMANAGED] ? SHORTFALL_MINIMUMS
                                                                 : SHORTFALL_UNMANAGED;
}

const char *shortfall_text(Shortfall shortfall)
{
    switch (shortfall) {
    case SHORTFALL_MINIMUMS:
        return "the VMs' min settings protect too much; lower one, or raise the budget";
    case SHORTFALL_UNMANAGED:
        return "VMs whose memory cannot be moved use too much; stop one, or raise the budget";
    case SHORTFALL_NO_DISK:
        return "the pool is not enough and no tier can take pages; add a tier or make room on one, "
               "or raise the budget";
    case SHORTFALL_STALLED:
        return "some VMs' pages cannot be evicted at present; see their state, or raise the budget";
    case SHORTFALL_ARRIVING:
        return "VMs that are being migrated or restored cannot give memory up until they have "
               "arrived";
    case SHORTFALL_OUTRUN:
        return "eviction is not keeping up with the VMs' growth, or with a cut of the budget; if "
               "that lasts, raise the budget, give an lc VM a max, or add a faster tier";
    case SHORTFALL_TRIAL:
        return "sampling is still finding out which pages are cold; it will be met when that ends";
    default:
        return "";
    }
}
