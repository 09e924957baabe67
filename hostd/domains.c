/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Keeps the registry in step with libvirt's domains. */
#include "registry.h"

#include "util/process.h"
#include "util/text.h"

/* A domain that is started again keeps its UUID, while the old process may linger. */
static Vm *find_domain(const Host *host, const char *uuid, pid_t pid)
{
    for (unsigned i = 0; i < host->vms->len; i++) {
        Vm *vm = host->vms->pdata[i];

        if (!vm->ended && g_strcmp0(vm->uuid, uuid) == 0 && (!pid || !vm->pid || pid == vm->pid))
            return vm;
    }
    return NULL;
}

static void take_tag(Vm *vm, const VirtDomain *domain)
{
    g_autofree char *problem = domain->tag_error ? text_sanitize(domain->tag_error) : NULL;

    if (problem && g_strcmp0(problem, vm->tag_problem) != 0)
        g_warning("%s: %s", vm->name, problem);
    /* A slip in editing the tag leaves a managed VM as it was. */
    if (!problem && !vm_tag_equal(&vm->tag, &domain->tag))
        vm_set_tag(vm, &domain->tag);
    g_free(vm->tag_problem);
    vm->tag_problem = g_steal_pointer(&problem);
}

static void on_domain(const VirtDomain *domain, void *data)
{
    Host *host = data;
    Vm *vm = find_domain(host, domain->uuid, domain->pid);

    if (!vm && !domain->tagged)
        return;
    /* It has attached by vm.sock, from a -object of its own in the XML. */
    if (!vm && domain->pid && (vm = host_find_process(host, domain->pid))) {
        take_tag(vm, domain);
        return;
    }
    if (!vm)
        vm = vm_new(host, domain->name, domain->uuid);
    if (!vm->pid && domain->pid)
        vm_set_process(vm, domain->pid, process_start_time(domain->pid));
    g_clear_pointer(&vm->domain, virt_domain_unref);
    vm->domain = virt_domain_ref(domain);
    if (!vm->engine)
        vm->ram_bytes = domain->ram_bytes;
    vm->next_try_ns = 0;
    take_tag(vm, domain);
    vm_advance(vm);
}

static void on_stopped(const char *uuid, void *data)
{
    Vm *vm = find_domain(data, uuid, 0);

    /* Only the end of its process frees a store. */
    if (vm && vm->pidfd < 0 && !vm->engaged) {
        vm->ended = true;
        vm_advance(vm);
    }
}

/* Whatever may have pages with us has a place, so no limit keeps a VM from its memory. */
static bool has_place(const Vm *vm)
{
    return vm->uuid && (vm->dir || vm->engaged || vm->kernel || vm->busy);
}

bool domains_admit(Vm *vm)
{
    const Host *host = vm->host;
    unsigned most = host->settings->config->most_domains;
    unsigned taken = 0;

    if (has_place(vm))
        return true;
    for (unsigned i = 0; i < host->vms->len; i++)
        taken += has_place(host->vms->pdata[i]);
    if (taken < most)
        return true;

    g_autofree char *reason = g_strdup_printf(
        "vmtierd is at its limit of %u domains; raise most-domains in the [daemon] section", most);

    vm_fail(vm, reason);
    return false;
}

Virt *domains_watch(Host *host, const char *uri)
{
    return virt_new(uri, &(VirtCallbacks){on_domain, on_stopped, host});
}
