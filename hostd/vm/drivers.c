/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The list of drivers, and how a VM passes between them. */
#include "vm/driver.h"

/* In order of preference. */
#define DRIVERS(DRIVER) DRIVER(pager_driver) DRIVER(kernel_driver)

/* NOLINTBEGIN(bugprone-macro-parentheses): the argument is a name. */
#define DECLARE(name) extern const VmDriver name;
#define ADDRESS(name) &name,
/* NOLINTEND(bugprone-macro-parentheses) */

DRIVERS(DECLARE)

const VmDriver *const vm_drivers[] = {DRIVERS(ADDRESS) NULL};

void vm_pass_on(Vm *vm, const VmDriver *refuser, const char *why)
{
    const VmDriver *const *next = vm->context->drivers;

    while (refuser && *next && *next++ != refuser)
        continue;
    if (*next && !vm->engaged && !vm->ended && vm_is_wanted(vm))
        (*next)->offer(vm, why);
    else
        vm_fail(vm, why);
}

void vm_take(Vm *vm, const VmDriver *driver, void *state)
{
    vm_step(vm, VM_EVENT_TAKE);
    vm->driver = driver;
    vm->driver_state = state;
}

void vm_drop(Vm *vm)
{
    g_assert(!vm->engaged);
    vm_step(vm, VM_EVENT_DROP);
    if (vm->driver_state)
        vm->driver->free(g_steal_pointer(&vm->driver_state));
    vm->driver = NULL;
}

void vm_begin_call(Vm *vm)
{
    vm_step(vm, VM_EVENT_CALL);
}

void vm_end_call(Vm *vm)
{
    vm_step(vm, VM_EVENT_DONE);
}
