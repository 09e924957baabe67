/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The inside of a VM, for the files of this folder and its tests. Main loop only. */
#pragma once

#include "policy/ceiling.h"
#include "util/process.h"
#include "util/rare-watch.h"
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

/* All zero unless the VM was seen to be migrated or restored, and has had no engine since. */
typedef struct {
    uint64_t since_ns;
    uint64_t first_bytes; /* what it held then */
    uint64_t most_bytes;
    uint64_t grown_ns;  /* when that last rose */
    uint64_t queued_ns; /* when its RAM began to come in, or went on after a silence; or 0 */
} Arrival;

/* A spell of waiting for memory. */
typedef struct {
    uint64_t since_ns; /* 0 if there is none */
    uint64_t seen_ns;
    char *cause; /* once it has lasted */
    bool is_alarm;
    uint64_t alarm_ns; /* when that was last set */
} Hardship;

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
    bool was_frozen;     /* ever: a successor has to thaw it */
    uint64_t ram_bytes;

    char *dir;          /* under the runtime directory; NULL until there is something to keep */
    VirtDomain *domain; /* libvirt's last report, or NULL */
    int pidfd;
    RareWatch *pidfd_watch;
    char *tag_problem;
    char *reason;
    char *alarm;
    uint64_t next_try_ns;
    uint64_t pulse_ns; /* when it was last asked whether it has been killed */

    /* Facts that do not depend on the phase, or on each other. */
    bool ended;        /* its process has exited */
    bool dying;        /* it has been killed, and may still wait for the kernel */
    bool engaged;      /* it may stall without a daemon, because its driver holds evicted pages */
    bool immovable;    /* no engine can move its memory, so all of it counts against the budget */
    bool cannot_leave; /* its release failed while the daemon was exiting */
    bool receiving;    /* its QEMU says that a migration is coming in */
    bool frozen;       /* we have stopped its process */

    Arrival arrival;
    Hardship hardship;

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
    uint64_t ordered_evictions; /* the engine's count at the last order */
    uint64_t measured_evictions;
    Ceiling ceiling; /* of its max */
    bool has_had_orders;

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
bool vm_has_private_ram(const Vm *vm);

/* record.c */

/* Writes the VM's record, and makes its directory first if it has none. */
bool vm_save(Vm *vm, GError **error);

/* managed.c */

/* Whether its engine can evict to disk now. */
bool vm_disk_has_room(const Vm *vm, bool tiers_have_room);

/* arrival.c */

/* It holds so much now. Returns whether its RAM has lately been coming in. */
bool arrival_note(Arrival *arrival, uint64_t bytes, bool is_frozen, uint64_t now_ns);
/* Notes the start and the end of an arrival. */
void vm_follow_arrival(Vm *vm);
/* The guest RAM that it holds so far. */
uint64_t vm_arrived_bytes(const Vm *vm, const ProcessMemory *memory);
void vm_measure_arrival(Vm *vm, uint64_t now_ns, VmUsage *usage);

/* hold.c */

/* Thaws the VM and ends its hardship, if the budget no longer covers it. */
void vm_let_go_if_uncovered(Vm *vm);
/* For a VM that was just loaded. */
void vm_thaw_after_crash(Vm *vm);

/* jobs.c */

/* Reports on jobs, and starts a release if one is due. Returns true once, when that is complete. */
bool vm_tend_jobs(Vm *vm);
/* These answer the client that waits for the job, if one does. failure is NULL for a success. */
void vm_reclaim_ended(Vm *vm, const char *failure);
void vm_release_ended(Vm *vm, const char *failure);
