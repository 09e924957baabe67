/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What set and check share: their VM is a libvirt domain, running or not, or one on vm.sock. */
#include "commands/internal.h"

#include "virt/report.h"

Task *target_task_new(Commands *commands, ControlRequest *request)
{
    Task *task = g_new(Task, 1);

    task_begin(task, commands, request, NULL);
    return task;
}

static void reply_with_domain(ControlRequest *request, const VirtDomain *domain,
                              const Outlook *outlook)
{
    JsonObject *report = virt_domain_report(domain, outlook);

    json_object_set_boolean_member(report, "running", domain->state != VIRT_DOMAIN_INACTIVE);
    control_reply(request, report);
}

void target_reply_with_domain(const VirtDomain *domain, const Outlook *outlook, const GError *error,
                              void *task)
{
    Host *host = ((Task *)task)->commands->host;
    ControlRequest *request = task_end(task);
    bool sets_tag = g_str_equal(control_request_command(request), "set");

    if (error) {
        control_fail(request, "%s", error->message);
    } else if (domain->tag_error) {
        control_fail(request, "%s: %s", domain->name, domain->tag_error);
    } else {
        Vm *vm = sets_tag ? host_find_vm(host, domain->uuid) : NULL;

        if (vm)
            vm_set_tag(vm, &domain->tag);
        reply_with_domain(request, domain, outlook);
    }
}

bool target_find(const Commands *commands, ControlRequest *request, Vm **vm)
{
    if (!host_virt(commands->host)) {
        *vm = request_vm(commands, request);
        return *vm;
    }

    const char *name = request_require(request, "vm");
    *vm = name ? host_find_vm(commands->host, name) : NULL;
    if (*vm && vm_uuid(*vm))
        *vm = NULL;
    return name;
}

void target_reply_with_vm(ControlRequest *request, const Vm *vm)
{
    g_autoptr(Outlook) outlook = outlook_new();
    VmInfo info;

    outlook->engine = "pager";
    outlook->reason = g_strdup("it attaches by vm.sock");
    vm_describe(vm, &info);
    g_autofree char *name = g_utf8_make_valid(info.name, -1);
    reply_with_domain(request,
                      &(VirtDomain){.name = name,
                                    .state = VIRT_DOMAIN_RUNNING,
                                    .ram_bytes = info.stats.ram_bytes,
                                    .tagged = true,
                                    .tag = *vm_tag(vm)},
                      outlook);
}
