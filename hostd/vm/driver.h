/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A driver runs one kind of engine through its life: it decides whether a VM can have that engine,
 * makes the engine, and cleans up after it. Nothing else in the daemon knows which engine a VM has.
 *
 * To add an engine, write a file that defines a VmDriver, and name it in the list in drivers.c.
 */
#pragma once

#include "vm/internal.h"

/* Every member is required. The main loop calls them, unless they say otherwise. */
struct VmDriver {
    const char *name; /* as in a tag's engine attribute */

    /* These are called on every driver, whether or not it has the VM. */

    /* Whether this VM directory holds evicted pages. */
    bool (*has_pages)(const char *dir);
    /* Looks at what an earlier daemon left in vm->dir, and takes the VM if it is this driver's. */
    void (*recover)(Vm *vm);
    /* Undoes what it has recorded in a VM directory. Any thread. Blocks. */
    bool (*remove_files)(const VmContext *context, const char *dir, GError **error);

    /*
     * Offers it an idle libvirt domain that should be managed. why says what kept the previous
     * driver from it, and is NULL for the first. It calls vm_take() or vm_pass_on(); if it does
     * neither, the offer comes again later.
     */
    void (*offer)(Vm *vm, const char *why);

    /* These are called on the driver that has the VM. */

    /* Takes the next step. Not called while the VM is busy. */
    void (*advance)(Vm *vm);
    /* The VM has been killed, and has not ended yet. Called again and again, in any phase. */
    void (*help_to_end)(Vm *vm);
    /* Adds what only the driver knows. */
    void (*describe)(const Vm *vm, VmInfo *info);
    /* Whether an exiting daemon should wait for it. */
    bool (*delays_exit)(const Vm *vm);
    /* The daemon exits now, in any phase. It must not wait for a disk or for the VM. */
    VmRemains (*abandon)(Vm *vm);
    /* Frees vm->driver_state, which has no engine by then. Not called for NULL. */
    void (*free)(void *state);
};

/* What a driver calls. phase.h shows which phase allows each. */

/* The driver has the VM from now on. state becomes vm->driver_state, and may be NULL. */
void vm_take(Vm *vm, const VmDriver *driver, void *state);
/* The driver gives the VM up, and its state is freed. The VM must not be engaged. */
void vm_drop(Vm *vm);
/*
 * Chooses the driver: offers the VM to the one after refuser, or to the first if refuser is NULL.
 * If there is none, or the VM cannot change drivers now, why becomes its reason.
 */
void vm_pass_on(Vm *vm, const VmDriver *refuser, const char *why);

/* Between these two the VM is busy, so a callback or another thread may use it. */
void vm_begin_call(Vm *vm);
void vm_end_call(Vm *vm);

/* Starts sampling and moving pages with the engine, which stays the driver's to free. */
bool vm_start_engine(Vm *vm, Engine *engine, GError **error);
/*
 * Call it from advance while there is an engine. It updates the alarm and the jobs, and releases a
 * VM that is no longer wanted. Returns true once, when the last page is back: stop the engine then.
 */
bool vm_tend_engine(Vm *vm);
/*
 * Stops using the engine, if there is one, and calls free_engine on another thread. Afterwards it
 * calls freed, which returns NULL if the VM has all its pages and otherwise says why it may not.
 */
void vm_stop_engine(Vm *vm, void (*free_engine)(Vm *vm), const char *(*freed)(Vm *vm));
