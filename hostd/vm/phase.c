/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "vm/phase.h"

#include <glib.h>

static const struct {
    VmPhase from;
    VmEvent event;
    VmPhase to;
} steps[] = {
    {VM_PHASE_IDLE, VM_EVENT_TAKE, VM_PHASE_ATTACHING},
    {VM_PHASE_IDLE, VM_EVENT_CLEAN, VM_PHASE_CLEANING},
    {VM_PHASE_ATTACHING, VM_EVENT_CALL, VM_PHASE_CALLING},
    {VM_PHASE_ATTACHING, VM_EVENT_START, VM_PHASE_MANAGED},
    {VM_PHASE_ATTACHING, VM_EVENT_STOP, VM_PHASE_STOPPING},
    {VM_PHASE_ATTACHING, VM_EVENT_DROP, VM_PHASE_IDLE},
    {VM_PHASE_CALLING, VM_EVENT_DONE, VM_PHASE_ATTACHING},
    {VM_PHASE_MANAGED, VM_EVENT_RELEASE, VM_PHASE_RELEASING},
    {VM_PHASE_MANAGED, VM_EVENT_STOP, VM_PHASE_STOPPING},
    {VM_PHASE_RELEASING, VM_EVENT_FAIL, VM_PHASE_MANAGED},
    {VM_PHASE_RELEASING, VM_EVENT_STOP, VM_PHASE_DETACHING},
    {VM_PHASE_STOPPING, VM_EVENT_DONE, VM_PHASE_ATTACHING},
    {VM_PHASE_DETACHING, VM_EVENT_DONE, VM_PHASE_ATTACHING},
    {VM_PHASE_CLEANING, VM_EVENT_DONE, VM_PHASE_IDLE},
};

bool vm_phase_step(VmPhase *phase, VmEvent event)
{
    for (size_t i = 0; i < G_N_ELEMENTS(steps); i++) {
        if (steps[i].from == *phase && steps[i].event == event) {
            *phase = steps[i].to;
            return true;
        }
    }
    return false;
}

bool vm_phase_is_busy(VmPhase phase)
{
    return vm_phase_step(&phase, VM_EVENT_DONE);
}
