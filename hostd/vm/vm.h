/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * One VM, as the host and the commands see it. A VM knows what the operator wants for it, and
 * moves towards that one step at a time. It knows nothing of other VMs. Main loop only.
 */
#pragma once

#include <gio/gio.h>

#include "engine/engine.h"
#include "notify/notifier.h"
#include "policy/arbiter.h"
#include "virt/tag.h"
#include "vm/context.h"

/* What `vmtier status` calls a VM's state. It follows from the phase, which is finer. */
typedef enum {
    VM_STATE_UNMANAGED, /* the reason says why */
    VM_STATE_ATTACHING,
    VM_STATE_MANAGED,
    VM_STATE_RECOVERING, /* it may have evicted pages, and its QEMU is not connected */
    VM_STATE_RELEASING,
    VM_STATE_RELEASED,
} VmState;

/* The pointers are borrowed, and good until control returns to the main loop. */
typedef struct {
    const char *name;
    const char *uuid; /* NULL for a VM that attached by vm.sock */
    pid_t pid;
    VmState state;
    const char *reason;        /* why it is not managed, or NULL */
    const char *alarm;         /* what the operator must look at now, or NULL */
    const char *held_back;     /* why it has been waiting for memory, or NULL */
    const char *engine_reason; /* why it does not have the preferred engine, or NULL */
    const char *engine_limits; /* what the host keeps its engine from doing, or NULL */
    VmClass vm_class;
    uint64_t min_bytes;
    uint64_t max_bytes;
    unsigned shares;
    uint64_t process_bytes; /* the RAM that its QEMU takes for itself, page tables included */
    EngineStats stats;      /* ram_bytes alone unless there is an engine */
    Engine *engine;         /* NULL unless attached */
    Tracker *tracker;       /* NULL unless attached */
    Notifier *notifier;     /* NULL without an agent channel */
} VmInfo;

/* Life cycle */

/* The VM starts with class off and no process. uuid is NULL unless it is a libvirt domain. */
Vm *vm_new(VmContext *context, const char *name, const char *uuid);
/* It must have no engine, and must not be busy. */
void vm_free(Vm *vm);
/* Takes the next step towards what the VM should be. The VM may be freed by the time it returns. */
void vm_advance(Vm *vm);
/* Whether it is managed, with no job, retry or alarm to follow. */
bool vm_is_at_rest(const Vm *vm);
/* Ends the wait that follows a failure, so that the next vm_advance() tries again. */
void vm_retry_now(Vm *vm);

/* Who it is */

const char *vm_name(const Vm *vm);
const char *vm_uuid(const Vm *vm);
pid_t vm_pid(const Vm *vm); /* 0 until known */
bool vm_has_ended(const Vm *vm);
void vm_rename(Vm *vm, const char *name);
/* Watches this process from now on. If it is gone already, the VM has ended. */
void vm_set_process(Vm *vm, pid_t pid, uint64_t start_time);

const char *vm_state_name(VmState state);
void vm_describe(const Vm *vm, VmInfo *info);
/* Whether it has files, a driver or a call under way, and so counts against most-domains. */
bool vm_is_in_use(const Vm *vm);

/* What the operator wants */

const VmTag *vm_tag(const Vm *vm);
/*
 * Gives the VM this tag, on the operator's authority, and manages it again if it was released.
 * For a libvirt domain, write the tag to libvirt first.
 */
void vm_set_tag(Vm *vm, const VmTag *tag);
/* Whether the operator gave the tag. If not, QEMU may choose one with the next two functions. */
bool vm_tag_is_trusted(const Vm *vm);
void vm_set_untrusted_tag(Vm *vm, const VmTag *tag);
void vm_set_tag_problem(Vm *vm, const char *problem);

/* What libvirt reports */

/* Takes up the domain's tag alone. A tag with an error leaves the last good one in force. */
void vm_take_domain_tag(Vm *vm, const VirtDomain *domain);
/* Takes up its tag, process, size and state, and advances the VM. */
void vm_update_domain(Vm *vm, const VirtDomain *domain);
/* Ends the VM unless its process is being watched. The VM may be freed by the time it returns. */
void vm_domain_stopped(Vm *vm);

/* The budget */

typedef struct {
    ArbiterVm figures; /* of class off for a VM whose memory no engine can move */
    uint64_t pool_bytes;
    uint64_t freed_bytes; /* evicted since the last order */
    bool disk_is_slow;
    bool uses_tiers;
    bool pool_is_its_own; /* the kernel charges the pool to the VM's cgroup */
    bool is_new;          /* the budget has not had to hold it before */
    bool is_waiting;      /* for a grant, for a disk that takes long, or to be thawed */
    bool awaits_disk;
    NodeBinding nodes;
    /* While it arrives. */
    uint64_t queued_ns;    /* the earliest goes first */
    bool is_receiving;     /* its RAM is coming in, so it may be frozen */
    bool runs_guest;       /* as in postcopy */
    uint64_t coming_bytes; /* the most that it may still take; 0 unless libvirt vouches for that */
} VmUsage;

/* Returns false if the budget does not cover the VM now. */
bool vm_measure(Vm *vm, bool tiers_have_room, uint64_t now_ns, VmUsage *usage);
/* Replaces the last order and grant. For a VM that vm_measure() has just shown as lc or be. */
void vm_order(Vm *vm, const ArbiterOrder *order, const EngineGrant *grant);
/*
 * Stops or continues its process: the one brake for a VM that no engine can hold. Whatever ends the
 * budget's hold on the VM thaws it, and so does the next daemon.
 */
void vm_freeze(Vm *vm, bool frozen);
/* Notes at each look whether it is waiting for memory. Returns whether that has lasted. */
bool vm_note_waiting(Vm *vm, bool waiting, uint64_t now_ns);
/* Says why, once it has. */
void vm_set_held_back(Vm *vm, const char *cause, bool is_alarm);

/* Jobs that the operator starts */

/* done is called once, from the main loop, unless the job could not start. */
typedef struct {
    void (*progress)(uint64_t done_bytes, uint64_t total_bytes, void *data);
    void (*done)(uint64_t done_bytes, const GError *error, void *data);
    void *data;
} JobCallbacks;

#define RECLAIM_ALL UINT64_MAX

/*
 * Evicts now, coldest first, but not below min. It succeeds with fewer bytes if no more can go, and
 * fails if a tier does. Cancelling stops it.
 */
bool vm_reclaim(Vm *vm, uint64_t size_bytes, GCancellable *cancellable,
                const JobCallbacks *callbacks, GError **error);
/* Restores every page and detaches. Fails at once if the host has too little free memory. */
bool vm_release(Vm *vm, const JobCallbacks *callbacks, GError **error);
/* Whether its pages are being restored now. */
bool vm_is_releasing(const Vm *vm);
/* How much more RAM it will take once all its pages are back. It must have an engine. */
uint64_t vm_release_cost_bytes(const Vm *vm);

/* Taking over from an earlier daemon */

/* Whether a VM's directory holds evicted pages, so that removing it would lose guest memory. */
bool vm_dir_has_pages(const VmContext *context, const char *dir);
/* Reads the record in a VM's directory, and changes nothing. */
Vm *vm_load(VmContext *context, const char *dir, GError **error);
/* Lets the drivers take up what they find in the directory of a VM that was just loaded. */
void vm_recover(Vm *vm);
/* Undoes what the drivers have recorded in the directory, and removes it. Any thread. Blocks. */
void vm_remove_files(const VmContext *context, const char *dir);

/* The daemon's exit */

typedef struct {
    bool has_pages_out; /* some of its pages may still be evicted */
    bool has_threads;   /* threads still use it, so neither it nor the context may be freed */
} VmRemains;

/* Whether the exit should wait for this VM. Adds to *progress a number that changes as it works. */
bool vm_delays_exit(const Vm *vm, uint64_t *progress);
/* Leaves the VM as it is to the next daemon, with a warning if it depends on one. */
VmRemains vm_abandon(Vm *vm);
