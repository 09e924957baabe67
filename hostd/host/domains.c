/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Keeps the set of VMs in step with libvirt's domains. */
#include "host/internal.h"

#include "util/error.h"

/* A domain that is started again keeps its UUID, while the old process may linger. */
static Vm *find_domain(const Host *host, const char *uuid, pid_t pid)
{
    for (unsigned i = 0; i < host->vms->len; i++) {
        Vm *vm = host->vms->pdata[i];

        if (!vm_has_ended(vm) && g_strcmp0(vm_uuid(vm), uuid) == 0 &&
            (!pid || !vm_pid(vm) || pid == vm_pid(vm)))
            return vm;
    }
    return NULL;
}

static void on_domain(const VirtDomain *domain, void *data)
{
    Host *host = data;
    Vm *vm = find_domain(host, domain->uuid, domain->pid);

    if (!vm && !domain->tagged)
        return;
    /* It has attached by vm.sock, from a -object of its own in the XML. */
    if (!vm && domain->pid && (vm = host_find_process(host, domain->pid))) {
        vm_take_domain_tag(vm, domain);
        return;
    }
    if (!vm)
        vm = host_add_vm(host, vm_new(&host->context, domain->name, domain->uuid));
    vm_update_domain(vm, domain);
}

static void on_stopped(const char *uuid, void *data)
{
    Vm *vm = find_domain(data, uuid, 0);

    if (vm)
        vm_domain_stopped(vm);
}

bool domains_admit(const Vm *vm, void *data, GError **error)
{
    const Host *host = data;
    unsigned most = host->settings->config->most_domains;
    unsigned taken = 0;

    /* Whatever may have pages with us has its place, so no limit keeps a VM from its memory. */
    if (vm_is_in_use(vm))
        return true;
    for (unsigned i = 0; i < host->vms->len; i++)
        taken += vm_uuid(host->vms->pdata[i]) && vm_is_in_use(host->vms->pdata[i]);
    return taken < most ||
           fail(error, VMTIER_ERROR_FAILED,
                "vmtierd is at its limit of %u domains; raise most-domains in the [daemon] section",
                most);
}

Virt *domains_watch(Host *host, const char *uri)
{
    return virt_new(uri, &(VirtCallbacks){on_domain, on_stopped, host});
}
