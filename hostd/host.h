/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The daemon's view of the host: its VMs and its budget. Main loop only. */
#pragma once

#include <gio/gio.h>

#include "control/config.h"
#include "engine/engine.h"
#include "notify/notifier.h"
#include "store/tiers.h"
#include "tracker.h"
#include "virt/tag.h"
#include "virt/virt.h"

typedef struct Host Host;
typedef struct Vm Vm;

typedef enum {
    VM_STATE_UNMANAGED, /* the reason says why */
    VM_STATE_ATTACHING,
    VM_STATE_MANAGED,
    VM_STATE_RECOVERING, /* has a store, and its QEMU is not connected */
    VM_STATE_RELEASING,
    VM_STATE_RELEASED,
} VmState;

/* The pointers are borrowed, and good until control returns to the main loop. */
typedef struct {
    const char *name;
    const char *uuid; /* NULL for a VM that attached by socket */
    pid_t pid;
    VmState state;
    const char *reason;        /* why it is not managed, or NULL */
    const char *alarm;         /* what the operator must look at now, or NULL */
    const char *engine_reason; /* why it has the kernel engine, or NULL */
    const char *engine_limits; /* what the host keeps that engine from doing, or NULL */
    VmClass vm_class;
    uint64_t min_bytes;
    uint64_t max_bytes;
    unsigned shares;
    EngineStats stats;  /* ram_bytes alone unless there is an engine */
    Engine *engine;     /* NULL unless attached */
    Tracker *tracker;   /* NULL unless attached */
    Notifier *notifier; /* NULL without an agent channel */
} VmInfo;

typedef struct {
    uint64_t budget_bytes;
    bool budget_is_automatic;
    uint64_t used_bytes; /* resident guest RAM plus pools */
    uint64_t pool_bytes;
    uint64_t pool_limit_bytes;
    const char *unmet; /* why the budget cannot be met, or NULL */
} HostInfo;

const char *vm_state_name(VmState state);
void vm_describe(const Vm *vm, VmInfo *info);

void host_describe(const Host *host, HostInfo *info);
/* Vm pointers, by name: the tagged domains and the VMs that attached by socket. Unref the array. */
GPtrArray *host_list_vms(const Host *host);
/* By name or UUID; NULL if there is none. */
Vm *host_find_vm(const Host *host, const char *name);
Tiers *host_tiers(const Host *host);
/* NULL with --connect none. */
Virt *host_virt(const Host *host);

/* 0 means automatic. It lasts across restarts of the daemon, until the configured one changes. */
bool host_set_budget(Host *host, uint64_t budget_bytes, GError **error);

/*
 * Gives the VM this tag, on the operator's authority, and manages it again if it was released.
 * For a libvirt domain, write the tag to libvirt first.
 */
void vm_set_tag(Vm *vm, const VmTag *tag);
const VmTag *vm_tag(const Vm *vm);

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
