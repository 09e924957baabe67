/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Has each VM's faults served on the CPUs that take them.
 *
 * A fault wakes everything that polls its userfaultfd, and waking a thread on another CPU costs
 * more than serving the fault. So only the fault threads of the few CPUs where the VM's last
 * faults came from poll it, and a thread of ours follows the VM's threads as they move. LC and BE
 * VMs have separate fault threads, made when first needed.
 */
#pragma once

#include "engine/pager/fault-thread.h"
#include "util/courtesy.h"

/* The most threads that one fault wakes, however large the host. */
#define STEERING_MAX_CPUS 4U

typedef struct Steering Steering;
typedef struct SteeredVm SteeredVm;

Steering *steering_new(Courtesy *courtesy, GError **error);
void steering_free(Steering *steering);

/* Serves uffd from now on. */
SteeredVm *steering_add(Steering *steering, int uffd, pid_t pid, bool urgent,
                        const FaultHandler *handler, void *data, GError **error);
/* Returns once no thread is in the handler. Reads that it started may still be in flight. */
void steering_remove(Steering *steering, SteeredVm *vm);
/* Never blocks. */
void steering_set_urgent(Steering *steering, SteeredVm *vm, bool urgent);

/*
 * Chooses among the CPUs of recent faults (negative where unknown): the most frequent, and those
 * with more than one fault, up to STEERING_MAX_CPUS. Returns how many.
 */
unsigned steering_choose_cpus(const int recent[RECENT_FAULTS], int chosen[STEERING_MAX_CPUS]);
