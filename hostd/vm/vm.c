/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What a VM is, what it should be, and the next step from the one to the other. */
#include "vm/driver.h"

#include <sys/eventfd.h>

#include "util/clock.h"
#include "util/fd.h"
#include "util/process.h"
#include "util/text.h"

#define RETRY_NS (2 * NS_PER_SECOND)
/* Asking takes 10 µs. libvirt waits 30 s for a QEMU that it has killed. */
#define PULSE_NS (5 * NS_PER_SECOND)

void vm_context_poke(const VmContext *context)
{
    eventfd_write(context->changed, 1);
    eventfd_write(context->attention, 1);
}

Vm *vm_new(VmContext *context, const char *name, const char *uuid)
{
    Vm *vm = g_new0(Vm, 1);

    vm->context = context;
    vm->name = text_sanitize(name);
    vm->uuid = g_strdup(uuid);
    vm->tag = vm_tag_default(VM_CLASS_OFF);
    vm->pidfd = -1;
    return vm;
}

void vm_free(Vm *vm)
{
    if (vm->driver_state)
        vm->driver->free(vm->driver_state);
    g_datalist_clear(&vm->memos);
    g_clear_pointer(&vm->pidfd_watch, rare_watch_free);
    g_clear_pointer(&vm->domain, virt_domain_unref);
    fd_clear(&vm->pidfd);
    g_free(vm->name);
    g_free(vm->uuid);
    g_free(vm->dir);
    g_free(vm->tag_problem);
    g_free(vm->reason);
    g_free(vm->alarm);
    g_free(vm->hardship.cause);
    g_free(vm);
}

void vm_step(Vm *vm, VmEvent event)
{
    if (!vm_phase_step(&vm->phase, event))
        g_error("%s: event %d cannot happen in phase %d", vm->name, event, vm->phase);
}

void vm_rename(Vm *vm, const char *name)
{
    g_free(vm->name);
    vm->name = text_sanitize(name);
}

static void on_process_ended(void *data)
{
    Vm *vm = data;

    g_clear_pointer(&vm->pidfd_watch, rare_watch_free);
    vm->ended = true;
    vm_advance(vm);
}

void vm_set_process(Vm *vm, pid_t pid, uint64_t start_time)
{
    g_clear_pointer(&vm->pidfd_watch, rare_watch_free);
    fd_clear(&vm->pidfd);
    vm->pid = pid;
    vm->start_time = start_time;
    vm->pidfd = process_open(pid, start_time);
    /* Its store goes with it, so a mere lack of descriptors must not pass for its end. */
    if (vm->pidfd >= 0)
        vm->pidfd_watch = rare_watch_new(vm->pidfd, on_process_ended, vm);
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

void vm_retry_now(Vm *vm)
{
    vm->next_try_ns = 0;
}

/* One engine has to release it before another can start. */
static bool has_wrong_engine(const Vm *vm)
{
    return vm->uuid && vm->driver && vm->tag.engine != VM_ENGINE_AUTO &&
           !g_str_equal(vm_engine_name(vm->tag.engine), vm->driver->name);
}

bool vm_is_wanted(const Vm *vm)
{
    return vm->tag.vm_class != VM_CLASS_OFF && !vm->released && !vm->context->leaving &&
           !has_wrong_engine(vm);
}

VmBounds vm_bounds(const Vm *vm)
{
    VmBounds bounds;

    vm_tag_resolve(&vm->tag, vm->ram_bytes, &bounds, NULL);
    if (!vm->tag_is_trusted)
        bounds.min_bytes = MIN(bounds.min_bytes, vm->context->settings.largest_untrusted_min_bytes);
    return bounds;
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
    vm_context_poke(vm->context);
}

void vm_set_untrusted_tag(Vm *vm, const VmTag *tag)
{
    vm->tag = *tag;
}

void vm_set_tag_problem(Vm *vm, const char *problem)
{
    g_free(vm->tag_problem);
    vm->tag_problem = g_strdup(problem);
}

void vm_take_domain_tag(Vm *vm, const VirtDomain *domain)
{
    g_autofree char *problem = domain->tag_error ? text_sanitize(domain->tag_error) : NULL;

    if (problem && g_strcmp0(problem, vm->tag_problem) != 0)
        g_warning("%s: %s", vm->name, problem);
    /* A slip in editing the tag leaves a managed VM as it was. */
    if (!problem && !vm_tag_equal(&vm->tag, &domain->tag))
        vm_set_tag(vm, &domain->tag);
    vm_set_tag_problem(vm, problem);
}

void vm_update_domain(Vm *vm, const VirtDomain *domain)
{
    if (!vm->pid && domain->pid)
        vm_set_process(vm, domain->pid, process_start_time(domain->pid));
    g_clear_pointer(&vm->domain, virt_domain_unref);
    vm->domain = virt_domain_ref(domain);
    if (!vm->engine)
        vm->ram_bytes = domain->ram_bytes;
    vm_retry_now(vm);
    vm_take_domain_tag(vm, domain);
    vm_advance(vm);
}

void vm_domain_stopped(Vm *vm)
{
    /* Only the end of its process frees a store. */
    if (vm->pidfd < 0 && !vm->engaged) {
        vm->ended = true;
        vm_advance(vm);
    }
}

static void remove_files(void *data)
{
    Vm *vm = data;

    vm_remove_files(vm->context, vm->dir);
}

static void files_removed(void *data)
{
    Vm *vm = data;

    g_clear_pointer(&vm->dir, g_free);
    vm->was_frozen = false;
    vm_step(vm, VM_EVENT_DONE);
    vm_advance(vm);
}

/* For a VM that has nothing to do with us any more, or not now. */
static void let_go(Vm *vm)
{
    bool listed = !vm->ended && (!vm->domain || vm->domain->tagged);
    /* Without a domain, only the record knows what the operator has set. */
    bool remembered = listed && (vm->released || (!vm->uuid && vm->tag_is_trusted));

    if (vm->dir && !remembered) {
        if (vm->uuid && vm->context->virt && !vm->ended && !vm->context->leaving)
            virt_hot_remove(vm->context->virt, vm->uuid, NULL, NULL);
        vm_step(vm, VM_EVENT_CLEAN);
        background_run(&vm->context->background, remove_files, files_removed, vm);
    } else if (!listed) {
        if (vm->ended)
            g_message("%s has ended", vm->name);
        vm->context->owner.gone(vm, vm->context->owner.data);
    }
}

static void find_driver(Vm *vm)
{
    const VmOwner *owner = &vm->context->owner;
    g_autoptr(GError) error = NULL;

    if (owner->admit(vm, owner->data, &error))
        vm_pass_on(vm, NULL, NULL);
    else
        vm_fail(vm, error->message);
}

static void help_if_dying(Vm *vm)
{
    if (!vm->driver || !vm->engaged || vm->ended)
        return;
    /* A VM whose faults are being served can end without help. */
    if (!vm->dying && clock_now_ns() >= vm->pulse_ns + (vm_is_at_rest(vm) ? 6 : 1) * PULSE_NS) {
        vm->pulse_ns = clock_now_ns();
        vm->dying = process_is_dying(vm->pid);
    }
    if (vm->dying)
        vm->driver->help_to_end(vm);
}

void vm_advance(Vm *vm)
{
    help_if_dying(vm);
    vm_follow_arrival(vm);
    vm_let_go_if_uncovered(vm);
    if (vm_phase_is_busy(vm->phase))
        return;
    if (vm->driver)
        vm->driver->advance(vm);
    if (vm->driver)
        return;
    if (vm->ended || !vm_is_wanted(vm))
        let_go(vm);
    else if (vm->uuid && clock_now_ns() >= vm->next_try_ns)
        find_driver(vm);
}

bool vm_is_at_rest(const Vm *vm)
{
    return vm->phase == VM_PHASE_MANAGED && vm_is_wanted(vm) && !vm->dying && !vm->alarm &&
           !vm->hardship.cause && !vm->reclaim_waiter.callbacks.done && vm->arrival.since_ns == 0;
}

bool vm_delays_exit(const Vm *vm, uint64_t *progress)
{
    *progress += vm->release_waiter.done_bytes + vm->engaged;
    return (vm->ended && !vm->cannot_leave) || (vm->driver && vm->driver->delays_exit(vm));
}

VmRemains vm_abandon(Vm *vm)
{
    vm_freeze(vm, false);
    return vm->driver ? vm->driver->abandon(vm) : (VmRemains){0};
}
