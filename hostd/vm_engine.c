/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A VM while it has an engine: its tracker, mover and notifier, its alarm and its jobs. */
#include "registry.h"

#include <errno.h>
#include <string.h>

#include "util/clock.h"
#include "util/error.h"

#define PROGRESS_NS (100 * NS_PER_MS)

static uint64_t map_generation(void *data)
{
    Engine *engine = data;
    g_autoptr(EngineLayout) layout = engine->ops->layout(engine);

    return layout->generation;
}

static void append_map(void *data, GArray *mappings)
{
    Engine *engine = data;
    g_autoptr(EngineLayout) layout = engine->ops->layout(engine);

    for (unsigned i = 0; i < layout->map->len; i++) {
        const EngineMapping *entry = &g_array_index(layout->map, EngineMapping, i);

        g_array_append_vals(mappings, &(NotifierMapping){entry->frames, entry->guest_address}, 1);
    }
}

static uint64_t count_changes(void *data)
{
    Engine *engine = data;
    EngineStats stats;

    engine->ops->stats(engine, &stats);

    /* Evictions, and what has left the store again, which is evictions less what is there. */
    uint64_t evictions = stats.evictions_pool + stats.evictions_disk;

    return 2 * evictions - (stats.compressed_bytes + stats.disk_bytes) / frame_size_bytes();
}

static void read_evicted(void *data, FrameRange range, uint64_t *bits)
{
    Engine *engine = data;

    engine->ops->read_bits(engine, ENGINE_BITS_EVICTED, range, bits);
}

static void set_notifier(Vm *vm, const char *path)
{
    static const NotifierSource source = {map_generation, append_map, count_changes, read_evicted};

    if (g_strcmp0(path, vm->notifier_path) == 0)
        return;
    mover_set_notifier(vm->mover, NULL);
    g_clear_pointer(&vm->notifier, notifier_free);
    g_free(vm->notifier_path);
    vm->notifier_path = g_strdup(path);
    if (path)
        vm->notifier = notifier_new(path, &source, vm->engine);
    mover_set_notifier(vm->mover, vm->notifier);
}

static char *agent_path(const Vm *vm)
{
    if (vm->uuid)
        return g_strdup(vm->domain ? vm->domain->agent_path : NULL);
    if (strchr(vm->name, '/'))
        return NULL;
    return g_strdup_printf("%s/agent/%s.sock", vm->host->runtime->dir, vm->name);
}

bool vm_start_engine(Vm *vm, Engine *engine, GError **error)
{
    VmClass vm_class = vm->tag.vm_class == VM_CLASS_OFF ? VM_CLASS_BE : vm->tag.vm_class;
    const TrackerOptions *options = &vm->host->settings->tracker;
    EngineStats stats;

    /* Samples are of no use to an engine that chooses its own victims. */
    vm->tracker = engine->ops->reclaim
                      ? tracker_new_with_sampler(engine, NULL, vm_class, options, error)
                      : tracker_new(engine, vm_class, options, error);
    if (!vm->tracker)
        return false;
    tracker_join_fund(vm->tracker, &vm->host->sampling_fund);
    vm->engine = engine;
    vm->mover = mover_new(engine, vm->tracker, vm->host->attention, vm->host->changed);
    engine->ops->stats(engine, &stats);
    vm->ram_bytes = stats.ram_bytes;
    vm_save(vm, NULL);
    vm_set_reason(vm, NULL);
    g_message("%s is managed as %s by the %s engine: %s of RAM, %s of it evicted", vm->name,
              vm_class_name(vm->tag.vm_class), engine->ops->name, size_format(stats.ram_bytes).text,
              size_format(stats.compressed_bytes + stats.disk_bytes).text);
    host_poke(vm->host);
    return true;
}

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

void vm_release_ended(Vm *vm, const char *failure)
{
    if (failure && vm->release_waiter.callbacks.done) {
        vm->released = false;
        vm_save(vm, NULL);
    }
    vm->releasing = false;
    answer(&vm->release_waiter, failure);
}

typedef struct {
    Vm *vm;
    Mover *mover;
    Tracker *tracker;
    void (*free_engine)(Vm *vm);
    void (*done)(Vm *vm);
} Teardown;

static void tear_down(void *data)
{
    Teardown *teardown = data;

    g_clear_pointer(&teardown->mover, mover_free);
    g_clear_pointer(&teardown->tracker, tracker_free);
    teardown->free_engine(teardown->vm);
}

static void torn_down(void *data)
{
    g_autofree Teardown *teardown = data;

    teardown->vm->busy = false;
    teardown->done(teardown->vm);
    vm_advance(teardown->vm);
}

void vm_stop_engine(Vm *vm, void (*free_engine)(Vm *vm), void (*done)(Vm *vm))
{
    Teardown *teardown = g_new(Teardown, 1);

    if (vm->mover)
        set_notifier(vm, NULL);
    *teardown = (Teardown){vm, vm->mover, vm->tracker, free_engine, done};
    vm->engine = NULL;
    vm->tracker = NULL;
    vm->mover = NULL;
    vm->busy = true;
    g_clear_pointer(&vm->alarm, g_free);
    answer(&vm->reclaim_waiter, "the VM has ended or lost its connection");
    host_in_background(vm->host, tear_down, torn_down, teardown);
}

/* How much more RAM the VM will take once all its pages are back. */
static uint64_t release_cost_bytes(const Vm *vm)
{
    EngineStats stats;

    vm->engine->ops->stats(vm->engine, &stats);

    uint64_t evicted_bytes = stats.compressed_bytes + stats.disk_bytes;

    return evicted_bytes - MIN(evicted_bytes, stats.pool_bytes);
}

static bool release_fits(const Vm *vm, GError **error)
{
    uint64_t needed_bytes = release_cost_bytes(vm);
    uint64_t spare_bytes = spare_host_bytes();

    for (unsigned i = 0; i < vm->host->vms->len; i++) {
        const Vm *other = vm->host->vms->pdata[i];

        if (other->releasing && other->engine)
            spare_bytes -= MIN(spare_bytes, release_cost_bytes(other));
    }
    return needed_bytes <= spare_bytes ||
           fail(error, VMTIER_ERROR_FAILED,
                "restoring its pages takes %s of RAM and the host can spare %s; stop or migrate a "
                "VM first",
                size_format(needed_bytes).text, size_format(spare_bytes).text);
}

static void release_failed(Vm *vm, const char *cause)
{
    g_autofree char *reason = g_strconcat("cannot be released: ", cause, NULL);

    vm->cannot_leave = vm->host->leaving;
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
    vm->releasing = true;
    /* The budget no longer covers it, so its last order and grant must not stand. */
    mover_order(vm->mover, &(ArbiterOrder){0}, 0);
    vm->engine->ops->grant(vm->engine,
                           &(EngineGrant){.vm_class = vm->tag.vm_class, .frames = INT64_MAX});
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

static void update_alarm(Vm *vm)
{
    char *alarm = vm->engine->ops->alarm(vm->engine);

    if (alarm && !vm->alarm)
        g_warning("%s: ALARM: %s", vm->name, alarm);
    else if (!alarm && vm->alarm)
        g_message("%s: the alarm is over", vm->name);
    g_free(vm->alarm);
    vm->alarm = alarm;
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

bool vm_tend_engine(Vm *vm)
{
    g_autofree char *path = agent_path(vm);
    MoverStatus status;

    set_notifier(vm, path);
    update_alarm(vm);
    if (vm_is_wanted(vm)) {
        tracker_set_class(vm->tracker, vm->tag.vm_class);
        vm_set_reason(vm, NULL);
    }
    mover_status(vm->mover, &status);
    if (status.job != JOB_NONE)
        return follow_job(vm, &status);
    if (!vm_is_wanted(vm) && !vm->releasing && !vm->cannot_leave &&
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

bool vm_disk_has_room(const Vm *vm, bool tiers_have_room)
{
    const EngineOps *ops = vm->engine->ops;

    return ops->disk_has_room ? ops->disk_has_room(vm->engine) : tiers_have_room;
}

static EvictTarget reclaim_target(const Vm *vm)
{
    g_autoptr(GPtrArray) tiers = tiers_list(vm->host->tiers);

    if (vm->tag.vm_class == VM_CLASS_BE && vm_disk_has_room(vm, tiers->len > 0))
        return EVICT_TO_DISK;
    return vm_disk_has_room(vm, tiers_have_room(vm->host->tiers)) ? EVICT_TO_POOL_OR_DISK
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
    host_poke(vm->host);
    return true;
}
