/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What a VM tells of itself. Nothing here changes it. */
#include "vm/driver.h"

const char *vm_name(const Vm *vm)
{
    return vm->name;
}

const char *vm_uuid(const Vm *vm)
{
    return vm->uuid;
}

pid_t vm_pid(const Vm *vm)
{
    return vm->pid;
}

bool vm_has_ended(const Vm *vm)
{
    return vm->ended;
}

const VmTag *vm_tag(const Vm *vm)
{
    return &vm->tag;
}

bool vm_tag_is_trusted(const Vm *vm)
{
    return vm->tag_is_trusted;
}

bool vm_is_in_use(const Vm *vm)
{
    return vm->dir || vm->phase != VM_PHASE_IDLE;
}

bool vm_is_counted_only(const Vm *vm)
{
    return vm->immovable && !vm->engine && !vm->ended && vm_is_wanted(vm);
}

bool vm_has_private_ram(const Vm *vm)
{
    return vm->domain && vm->domain->blockers & 1U << BLOCKER_PRIVATE_MEMORY;
}

const char *vm_state_name(VmState state)
{
    static const char *const names[] = {
        [VM_STATE_UNMANAGED] = "unmanaged", [VM_STATE_ATTACHING] = "attaching",
        [VM_STATE_MANAGED] = "managed",     [VM_STATE_RECOVERING] = "recovering",
        [VM_STATE_RELEASING] = "releasing", [VM_STATE_RELEASED] = "released",
    };

    return names[state];
}

static VmState state_of(const Vm *vm)
{
    if (vm->phase == VM_PHASE_RELEASING || vm->phase == VM_PHASE_DETACHING)
        return VM_STATE_RELEASING;
    if (vm->phase == VM_PHASE_MANAGED)
        return VM_STATE_MANAGED;
    if (vm->engaged)
        return VM_STATE_RECOVERING;
    if (vm->released)
        return VM_STATE_RELEASED;
    return vm_is_wanted(vm) && !vm->reason ? VM_STATE_ATTACHING : VM_STATE_UNMANAGED;
}

static const char *reason_of(const Vm *vm, VmState state)
{
    if (state == VM_STATE_RELEASED)
        return "released by the operator; `vmtier set` with its --class manages it again";
    if (state == VM_STATE_ATTACHING && vm->domain && virt_domain_is_incoming(vm->domain))
        return "it is still starting or arriving";
    if (state == VM_STATE_UNMANAGED && vm->tag.vm_class == VM_CLASS_OFF)
        return vm->tag_problem ? vm->tag_problem : "its class is off";
    return vm->reason;
}

static void describe_process(const Vm *vm, VmInfo *info)
{
    ProcessMemory memory = process_memory(vm->pid);

    if (!vm->engine)
        info->stats.resident_bytes = vm_arrived_bytes(vm, &memory);

    /* Shared guest RAM that sampling has unmapped is in no count of the process's. */
    uint64_t guest_bytes =
        vm_has_private_ram(vm) ? size_less(info->stats.resident_bytes, memory.shared_bytes) : 0;

    info->process_bytes = size_less(memory.anonymous_bytes, guest_bytes) + memory.page_table_bytes;
}

void vm_describe(const Vm *vm, VmInfo *info)
{
    VmState state = state_of(vm);
    VmBounds bounds = vm_bounds(vm);

    *info = (VmInfo){
        .name = vm->name,
        .uuid = vm->uuid,
        .pid = vm->pid,
        .state = state,
        .reason = reason_of(vm, state),
        .alarm = vm->alarm || !vm->engine ? vm->alarm : vm->tag_problem,
        .held_back = vm->hardship.cause,
        .vm_class = vm->tag.vm_class,
        .min_bytes = bounds.min_bytes,
        .max_bytes = bounds.max_bytes,
        .shares = vm->tag.shares,
        .stats.ram_bytes = vm->ram_bytes,
        .engine = vm->engine,
        .tracker = vm->tracker,
        .notifier = vm->notifier,
    };
    if (vm->engine)
        vm->engine->ops->stats(vm->engine, &info->stats);
    if (vm_is_counted_only(vm))
        info->stats.resident_bytes = vm->ram_bytes;
    if (vm->engine || vm->arrival.since_ns != 0)
        describe_process(vm, info);
    if (vm->driver)
        vm->driver->describe(vm, info);
}
