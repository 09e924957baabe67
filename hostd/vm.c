/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What a VM is, what it should be, and the next step from the one to the other. */
#include "registry.h"

#include <glib-unix.h>

#include "util/clock.h"
#include "util/fd.h"
#include "util/process.h"
#include "util/text.h"

#define RETRY_NS (2 * NS_PER_SECOND)

const char *vm_state_name(VmState state)
{
    static const char *const names[] = {
        [VM_STATE_UNMANAGED] = "unmanaged", [VM_STATE_ATTACHING] = "attaching",
        [VM_STATE_MANAGED] = "managed",     [VM_STATE_RECOVERING] = "recovering",
        [VM_STATE_RELEASING] = "releasing", [VM_STATE_RELEASED] = "released",
    };

    return names[state];
}

/* Commands go by name, and a VM on the socket chooses its own: it must not stand in for another. */
static void give_way(Vm *vm)
{
    for (unsigned i = 2; true; i++) {
        g_autofree char *name = g_strdup_printf("%s#%u", vm->name, i);

        if (!host_find_vm(vm->host, name)) {
            g_free(vm->name);
            vm->name = g_steal_pointer(&name);
            return;
        }
    }
}

Vm *vm_new(Host *host, const char *name, const char *uuid)
{
    Vm *vm = g_new0(Vm, 1);

    vm->host = host;
    vm->name = text_sanitize(name);
    vm->uuid = g_strdup(uuid);
    vm->tag = vm_tag_default(VM_CLASS_OFF);
    vm->pidfd = -1;

    Vm *namesake = host_find_vm(host, vm->name);

    if (namesake && !uuid)
        give_way(vm);
    else if (namesake && !namesake->uuid)
        give_way(namesake);
    g_ptr_array_add(host->vms, vm);
    return vm;
}

void vm_free(Vm *vm)
{
    g_ptr_array_remove(vm->host->vms, vm);
    g_clear_handle_id(&vm->pidfd_source, g_source_remove);
    g_clear_pointer(&vm->domain, virt_domain_unref);
    fd_clear(&vm->pidfd);
    g_free(vm->name);
    g_free(vm->uuid);
    g_free(vm->dir);
    g_free(vm->tag_problem);
    g_free(vm->reason);
    g_free(vm->alarm);
    g_free(vm->stock_qemu);
    g_clear_pointer(&vm->kernel, vm_kernel_free);
    g_free(vm);
}

static gboolean on_process_ended(G_GNUC_UNUSED int fd, G_GNUC_UNUSED GIOCondition condition,
                                 void *data)
{
    Vm *vm = data;

    vm->pidfd_source = 0;
    vm->ended = true;
    vm_advance(vm);
    return G_SOURCE_REMOVE;
}

void vm_set_process(Vm *vm, pid_t pid, uint64_t start_time)
{
    g_clear_handle_id(&vm->pidfd_source, g_source_remove);
    fd_clear(&vm->pidfd);
    vm->pid = pid;
    vm->start_time = start_time;
    vm->pidfd = process_open(pid, start_time);
    /* Its store goes with it, so a mere lack of descriptors must not pass for its end. */
    if (vm->pidfd >= 0)
        vm->pidfd_source = g_unix_fd_add(vm->pidfd, G_IO_IN, on_process_ended, vm);
    else
        vm->ended = errno == ESRCH;
}

void vm_set_reason(Vm *vm, const char *reason)
{
    g_autofree char *text = reason && *reason ? text_sanitize(reason) : NULL;

    if (text && g_strcmp0(text, vm->reason) != 0)
        g_message("%s: %s", vm->name, text);
    g_free(vm->reason);
    vm->reason = g_steal_pointer(&text);
}

void vm_fail(Vm *vm, const char *reason)
{
    vm_set_reason(vm, reason);
    vm->next_try_ns = clock_now_ns() + RETRY_NS;
}

/* One engine has to release it before the other can start. */
static bool has_wrong_engine(const Vm *vm)
{
    if (vm->kernel)
        return vm->tag.engine == VM_ENGINE_PAGER;
    return vm->uuid && vm->tag.engine == VM_ENGINE_KERNEL && (vm->session || vm->engaged);
}

bool vm_is_wanted(const Vm *vm)
{
    return vm->tag.vm_class != VM_CLASS_OFF && !vm->released && !vm->host->leaving &&
           !has_wrong_engine(vm);
}

VmBounds vm_bounds(const Vm *vm)
{
    VmBounds bounds;

    vm_tag_resolve(&vm->tag, vm->ram_bytes, &bounds, NULL);
    if (!vm->tag_is_trusted)
        bounds.min_bytes =
            MIN(bounds.min_bytes, vm->host->settings->config->socket.largest_min_bytes);
    return bounds;
}

const VmTag *vm_tag(const Vm *vm)
{
    return &vm->tag;
}

void vm_set_tag(Vm *vm, const VmTag *tag)
{
    bool was_unwanted = !vm_is_wanted(vm);

    vm->tag = *tag;
    vm->tag_is_trusted = true;
    vm->released = false;
    vm->next_try_ns = 0;
    g_clear_pointer(&vm->tag_problem, g_free);
    if (was_unwanted)
        vm_set_reason(vm, NULL);
    if (vm->dir)
        vm_save(vm, NULL);
    host_poke(vm->host);
}

static VmState state_of(const Vm *vm)
{
    if (vm->releasing)
        return VM_STATE_RELEASING;
    if (vm->engine)
        return VM_STATE_MANAGED;
    if (vm->engaged)
        return VM_STATE_RECOVERING;
    if (vm->released)
        return VM_STATE_RELEASED;
    return vm_is_wanted(vm) && !vm->reason ? VM_STATE_ATTACHING : VM_STATE_UNMANAGED;
}

static const char *reason_of(const Vm *vm, VmState state)
{
    if (state == VM_STATE_RELEASED)
        return "released by the operator; `vmtier set` manages it again";
    if (state == VM_STATE_RECOVERING && !vm->reason)
        return "waiting for its QEMU to connect";
    if (state == VM_STATE_ATTACHING && vm->domain && vm->domain->state == VIRT_DOMAIN_INCOMING)
        return "it is still starting or arriving; if it was restored paused, `virsh resume` it";
    if (state == VM_STATE_UNMANAGED && vm->tag.vm_class == VM_CLASS_OFF)
        return vm->tag_problem ? vm->tag_problem : "its class is off";
    return vm->reason;
}

void vm_describe(const Vm *vm, VmInfo *info)
{
    VmState state = state_of(vm);
    VmBounds bounds = vm_bounds(vm);

    *info = (VmInfo){
        .name = vm->name,
        .uuid = vm->uuid,
        .pid = vm->pid,
        .state = state,
        .reason = reason_of(vm, state),
        .alarm = vm->alarm || !vm->engine ? vm->alarm : vm->tag_problem,
        .vm_class = vm->tag.vm_class,
        .min_bytes = bounds.min_bytes,
        .max_bytes = bounds.max_bytes,
        .shares = vm->tag.shares,
        .stats.ram_bytes = vm->ram_bytes,
        .engine = vm->engine,
        .tracker = vm->tracker,
        .notifier = vm->notifier,
    };
    if (vm->engine)
        vm->engine->ops->stats(vm->engine, &info->stats);
    vm_kernel_describe(vm, info);
}

static void remove_files(void *data)
{
    Vm *vm = data;

    vm_remove_files(vm->dir, vm->host->tiers);
}

static void files_removed(void *data)
{
    Vm *vm = data;

    g_clear_pointer(&vm->dir, g_free);
    vm->busy = false;
    vm_advance(vm);
}

/* For a VM that has nothing to do with us any more, or not now. */
static void let_go(Vm *vm)
{
    bool listed = !vm->ended && (!vm->domain || vm->domain->tagged);
    /* Without a domain, only the record knows what the operator has set. */
    bool remembered = listed && (vm->released || (!vm->uuid && vm->tag_is_trusted));

    if (vm->dir && !remembered) {
        if (vm->uuid && vm->host->virt && !vm->ended && !vm->host->leaving)
            virt_hot_remove(vm->host->virt, vm->uuid, NULL, NULL);
        vm->busy = true;
        host_in_background(vm->host, remove_files, files_removed, vm);
    } else if (!listed) {
        if (vm->ended)
            g_message("%s has ended", vm->name);
        vm_free(vm);
    }
}

void vm_advance(Vm *vm)
{
    if (vm->busy)
        return;
    if (vm->session)
        vm_follow_session(vm);
    else if (vm->kernel)
        vm_follow_kernel(vm);
    else if (vm->ended || !(vm->engaged || vm_is_wanted(vm)))
        let_go(vm);
    else if (vm->uuid && clock_now_ns() >= vm->next_try_ns && domains_admit(vm))
        vm_connect(vm);
}
