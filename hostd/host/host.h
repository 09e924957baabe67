/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The host: its set of VMs, its tiers and its budget. Main loop only. */
#pragma once

#include "host/budget.h"
#include "host/settings.h"
#include "vm/vm.h"

typedef struct Host Host;

/*
 * Takes over the VMs that an earlier daemon left, and starts to watch for more. With rescue, it
 * releases them all instead. It takes the settings, also if it fails.
 */
Host *host_new(Settings *settings, bool rescue, GError **error);
/* Applies the settings that can change while the daemon runs, and takes them. */
void host_reconfigure(Host *host, Settings *settings);

/* Starts to release the VMs that fit in RAM, so that the daemon can exit. */
void host_leave(Host *host);
/* Whether the exit still has something to wait for. *progress changes while work goes on. */
bool host_is_leaving(const Host *host, uint64_t *progress);
/* Returns how many VMs are left with evicted pages, and logs them. The process must exit next. */
unsigned host_finish(Host *host);

/* Vm pointers, by name: the tagged domains and the VMs that attached by socket. Unref the array. */
GPtrArray *host_list_vms(const Host *host);
/* By name or UUID; NULL if there is none. */
Vm *host_find_vm(const Host *host, const char *name);

const Config *host_config(const Host *host);
Budget *host_budget(const Host *host);
Tiers *host_tiers(const Host *host);
/* NULL with --connect none. */
Virt *host_virt(const Host *host);
