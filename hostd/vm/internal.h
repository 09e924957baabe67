/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The inside of a VM, for the files of this folder and its tests. Main loop only. */
#pragma once

#include "vm/mover.h"
#include "vm/phase.h"
#include "vm/vm.h"

/* The client that waits for a reclaim or a release. */
typedef struct {
    JobCallbacks callbacks; /* done is NULL if nobody waits */
    GCancellable *cancellable;
    uint64_t reported_ns;
    uint64_t done_bytes;
} JobWaiter;

struct Vm {
    VmContext *context;
    VmPhase phase;

    /* Kept in the record. */
    char *name; /* safe to print */
    char *uuid;
    pid_t pid;
    uint64_t start_time;
    VmTag tag;
    bool tag_is_trusted; /* the operator gave it; otherwise QEMU asked for it */
    bool released;       /* the operator has asked for a release, and set no tag since */
    uint64_t ram_bytes;

    char *dir;          /* under the runtime directory; NULL until there is something to keep */
    VirtDomain *domain; /* libvirt's last report, or NULL */
    int pidfd;
    unsigned pidfd_source;
    char *tag_problem;
    char *reason;
    char *alarm;
    uint64_t next_try_ns;

    /* Facts that do not depend on the phase, or on each other. */
    bool ended;        /* its process has exited */
    bool engaged;      /* it may stall without a daemon, because its driver holds evicted pages */
    bool immovable;    /* no engine can move its memory, so all of it counts against the budget */
    bool cannot_leave; /* its release failed while the daemon was exiting */

    /* NULL in the phases idle and cleaning. */
    const VmDriver *driver;
    void *driver_state;
    GData *memos; /* what drivers remember about the VM while they do not have it */

    /* NULL except in the phases managed and releasing. */
    Engine *engine;
    Tracker *tracker;
    Mover *mover;
    Notifier *notifier;
    char *notifier_path;

    JobWaiter reclaim_waiter;
    JobWaiter release_waiter;
};

/* vm.c */

/* Changes the phase. An event that the table does not allow is a bug, and aborts. */
void vm_step(Vm *vm, VmEvent event);
/* Sets why the VM is not managed, and logs that if it is new. NULL clears it. */
void vm_set_reason(Vm *vm, const char *reason);
/* Sets the reason, and delays the next try. */
void vm_fail(Vm *vm, const char *reason);
/* Whether it should be managed: by the driver that has it, if one does. */
bool vm_is_wanted(const Vm *vm);
VmBounds vm_bounds(const Vm *vm);
/* Whether all its RAM counts against the budget, although it is left alone. */
bool vm_is_counted_only(const Vm *vm);

/* record.c */

/* Writes the VM's record, and makes its directory first if it has none. */
bool vm_save(Vm *vm, GError **error);

/* managed.c */

/* Whether its engine can evict to disk now. */
bool vm_disk_has_room(const Vm *vm, bool tiers_have_room);

/* jobs.c */

/* Reports on jobs, and starts a release if one is due. Returns true once, when that is complete. */
bool vm_tend_jobs(Vm *vm);
/* These answer the client that waits for the job, if one does. failure is NULL for a success. */
void vm_reclaim_ended(Vm *vm, const char *failure);
void vm_release_ended(Vm *vm, const char *failure);
