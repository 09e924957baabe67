/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The pager's driver. Its state is the Session with the VM's QEMU, or NULL while there is none. */
#include "vm/driver-pager.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "engine/kernel/cgroup.h"
#include "util/clock.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/process.h"
#include "vm/driver.h"

/* Where a domain's QEMU listens. Any daemon can reach it there, without libvirt or QMP. */
#define LINK_NAME       "link"
#define LINK_DRAFT_NAME "link.new"

/* A memo, with QEMU's words: it has no vmtier object, so asking it again is useless. */
#define STOCK_QEMU "stock-qemu"
/* A memo, with the Cgroup that keeps the host's swap away from the VM. */
#define SWAPLESS_CGROUP "swapless-cgroup"
/* A memo: the operator has been told that its QEMU needed help to end. */
#define TOLD_OF_DYING "told-of-dying"

/* In the reason that every release of our QEMU gives for not engaging while its RAM comes in. */
#define INCOMING_WORDS "incoming migration"

extern const VmDriver pager_driver;

static void hold(Vm *vm, Session *session)
{
    if (!vm->driver)
        vm_take(vm, &pager_driver, NULL);
    vm->driver_state = session;
}

/* Without a session, the driver keeps only a VM whose pages it may hold. */
static void drop_unless_needed(Vm *vm)
{
    if (vm->ended)
        vm->engaged = false;
    if (vm->engaged)
        return;
    lifelines_drop(vm->context->lifelines, vm->pid);
    g_datalist_remove_data(&vm->memos, SWAPLESS_CGROUP);
    vm_drop(vm);
}

/* The host's swap would take pages unseen, hot LC ones too. Where this fails, the engine counts. */
static void keep_out_of_swap(Vm *vm)
{
    g_datalist_remove_data(&vm->memos, SWAPLESS_CGROUP);

    Cgroup *cgroup = cgroup_open_process(vm->pid, vm->dir, NULL);

    if (cgroup) {
        cgroup_set(cgroup, CGROUP_SWAP_MAX, 0, NULL);
        g_datalist_set_data_full(&vm->memos, SWAPLESS_CGROUP, cgroup, (GDestroyNotify)cgroup_free);
    }
}

static bool start_engine(Vm *vm, Engine *engine, GError **error)
{
    keep_out_of_swap(vm);
    return vm_start_engine(vm, engine, error);
}

static bool remove_files(const VmContext *context, const char *dir, GError **error)
{
    if (session_remove_store(dir, context->tiers, error))
        return true;
    g_prefix_error(error, "cannot free the store in %s: ", dir);
    return false;
}

static void free_session(Vm *vm)
{
    session_free(vm->driver_state);
}

static void free_session_and_store(Vm *vm)
{
    g_autoptr(GError) error = NULL;

    session_free(vm->driver_state);
    if (!remove_files(vm->context, vm->dir, &error))
        g_warning("%s", error->message);
}

static const char *session_freed(Vm *vm)
{
    const char *failure = vm->engaged ? "the VM has ended or lost its connection" : NULL;

    vm->driver_state = NULL;
    drop_unless_needed(vm);
    return failure;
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
    session_stop(vm->driver_state, NULL);
    vm->receiving = false;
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
                    vm->context->runtime->dir);
    if (status->pid != vm->pid)
        vm_set_process(vm, status->pid, process_start_time(status->pid));
    if (!vm_save(vm, error))
        return false;
    lifelines_keep(vm->context->lifelines, vm->pid, status->uffd);
    session_admit(vm->driver_state, vm->dir, vm->name);
    return true;
}

static void follow_session(Vm *vm)
{
    g_autoptr(GError) error = NULL;
    SessionStatus status;

    session_status(vm->driver_state, &status);
    vm->receiving = status.phase == SESSION_ENGAGING && strstr(status.reason, INCOMING_WORDS);
    if (vm->ended || vm->dying || status.phase == SESSION_ENDED) {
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
            session_stop(vm->driver_state, NULL);
        break;
    case SESSION_SERVING:
        vm->engaged = true;
        if (vm->engine && !g_datalist_get_data(&vm->memos, SWAPLESS_CGROUP))
            keep_out_of_swap(vm);
        if ((vm->engine || start_engine(vm, status.engine, &error)) && vm_tend_engine(vm))
            session_disengage(vm->driver_state);
        break;
    default:
        break;
    }
    if (error)
        session_stop(vm->driver_state, error->message);
}

static void on_hot_added(const GError *failure, void *data)
{
    Vm *vm = data;
    g_autofree char *draft = g_build_filename(vm->dir, LINK_DRAFT_NAME, NULL);
    g_autofree char *link = g_build_filename(vm->dir, LINK_NAME, NULL);
    bool is_stock = g_error_matches(failure, VIRT_ERROR, VIRT_ERROR_STOCK_QEMU);

    vm_end_call(vm);
    drop_unless_needed(vm);
    if (is_stock)
        g_datalist_set_data_full(&vm->memos, STOCK_QEMU, g_strdup(failure->message), g_free);
    if (is_stock || g_error_matches(failure, VIRT_ERROR, VIRT_ERROR_REFUSED))
        vm_pass_on(vm, &pager_driver, failure->message);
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
    hold(vm, NULL);
    vm_begin_call(vm);
    virt_hot_add(vm->context->virt, vm->uuid, vm->pid, listener, on_hot_added, vm);
    return true;
}

/* Connects to the QEMU of a domain, adding the vmtier object to it if need be. */
static void connect_to_qemu(Vm *vm)
{
    const char *stock_qemu = g_datalist_get_data(&vm->memos, STOCK_QEMU);
    int socket = vm->dir ? socket_connect_to(vm->dir, LINK_NAME) : -1;
    g_autoptr(GError) error = NULL;

    if (socket >= 0) {
        Session *session = session_new(vm->context->pagers, socket, vm->context->changed);

        if (session)
            hold(vm, session);
        return;
    }
    if (vm->dir && errno != ENOENT && errno != ECONNREFUSED) {
        fail_errno(&error, "cannot connect to its QEMU");
    } else if (!vm->domain) {
        return;
    } else if (stock_qemu) {
        vm_pass_on(vm, &pager_driver, stock_qemu);
    } else if (vm->domain->blockers) {
        g_autofree char *blockers = blockers_describe(vm->domain->blockers);

        vm_pass_on(vm, &pager_driver, blockers);
    } else if (!virt_domain_is_incoming(vm->domain)) {
        hot_add(vm, &error);
    }
    if (error)
        vm_fail(vm, error->message);
}

static void offer(Vm *vm, G_GNUC_UNUSED const char *why)
{
    if (vm->tag.engine == VM_ENGINE_AUTO || vm->tag.engine == VM_ENGINE_PAGER) {
        connect_to_qemu(vm);
    } else if (vm->domain) {
        g_autofree char *asked =
            g_strdup_printf("its tag asks for the %s engine", vm_engine_name(vm->tag.engine));

        vm_pass_on(vm, &pager_driver, asked);
    }
}

static void advance(Vm *vm)
{
    if (vm->driver_state)
        follow_session(vm);
    else if (vm->ended)
        drop_unless_needed(vm);
    else if (vm->uuid && !vm->dying && clock_now_ns() >= vm->next_try_ns)
        connect_to_qemu(vm);
}

static void help_to_end(Vm *vm)
{
    if (lifelines_unblock(vm->context->lifelines, vm->pid) > 0 &&
        !g_datalist_get_data(&vm->memos, TOLD_OF_DYING)) {
        g_message("%s was killed while the kernel waited for its pages; ending those faults",
                  vm->name);
        g_datalist_set_data(&vm->memos, TOLD_OF_DYING, vm);
    }
}

static void recover(Vm *vm)
{
    if (session_has_store(vm->dir)) {
        vm->engaged = true;
        hold(vm, NULL);
    }
}

static void describe(const Vm *vm, VmInfo *info)
{
    if (info->state == VM_STATE_RECOVERING && vm->dying)
        info->reason = "its QEMU has been killed, and has not ended yet";
    if (info->state == VM_STATE_RECOVERING && !info->reason)
        info->reason = "waiting for its QEMU to connect";
    if (info->stats.host_swapped_bytes > 0)
        info->engine_limits = "The host's own swap holds some of its pages: run it under "
                              "qemu:///system on cgroup v2, where vmtier keeps it out of swap.";
}

static bool delays_exit(const Vm *vm)
{
    return !vm->cannot_leave && (vm->engaged || vm->driver_state);
}

static VmRemains abandon(Vm *vm)
{
    VmRemains remains = {.has_pages_out = vm->engaged && !vm->ended,
                         .has_threads = vm->driver_state != NULL};

    if (remains.has_pages_out)
        g_warning("%s is left recoverable (%s). It waits at its next fault until vmtierd runs "
                  "again with --runtime-dir %s",
                  vm->name, vm->reason ? vm->reason : "it or its disk does not answer",
                  vm->context->runtime->dir);
    return remains;
}

static void free_state(void *session)
{
    session_free(session);
}

const VmDriver pager_driver = {
    .name = "pager",
    .has_pages = session_has_store,
    .recover = recover,
    .remove_files = remove_files,
    .offer = offer,
    .advance = advance,
    .help_to_end = help_to_end,
    .describe = describe,
    .delays_exit = delays_exit,
    .abandon = abandon,
    .free = free_state,
};

bool vm_has_session(const Vm *vm)
{
    return vm->driver == &pager_driver && vm->driver_state;
}

bool vm_can_take_session(const Vm *vm)
{
    return !vm_phase_is_busy(vm->phase) &&
           (!vm->driver || (vm->driver == &pager_driver && !vm->driver_state));
}

void vm_take_session(Vm *vm, Session *session)
{
    hold(vm, session);
}
