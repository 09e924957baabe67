/* SPDX-License-Identifier: GPL-2.0-or-later */
/* set. libvirt keeps a domain's tag; the daemon keeps that of a VM on vm.sock. */
#include "commands/internal.h"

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
    target_reply_with_vm(request, vm);
}

/* Returns false if it has failed the request. */
static bool read_tag_text(ControlRequest *request, VmTagText *text)
{
    const char *names[] = {"class", "min", "max", "shares", "engine"};
    g_autoptr(GError) error = NULL;

    for (size_t i = 0; i < G_N_ELEMENTS(names); i++) {
        if (json_object_has_member(control_request_arguments(request), names[i]) &&
            !request_require(request, names[i]))
            return false;
    }
    *text = (VmTagText){request_string(request, "class"), request_string(request, "min"),
                        request_string(request, "max"), request_string(request, "shares"),
                        request_string(request, "engine")};
    if (!vm_tag_text_check(text, &error))
        control_fail(request, "%s", error->message);
    return !error;
}

void command_set(Commands *commands, ControlRequest *request)
{
    bool prepare = member_bool(control_request_arguments(request), "prepare");
    bool unprepare = member_bool(control_request_arguments(request), "unprepare");
    VirtEdit edit = prepare ? VIRT_EDIT_PREPARE : unprepare ? VIRT_EDIT_UNPREPARE : VIRT_EDIT_NONE;
    VmTagText text;
    Vm *vm;

    if (!read_tag_text(request, &text) || !target_find(commands, request, &vm))
        return;
    if (prepare && unprepare)
        control_fail(request, "--prepare and --unprepare exclude each other; give one");
    else if (vm && edit != VIRT_EDIT_NONE)
        control_fail(request, "only a libvirt domain has XML to prepare; leave out --%s",
                     prepare ? "prepare" : "unprepare");
    else if (vm)
        set_on_socket(request, vm, &text);
    else
        virt_set_tag(host_virt(commands->host), request_string(request, "vm"), &text, edit,
                     target_reply_with_domain, target_task_new(commands, request));
}
