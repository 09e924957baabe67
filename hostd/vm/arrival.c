/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A VM whose RAM is being migrated or restored. No engine can have it yet, but it counts. */
#include "vm/internal.h"

#include "util/clock.h"

/* Less than this is QEMU starting up, and no RAM coming in. */
#define LEAST_GROWTH_BYTES (16 * MIB)
/* One that has received nothing for so long keeps no other arrival waiting. */
#define QUIET_NS (5 * NS_PER_SECOND)

static bool is_incoming(const Vm *vm)
{
    return vm->receiving || (vm->domain && virt_domain_is_incoming(vm->domain));
}

void vm_follow_arrival(Vm *vm)
{
    /* It goes on counting while it attaches, unless that fails. */
    if (vm->engine || vm->ended || vm->pidfd < 0 || !vm_is_wanted(vm) || vm->immovable ||
        (vm->reason && !is_incoming(vm))) {
        vm->arrival = (Arrival){0};
    } else if (is_incoming(vm) && vm->arrival.since_ns == 0) {
        ProcessMemory memory = process_memory(vm->pid);
        uint64_t bytes = vm_arrived_bytes(vm, &memory);

        vm->arrival = (Arrival){clock_now_ns(), bytes, .most_bytes = bytes};
        vm_context_poke(vm->context);
    }
}

uint64_t vm_arrived_bytes(const Vm *vm, const ProcessMemory *memory)
{
    /* Nothing cheap tells private guest RAM from QEMU's own. */
    uint64_t bytes = memory->shared_bytes + (vm_has_private_ram(vm) ? memory->anonymous_bytes : 0);

    return vm->domain ? MIN(bytes, vm->ram_bytes) : bytes;
}

/*
 * It takes its place in the queue only as its RAM comes in. Had it kept one since it was announced,
 * it could overtake those that hold the room by then, and leave none of them a way to finish.
 */
bool arrival_note(Arrival *arrival, uint64_t bytes, bool is_frozen, uint64_t now_ns)
{
    if (bytes >= arrival->first_bytes + LEAST_GROWTH_BYTES &&
        (bytes > arrival->most_bytes || is_frozen)) {
        if (arrival->queued_ns == 0 || now_ns >= arrival->grown_ns + QUIET_NS)
            arrival->queued_ns = now_ns;
        arrival->grown_ns = now_ns;
    }
    arrival->most_bytes = MAX(arrival->most_bytes, bytes);
    return arrival->queued_ns != 0 && now_ns < arrival->grown_ns + QUIET_NS;
}

void vm_measure_arrival(Vm *vm, uint64_t now_ns, VmUsage *usage)
{
    ProcessMemory memory = process_memory(vm->pid);
    uint64_t bytes = vm_arrived_bytes(vm, &memory);
    Arrival *arrival = &vm->arrival;
    bool is_coming = arrival_note(arrival, bytes, vm->frozen, now_ns);

    *usage = (VmUsage){
        .figures = {.class = VM_CLASS_OFF, .resident_bytes = bytes, .arriving = true},
        .is_waiting = vm->frozen,
        .nodes.allowed = memory.nodes,
        .queued_ns = arrival->queued_ns,
        .is_receiving = is_incoming(vm) && arrival->queued_ns != 0,
        .runs_guest = vm->domain && vm->domain->state == VIRT_DOMAIN_POSTCOPY,
    };
    if (vm->domain && is_incoming(vm) && is_coming)
        usage->coming_bytes = vm->ram_bytes - bytes;
}
