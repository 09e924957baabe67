/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The inside of the host and its VMs, for the files of this folder. Main loop only. */
#pragma once

#include "engine/pager/session.h"
#include "host.h"
#include "mover.h"
#include "runtime.h"
#include "settings.h"

typedef struct Budget Budget;
typedef struct VmKernel VmKernel;
typedef struct VmSocket VmSocket;

struct Host {
    Settings *settings;
    Runtime *runtime;
    Tiers *tiers;
    PagerShared *pagers;
    Budget *budget;
    TrackerFund sampling_fund;
    VmSocket *socket;
    Virt *virt;
    GPtrArray *vms;

    int attention; /* an eventfd: the budget needs a look */
    int changed;   /* an eventfd: a session has moved on */
    unsigned changed_source;
    unsigned round_source;
    unsigned background_calls;
    unsigned unreadable_stores;
    unsigned left_in_swap; /* VMs of the kernel engine whose pages did not fit at the exit */
    bool leaving;          /* it lets go of its VMs in order to exit */
};

/* Who waits for a reclaim or a release. */
typedef struct {
    JobCallbacks callbacks; /* done is NULL if nobody does */
    GCancellable *cancellable;
    uint64_t reported_ns;
    uint64_t done_bytes;
} JobWaiter;

struct Vm {
    Host *host;

    /* Kept in the record. */
    char *name; /* sanitized */
    char *uuid;
    pid_t pid; /* 0 until known */
    uint64_t start_time;
    VmTag tag;
    bool tag_is_trusted; /* it is the operator's, and not what a QEMU asked for */
    bool released;       /* by the operator */
    uint64_t ram_bytes;

    char *dir; /* NULL until there is something to keep */
    VirtDomain *domain;
    int pidfd;
    unsigned pidfd_source;
    char *tag_problem;
    char *reason;
    char *alarm;
    char *stock_qemu;  /* says that the pager can never be added, or is NULL */
    bool ended;        /* its process has */
    bool engaged;      /* its QEMU may depend on the store */
    bool busy;         /* a call in the background or to libvirt has it */
    bool immovable;    /* no engine can move its memory */
    bool cannot_leave; /* it stays recoverable when the daemon exits */
    uint64_t next_try_ns;

    Session *session;
    VmKernel *kernel; /* never together with a session */
    /* While it is attached. */
    Engine *engine;
    Tracker *tracker;
    Mover *mover;
    Notifier *notifier;
    char *notifier_path;
    bool releasing;
    JobWaiter reclaim_waiter;
    JobWaiter release_waiter;
};

/* host.c */

/* Takes the settings, also if it fails. With rescue, it starts leaving at once. */
Host *host_new(Settings *settings, bool rescue, GError **error);
/* Takes the settings. */
void host_reconfigure(Host *host, Settings *settings);
/* Starts releasing the VMs that fit in RAM. */
void host_leave(Host *host);
/* Whether there is still something to wait for. *progress changes whenever that comes nearer. */
bool host_is_leaving(const Host *host, uint64_t *progress);
/* Says which VMs stay recoverable, and returns how many. The process must exit next. */
unsigned host_finish(Host *host);

/* Has every VM advanced and the budget looked at, soon. */
void host_poke(Host *host);
Vm *host_find_process(const Host *host, pid_t pid);
/* Calls work on another thread, and then done, which may be NULL, on this one. */
void host_in_background(Host *host, void (*work)(void *data), void (*done)(void *data), void *data);

/* host_tiers.c */

/* Those of the settings, and those added by command. It can fail only while no VM waits. */
bool host_open_tiers(Host *host, GError **error);
void host_reload_tiers(Host *host);

/* vm.c */

/* Adds it to the host. A VM without a UUID gives way if the name is taken. */
Vm *vm_new(Host *host, const char *name, const char *uuid);
/* Follows the process from now on; the VM has ended if it is gone. */
void vm_set_process(Vm *vm, pid_t pid, uint64_t start_time);
/* Logs the reason if it is new. NULL clears it. */
void vm_set_reason(Vm *vm, const char *reason);
/* Tries again in a while. */
void vm_fail(Vm *vm, const char *reason);
bool vm_is_wanted(const Vm *vm);
VmBounds vm_bounds(const Vm *vm);
/* Takes the next step towards what the VM should be. It may free the VM. */
void vm_advance(Vm *vm);
void vm_free(Vm *vm);

/* vm_record.c */

/* Makes the VM's directory if it has none. */
bool vm_save(Vm *vm, GError **error);
/* Registers the VMs that an earlier daemon left. */
void vm_load_all(Host *host);
/* Any thread. Blocks. */
void vm_remove_files(const char *dir, Tiers *tiers);

/* vm_engine.c */

/* Starts sampling and moving. */
bool vm_start_engine(Vm *vm, Engine *engine, GError **error);
/* Stops using the engine, calls free_engine in the background, then done, and advances the VM. */
void vm_stop_engine(Vm *vm, void (*free_engine)(Vm *vm), void (*done)(Vm *vm));
/* Reports on jobs, and starts a release if one is due. Returns true once, when that is complete. */
bool vm_tend_engine(Vm *vm);
bool vm_disk_has_room(const Vm *vm, bool tiers_have_room);
/* Answers whoever waits for a release. */
void vm_release_ended(Vm *vm, const char *failure);

/* vm_pager.c */

/* Takes the next step with the VM's session. */
void vm_follow_session(Vm *vm);
/* Connects to the QEMU of a domain, adding the vmtier object to it if need be. */
void vm_connect(Vm *vm);

/* vm_kernel.c */

/* For a domain that cannot have the pager, or is not to; why says so. */
void vm_try_kernel(Vm *vm, const char *why);
/* Takes the next step with the VM's kernel engine. */
void vm_follow_kernel(Vm *vm);
/* Puts back the cgroup settings that an earlier daemon left, and takes over from it. */
void vm_kernel_load(Vm *vm);
void vm_kernel_describe(const Vm *vm, VmInfo *info);
void vm_kernel_free(VmKernel *kernel);
/* Whether all its RAM counts against the budget, although it is left alone. */
bool vm_is_counted_only(const Vm *vm);

/* vm_socket.c */

VmSocket *vm_socket_new(Host *host, GError **error);
void vm_socket_free(VmSocket *socket);
/* Sets who may connect, from the settings. */
void vm_socket_set_access(VmSocket *socket);
/* Hands the sessions whose QEMU has said who it is to their VMs. */
void vm_socket_follow_sessions(VmSocket *socket);

/* domains.c */

Virt *domains_watch(Host *host, const char *uri);
/* Whether most-domains leaves room for this domain. If not, it gives the VM that reason. */
bool domains_admit(Vm *vm);

/* budget.c */

Budget *budget_new(Host *host);
void budget_free(Budget *budget);
/* Takes up the configured budget, or the one that the operator set over it. */
void budget_configure(Budget *budget);
/* What the host can still hand out without running short. */
uint64_t spare_host_bytes(void);
