/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The phases of a VM's life in the daemon. Only the main loop changes them, with vm_step().
 *
 * phase      what it means                   event    (who raises it)               next phase
 * ---------  ------------------------------  -------------------------------------  ----------
 * idle       No driver has the VM.           take     (driver: vm_take)             attaching
 *                                            clean    (vm_advance)                  cleaning
 * attaching  A driver has it, but has no     call     (driver: vm_begin_call)       calling
 *            engine for it yet.              start    (driver: vm_start_engine)     managed
 *                                            stop     (driver: vm_stop_engine)      stopping
 *                                            drop     (driver: vm_drop)             idle
 * calling *  The driver waits for libvirt    done     (driver: vm_end_call)         attaching
 *            or for a background thread.
 * managed    An engine moves its pages,      release  (vm_tend_engine)              releasing
 *            and the budget covers it.       stop     (driver: vm_stop_engine)      stopping
 * releasing  The engine restores all pages.  fail     (vm_tend_engine)              managed
 *                                            stop     (driver: vm_stop_engine)      detaching
 * stopping * A thread frees the engine.      done     (the end of that thread)      attaching
 * detaching* The same, after releasing.      done     (the end of that thread)      attaching
 * cleaning * A thread removes its files.     done     (the end of that thread)      idle
 *
 * In the phases marked *, another thread or a pending callback uses the VM. It is busy: nothing
 * advances or frees it.
 *
 * No phase survives a crash. The next daemon starts each VM as idle, and a driver that finds its
 * own files in the VM's directory takes it at once.
 */
#pragma once

#include <stdbool.h>

typedef enum {
    VM_PHASE_IDLE,
    VM_PHASE_ATTACHING,
    VM_PHASE_CALLING,
    VM_PHASE_MANAGED,
    VM_PHASE_RELEASING,
    VM_PHASE_STOPPING,
    VM_PHASE_DETACHING,
    VM_PHASE_CLEANING,
    VM_PHASE_COUNT,
} VmPhase;

typedef enum {
    VM_EVENT_TAKE,
    VM_EVENT_CLEAN,
    VM_EVENT_CALL,
    VM_EVENT_START,
    VM_EVENT_STOP,
    VM_EVENT_DROP,
    VM_EVENT_RELEASE,
    VM_EVENT_FAIL,
    VM_EVENT_DONE,
    VM_EVENT_COUNT,
} VmEvent;

/* Moves *phase on. Returns false, and leaves it, if the table has no such step. */
bool vm_phase_step(VmPhase *phase, VmEvent event);
bool vm_phase_is_busy(VmPhase phase);
