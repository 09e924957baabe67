/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A VM that is held back: freezing its process, and telling the operator that it waits. */
#include "vm/internal.h"

#include <errno.h>
#include <signal.h>
#include <sys/syscall.h>

#include "util/clock.h"
#include "util/text.h"

/* A spell counts once it has lasted this long, and ends with a break as long. */
#define SPELL_NS (2 * NS_PER_SECOND)

static bool send_signal(const Vm *vm, int signal)
{
    return syscall(SYS_pidfd_send_signal, vm->pidfd, signal, NULL, 0) == 0;
}

void vm_freeze(Vm *vm, bool frozen)
{
    if (frozen == vm->frozen)
        return;
    /* The record first: without it, a crash would leave the VM stopped for good. */
    if (frozen && !vm->was_frozen) {
        vm->was_frozen = true;
        vm->was_frozen = vm_save(vm, NULL);
        if (vm->was_frozen && !send_signal(vm, 0) && errno == EPERM)
            g_warning("%s cannot be held back, which takes CAP_KILL", vm->name);
    }
    vm->frozen = vm->was_frozen && send_signal(vm, frozen ? SIGSTOP : SIGCONT) && frozen;
}

void vm_thaw_after_crash(Vm *vm)
{
    vm->frozen = vm->was_frozen;
    vm_freeze(vm, false);
}

void vm_let_go_if_uncovered(Vm *vm)
{
    if (vm->phase == VM_PHASE_MANAGED || vm->arrival.since_ns != 0)
        return;
    vm_freeze(vm, false);
    g_free(vm->hardship.cause);
    vm->hardship = (Hardship){0};
}

bool vm_note_waiting(Vm *vm, bool waiting, uint64_t now_ns)
{
    Hardship *hardship = &vm->hardship;

    if (waiting) {
        hardship->since_ns = hardship->since_ns ? hardship->since_ns : now_ns;
        hardship->seen_ns = now_ns;
    } else if (hardship->since_ns != 0 && now_ns > hardship->seen_ns + SPELL_NS) {
        g_free(hardship->cause);
        *hardship = (Hardship){0};
    }
    return waiting && now_ns >= hardship->since_ns + SPELL_NS;
}

void vm_set_held_back(Vm *vm, const char *cause, bool is_alarm)
{
    Hardship *hardship = &vm->hardship;

    /* A full tier takes a page now and then, and the alarm is not over for that. */
    if (hardship->is_alarm && !is_alarm && clock_now_ns() < hardship->alarm_ns + SPELL_NS)
        return;
    /* With an engine, the alarm is logged as such. */
    if (is_alarm && !hardship->is_alarm && !vm->engine)
        g_warning("%s: %s", vm->name, cause);
    g_free(hardship->cause);
    hardship->cause = text_sanitize(cause);
    hardship->is_alarm = is_alarm;
    hardship->alarm_ns = clock_now_ns();
}
