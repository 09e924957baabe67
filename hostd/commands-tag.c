/* SPDX-License-Identifier: GPL-2.0-or-later */
/* set and check. libvirt keeps a domain's tag; the daemon keeps that of a VM on vm.sock. */
#include "commands-private.h"

#include "virt/report.h"

static Task *new_task(Commands *commands, ControlRequest *request)
{
    Task *task = g_new(Task, 1);

    task_begin(task, commands, request, NULL);
    return task;
}

static void reply_with_domain(ControlRequest *request, const VirtDomain *domain)
{
    JsonObject *report = virt_domain_report(domain);

    json_object_set_boolean_member(report, "running", domain->state != VIRT_DOMAIN_INACTIVE);
    control_reply(request, report);
}

static void on_domain(const VirtDomain *domain, const GError *error, void *task)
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
        reply_with_domain(request, domain);
    }
}

static bool is_on_socket(const Vm *vm)
{
    VmInfo info;

    vm_describe(vm, &info);
    return !info.uuid;
}

/* Returns false if it has failed the request. *vm is NULL for a libvirt domain. */
static bool find_target(const Commands *commands, ControlRequest *request, Vm **vm)
{
    if (!host_virt(commands->host)) {
        *vm = request_vm(commands, request);
        return *vm;
    }

    const char *name = request_require(request, "vm");
    *vm = name ? host_find_vm(commands->host, name) : NULL;
    if (*vm && !is_on_socket(*vm))
        *vm = NULL;
    return name;
}

static void reply_with_vm(ControlRequest *request, const Vm *vm)
{
    VmInfo info;

    vm_describe(vm, &info);
    g_autofree char *name = g_utf8_make_valid(info.name, -1);
    reply_with_domain(request, &(VirtDomain){.name = name,
                                             .state = VIRT_DOMAIN_RUNNING,
                                             .ram_bytes = info.stats.ram_bytes,
                                             .tagged = true,
                                             .tag = *vm_tag(vm)});
}

static void set_on_socket(ControlRequest *request, Vm *vm, const VmTagText *text)
{
    g_autoptr(GError) error = NULL;
    VmTag tag = *vm_tag(vm);
    VmBounds bounds;
    VmInfo info;

    vm_describe(vm, &info);
    if (!vm_tag_update(&tag, text, &error) ||
        (info.stats.ram_bytes && !vm_tag_resolve(&tag, info.stats.ram_bytes, &bounds, &error))) {
        control_fail(request, "%s", error->message);
        return;
    }
    if (tag.engine == VM_ENGINE_KERNEL) {
        control_fail(request, "the kernel engine finds a VM's RAM through libvirt, and this VM is "
                              "on vm.sock; leave out --engine");
        return;
    }
    vm_set_tag(vm, &tag);
    reply_with_vm(request, vm);
}

/* Returns false if it has failed the request. */
static bool read_tag_text(ControlRequest *request, VmTagText *text)
{
    const char *names[] = {"min", "max", "shares", "engine"};
    g_autoptr(GError) error = NULL;
    VmTag tag;

    for (size_t i = 0; i < G_N_ELEMENTS(names); i++) {
        if (json_object_has_member(control_request_arguments(request), names[i]) &&
            !request_require(request, names[i]))
            return false;
    }
    *text = (VmTagText){request_string(request, "class"), request_string(request, "min"),
                        request_string(request, "max"), request_string(request, "shares"),
                        request_string(request, "engine")};
    if (!vm_tag_parse(text, &tag, &error))
        control_fail(request, "%s", error->message);
    return !error;
}

void command_set(Commands *commands, ControlRequest *request)
{
    bool prepare = member_bool(control_request_arguments(request), "prepare");
    VmTagText text;
    Vm *vm;

    if (!read_tag_text(request, &text) || !find_target(commands, request, &vm))
        return;
    if (vm && prepare)
        control_fail(request, "only a libvirt domain has XML to prepare; leave out --prepare");
    else if (vm)
        set_on_socket(request, vm, &text);
    else
        virt_set_tag(host_virt(commands->host), request_string(request, "vm"), &text, prepare,
                     on_domain, new_task(commands, request));
}

void command_check(Commands *commands, ControlRequest *request)
{
    Vm *vm;

    if (!find_target(commands, request, &vm))
        return;
    if (vm)
        reply_with_vm(request, vm);
    else
        virt_lookup(host_virt(commands->host), request_string(request, "vm"), on_domain,
                    new_task(commands, request));
}
