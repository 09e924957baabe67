/* SPDX-License-Identifier: GPL-2.0-or-later */
/* One process's KVM VM, as the host module shows it. One call at a time. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include "vmtier/host-module.h"

#define MODULE_FIX "install the package vmtier-dkms, and run `vmtier setup`"

typedef struct ModuleVm ModuleVm;

/* Changes whenever the module is loaded or unloaded; 0 while it is not loaded. */
uint64_t module_instance(void);

/* The error says what is missing, and how to get it. */
ModuleVm *module_vm_open(pid_t pid, GError **error);
void module_vm_free(ModuleVm *vm);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ModuleVm, module_vm_free)

/* Tests and clears the frames marked in bits, and leaves the accessed ones. Returns 0 or -errno. */
int module_vm_scan(ModuleVm *vm, uint64_t host_address, unsigned frames, uint64_t *bits);
/* An array of struct vmtier_host_slot. */
GArray *module_vm_slots(ModuleVm *vm, GError **error);
