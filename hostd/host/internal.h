/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The inside of the host, for the files of this folder. Main loop only. */
#pragma once

#include "host/host.h"

typedef struct VmSocket VmSocket;

struct Host {
    Settings *settings;
    VmContext context; /* the host owns everything in it */
    GPtrArray *vms;
    Budget *budget;
    VmSocket *socket;

    unsigned changed_source;
    unsigned round_source;
    unsigned measure_source;
    Background measuring;     /* apart from the other calls, because an exit does not wait for it */
    GHashTable *tier_healths; /* by path, as last logged */
    unsigned unreadable_stores; /* left by an earlier daemon; their VMs are not in the set */
};

/* vms.c */

/* Adds the VM to the set, and returns it. If its name is taken, a VM without a UUID is renamed. */
Vm *host_add_vm(Host *host, Vm *vm);
/* Adds the VMs that an earlier daemon left in the runtime directory. */
void host_load_vms(Host *host);
Vm *host_find_process(const Host *host, pid_t pid);
/* Members of VmOwner; data is the host. */
bool host_release_fits(const Vm *vm, void *data, GError **error);
void host_remove_vm(Vm *vm, void *data);

/* tiers.c */

/* Opens the configured tiers and those added by command. Fails only if there is no VM to serve. */
bool host_open_tiers(Host *host, GError **error);
void host_reload_tiers(Host *host);
/* Keeps their free space up to date from now on. Returns the timer. */
unsigned host_watch_tiers(Host *host);

/* socket.c */

VmSocket *vm_socket_new(Host *host, GError **error);
void vm_socket_free(VmSocket *socket);
/* Sets who may connect, from the settings. */
void vm_socket_set_access(VmSocket *socket);
/* Hands each connection whose QEMU has said who it is to its VM. */
void vm_socket_follow_sessions(VmSocket *socket);

/* domains.c */

Virt *domains_watch(Host *host, const char *uri);
/* A member of VmOwner: whether most-domains leaves room for this domain. data is the host. */
bool domains_admit(const Vm *vm, void *data, GError **error);
