/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Reclaim and release: the jobs that a VM's mover runs for the operator, and their clients. */
#include "vm/internal.h"

#include <errno.h>

#include "util/clock.h"
#include "util/error.h"

#define PROGRESS_NS (100 * NS_PER_MS)

static void answer(JobWaiter *waiter, const char *failure)
{
    JobWaiter was = *waiter;
    g_autoptr(GError) error = NULL;

    *waiter = (JobWaiter){0};
    g_clear_object(&was.cancellable);
    if (failure)
        fail(&error, VMTIER_ERROR_FAILED, "%s", failure);
    if (was.callbacks.done)
        was.callbacks.done(was.done_bytes, error, was.callbacks.data);
}

void vm_reclaim_ended(Vm *vm, const char *failure)
{
    answer(&vm->reclaim_waiter, failure);
}

void vm_release_ended(Vm *vm, const char *failure)
{
    if (failure && vm->release_waiter.callbacks.done) {
        vm->released = false;
        vm_save(vm, NULL);
    }
    answer(&vm->release_waiter, failure);
}

bool vm_is_releasing(const Vm *vm)
{
    return vm->phase == VM_PHASE_RELEASING;
}

uint64_t vm_release_cost_bytes(const Vm *vm)
{
    EngineStats stats;

    vm->engine->ops->stats(vm->engine, &stats);
    return size_less(stats.compressed_bytes + stats.disk_bytes, stats.pool_bytes);
}

static bool release_fits(const Vm *vm, GError **error)
{
    const VmOwner *owner = &vm->context->owner;

    return owner->release_fits(vm, owner->data, error);
}

static void release_failed(Vm *vm, const char *cause)
{
    g_autofree char *reason = g_strconcat("cannot be released: ", cause, NULL);

    if (vm_is_releasing(vm))
        vm_step(vm, VM_EVENT_FAIL);
    vm->cannot_leave = vm->context->leaving;
    vm_fail(vm, reason);
    vm_release_ended(vm, cause);
}

static void start_release(Vm *vm)
{
    g_autoptr(GError) error = NULL;

    if (!release_fits(vm, &error)) {
        release_failed(vm, error->message);
        return;
    }
    vm_step(vm, VM_EVENT_RELEASE);
    /* The budget no longer covers it, so its last order and grant must not stand. */
    mover_order(vm->mover, &(ArbiterOrder){0}, 0);
    vm->engine->ops->grant(vm->engine,
                           &(EngineGrant){.vm_class = vm->tag.vm_class, .frames = GRANT_UNLIMITED});
    mover_release(vm->mover);
}

static const char *describe_failure(int failure)
{
    switch (-failure) {
    case ENOSPC:
        return "no tier has room; add one with `vmtier tier add`";
    case EBADMSG:
        return "a page fails its checksum; check the tiers in `vmtier status`";
    case EIO:
        return "a tier fails with I/O errors; check the tiers in `vmtier status`";
    default:
        return g_strerror(-failure);
    }
}

/* Returns true if a release has just restored the last page. */
static bool follow_job(Vm *vm, const MoverStatus *status)
{
    bool is_release = status->job == JOB_RELEASE;
    JobWaiter *waiter = is_release ? &vm->release_waiter : &vm->reclaim_waiter;

    waiter->done_bytes = status->job_done_bytes;
    if (!status->job_finished) {
        if (!is_release && (g_cancellable_is_cancelled(waiter->cancellable) || !vm_is_wanted(vm)))
            mover_cancel_job(vm->mover);
        if (waiter->callbacks.progress && clock_now_ns() >= waiter->reported_ns + PROGRESS_NS) {
            waiter->reported_ns = clock_now_ns();
            waiter->callbacks.progress(status->job_done_bytes, status->job_total_bytes,
                                       waiter->callbacks.data);
        }
        return false;
    }
    mover_collect_job(vm->mover);
    if (!is_release)
        answer(waiter, status->job_failure ? describe_failure(status->job_failure) : NULL);
    else if (status->job_failure)
        release_failed(vm, describe_failure(status->job_failure));
    return is_release && !status->job_failure;
}

bool vm_tend_jobs(Vm *vm)
{
    MoverStatus status;

    mover_status(vm->mover, &status);
    if (status.job != JOB_NONE)
        return follow_job(vm, &status);
    if (!vm_is_wanted(vm) && !vm_is_releasing(vm) && !vm->cannot_leave &&
        clock_now_ns() >= vm->next_try_ns)
        start_release(vm);
    return false;
}

static bool check_managed(const Vm *vm, GError **error)
{
    VmInfo info;

    vm_describe(vm, &info);
    return info.state == VM_STATE_MANAGED ||
           fail(error, VMTIER_ERROR_FAILED, "%s is %s%s%s", vm->name, vm_state_name(info.state),
                info.reason ? ": " : "", info.reason ? info.reason : "");
}

static EvictTarget reclaim_target(const Vm *vm)
{
    g_autoptr(GPtrArray) tiers = tiers_list(vm->context->tiers);

    if (vm->tag.vm_class == VM_CLASS_BE && vm_disk_has_room(vm, tiers->len > 0))
        return EVICT_TO_DISK;
    return vm_disk_has_room(vm, tiers_have_room(vm->context->tiers)) ? EVICT_TO_POOL_OR_DISK
                                                                     : EVICT_TO_POOL_ALWAYS;
}

bool vm_reclaim(Vm *vm, uint64_t size_bytes, GCancellable *cancellable,
                const JobCallbacks *callbacks, GError **error)
{
    if (!check_managed(vm, error))
        return false;
    if (vm->reclaim_waiter.callbacks.done)
        return fail(error, VMTIER_ERROR_FAILED, "%s is being reclaimed already; wait for that",
                    vm->name);
    vm->reclaim_waiter =
        (JobWaiter){*callbacks, cancellable ? g_object_ref(cancellable) : NULL, clock_now_ns(), 0};
    mover_reclaim(vm->mover, size_bytes, vm_bounds(vm).min_bytes, reclaim_target(vm));
    return true;
}

bool vm_release(Vm *vm, const JobCallbacks *callbacks, GError **error)
{
    if (!check_managed(vm, error) || !release_fits(vm, error))
        return false;
    if (vm->release_waiter.callbacks.done)
        return fail(error, VMTIER_ERROR_FAILED, "%s is being released already", vm->name);
    vm->release_waiter = (JobWaiter){*callbacks, NULL, clock_now_ns(), 0};
    vm->released = true;
    vm->next_try_ns = 0;
    vm_save(vm, NULL);
    vm_context_poke(vm->context);
    return true;
}
