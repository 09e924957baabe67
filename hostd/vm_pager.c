/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A VM's dealings with the pager: connecting, admitting, detaching. */
#include "registry.h"

#include <errno.h>
#include <stdio.h>

#include "util/clock.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/process.h"

/* Where a domain's QEMU listens. Any daemon can reach it there, without libvirt or QMP. */
#define LINK_NAME       "link"
#define LINK_DRAFT_NAME "link.new"

static void free_session(Vm *vm)
{
    session_free(vm->session);
}

static void free_session_and_store(Vm *vm)
{
    g_autoptr(GError) error = NULL;

    session_free(vm->session);
    if (!session_remove_store(vm->dir, vm->host->tiers, &error))
        g_warning("cannot free the store in %s: %s", vm->dir, error->message);
}

static void session_freed(Vm *vm)
{
    vm->session = NULL;
    if (vm->releasing && !vm->engaged)
        g_message("%s is released", vm->name);
    vm_release_ended(vm, vm->engaged ? "the VM has ended or lost its connection" : NULL);
}

static void close_session(Vm *vm, const SessionStatus *status)
{
    /* Only an ended session has said its last word on this. */
    if (status->hello)
        vm->engaged = status->engaged || status->phase != SESSION_ENDED;
    if (*status->reason && !vm->ended) {
        /* A QEMU that exits hangs up first. */
        if (status->hung_up)
            vm->next_try_ns = clock_now_ns() + 100 * NS_PER_MS;
        else
            vm_fail(vm, status->reason);
    }
    session_stop(vm->session, NULL);
    vm_stop_engine(vm, vm->dir && !vm->engaged ? free_session_and_store : free_session,
                   session_freed);
}

static bool admit(Vm *vm, const SessionStatus *status, GError **error)
{
    VmInfo info;

    vm->engaged = status->engaged;
    if (!vm->engaged && !vm_is_wanted(vm)) {
        vm_describe(vm, &info);
        return fail(error, VMTIER_ERROR_FAILED, "%s",
                    info.reason ? info.reason : "vmtierd is about to exit");
    }
    /* A new store would give it zeros for its evicted pages. */
    if (vm->engaged && !(vm->dir && session_has_store(vm->dir)))
        return fail(error, VMTIER_ERROR_FAILED,
                    "cannot recover its evicted pages: %s has no store for it that this vmtierd "
                    "can read; start the release that managed it, with the same --runtime-dir",
                    vm->host->runtime->dir);
    if (status->pid != vm->pid)
        vm_set_process(vm, status->pid, process_start_time(status->pid));
    if (!vm_save(vm, error))
        return false;
    session_admit(vm->session, vm->dir, vm->name);
    return true;
}

void vm_follow_session(Vm *vm)
{
    g_autoptr(GError) error = NULL;
    SessionStatus status;

    session_status(vm->session, &status);
    if (vm->ended || status.phase == SESSION_ENDED) {
        close_session(vm, &status);
        return;
    }
    switch (status.phase) {
    case SESSION_OFFERED:
        admit(vm, &status, &error);
        break;
    case SESSION_ENGAGING:
        if (*status.reason)
            vm_set_reason(vm, status.reason);
        if (*status.reason && !vm_is_wanted(vm))
            session_stop(vm->session, NULL);
        break;
    case SESSION_SERVING:
        vm->engaged = true;
        if ((vm->engine || vm_start_engine(vm, status.engine, &error)) && vm_tend_engine(vm))
            session_disengage(vm->session);
        break;
    default:
        break;
    }
    if (error)
        session_stop(vm->session, error->message);
}

static void on_hot_added(const GError *failure, void *data)
{
    Vm *vm = data;
    g_autofree char *draft = g_build_filename(vm->dir, LINK_DRAFT_NAME, NULL);
    g_autofree char *link = g_build_filename(vm->dir, LINK_NAME, NULL);

    vm->busy = false;
    if (g_error_matches(failure, VIRT_ERROR, VIRT_ERROR_STOCK_QEMU))
        vm->stock_qemu = g_strdup(failure->message);
    if (vm->stock_qemu || g_error_matches(failure, VIRT_ERROR, VIRT_ERROR_REFUSED))
        vm_try_kernel(vm, failure->message);
    /* Only now: had an engaged object refused to make way, its socket would be the only way in. */
    else if (failure || rename(draft, link) < 0)
        vm_fail(vm, failure ? failure->message : g_strerror(errno));
    vm_advance(vm);
}

static bool hot_add(Vm *vm, GError **error)
{
    if (!vm_save(vm, error))
        return false;

    auto_fd listener = socket_listen_at(vm->dir, LINK_DRAFT_NAME);

    if (listener < 0)
        return fail_errno(error, "cannot make a socket in %s", vm->dir);
    vm->busy = true;
    virt_hot_add(vm->host->virt, vm->uuid, listener, on_hot_added, vm);
    return true;
}

void vm_connect(Vm *vm)
{
    if (vm->tag.engine == VM_ENGINE_KERNEL && !vm->engaged) {
        if (vm->domain)
            vm_try_kernel(vm, "its tag asks for the kernel engine");
        return;
    }

    int socket = vm->dir ? socket_connect_to(vm->dir, LINK_NAME) : -1;
    g_autoptr(GError) error = NULL;

    if (socket >= 0) {
        vm->session = session_new(vm->host->pagers, socket, vm->host->changed);
        return;
    }
    if (vm->dir && errno != ENOENT && errno != ECONNREFUSED) {
        fail_errno(&error, "cannot connect to its QEMU");
    } else if (!vm->domain) {
        return;
    } else if (vm->stock_qemu) {
        vm_try_kernel(vm, vm->stock_qemu);
    } else if (vm->domain->blockers) {
        g_autofree char *blockers = blockers_describe(vm->domain->blockers);

        vm_try_kernel(vm, blockers);
    } else if (vm->domain->state != VIRT_DOMAIN_INCOMING) {
        hot_add(vm, &error);
    }
    if (error)
        vm_fail(vm, error->message);
}
