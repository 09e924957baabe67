/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A VM while it has an engine: its tracker, mover and notifier, and its part in the budget. */
#include "vm/driver.h"

#include <string.h>

#include "util/clock.h"

/* No disk that works takes this long over one page. */
#define SLOW_READ_NS NS_PER_SECOND
/* Nor any swap over one batch, even behind a queue of other writes. */
#define HUNG_SWAP_NS (8 * NS_PER_SECOND)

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
    uint64_t evictions = engine_evictions(&stats);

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
    return g_strdup_printf("%s/agent/%s.sock", vm->context->runtime->dir, vm->name);
}

bool vm_start_engine(Vm *vm, Engine *engine, GError **error)
{
    VmClass vm_class = vm->tag.vm_class == VM_CLASS_OFF ? VM_CLASS_BE : vm->tag.vm_class;
    const TrackerOptions *options = &vm->context->settings.tracker;
    EngineStats stats;

    /* Samples are of no use to an engine that chooses its own victims. */
    vm->tracker = engine->ops->can.pick_victims
                      ? tracker_new_with_sampler(engine, NULL, vm_class, options, error)
                      : tracker_new(engine, vm_class, options, error);
    if (!vm->tracker)
        return false;
    tracker_join_fund(vm->tracker, &vm->context->sampling_fund);
    vm_step(vm, VM_EVENT_START);
    vm->engine = engine;
    vm->mover = mover_new(engine, vm->tracker, vm->context->courtesy, vm->context->attention,
                          vm->context->changed);
    engine->ops->stats(engine, &stats);
    vm->ram_bytes = stats.ram_bytes;
    vm->ordered_evictions = 0;
    vm->ceiling = CEILING_NONE;
    vm->has_had_orders = false;
    vm_follow_arrival(vm);
    vm_freeze(vm, false);
    vm_save(vm, NULL);
    vm_set_reason(vm, NULL);
    g_message("%s is managed as %s by the %s engine: %s of RAM, %s of it evicted", vm->name,
              vm_class_name(vm->tag.vm_class), engine->ops->name, size_format(stats.ram_bytes).text,
              size_format(stats.compressed_bytes + stats.disk_bytes).text);
    vm_context_poke(vm->context);
    return true;
}

typedef struct {
    Vm *vm;
    Mover *mover;
    Tracker *tracker;
    void (*free_engine)(Vm *vm);
    const char *(*freed)(Vm *vm);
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
    Vm *vm = teardown->vm;
    bool was_releasing = vm->phase == VM_PHASE_DETACHING;

    vm_step(vm, VM_EVENT_DONE);

    const char *failure = teardown->freed(vm);

    if (was_releasing && !failure)
        g_message("%s is released", vm->name);
    vm_release_ended(vm, failure);
    vm_advance(vm);
}

void vm_stop_engine(Vm *vm, void (*free_engine)(Vm *vm), const char *(*freed)(Vm *vm))
{
    Teardown *teardown = g_new(Teardown, 1);

    if (vm->mover)
        set_notifier(vm, NULL);
    *teardown = (Teardown){vm, vm->mover, vm->tracker, free_engine, freed};
    courtesy_set(vm->context->courtesy, vm->pid, false);
    vm->engine = NULL;
    vm->tracker = NULL;
    vm->mover = NULL;
    vm_step(vm, VM_EVENT_STOP);
    g_clear_pointer(&vm->alarm, g_free);
    vm_reclaim_ended(vm, "the VM has ended or lost its connection");
    background_run(&vm->context->background, tear_down, torn_down, teardown);
}

static char *find_alarm(const Vm *vm)
{
    char *alarm = vm->engine->ops->alarm(vm->engine);
    MoverStatus mover;

    if (alarm || vm->hardship.is_alarm)
        return alarm ? alarm : g_strdup(vm->hardship.cause);
    mover_status(vm->mover, &mover);
    if (vm->engine->ops->can.use_own_disk && mover.busy_ns > HUNG_SWAP_NS)
        return g_strdup("the host's swap does not answer; see the kernel's log");
    return NULL;
}

static void update_alarm(Vm *vm)
{
    char *alarm = find_alarm(vm);

    if (alarm && !vm->alarm)
        g_warning("%s: ALARM: %s", vm->name, alarm);
    else if (!alarm && vm->alarm)
        g_message("%s: the alarm is over", vm->name);
    g_free(vm->alarm);
    vm->alarm = alarm;
}

bool vm_tend_engine(Vm *vm)
{
    g_autofree char *path = agent_path(vm);

    set_notifier(vm, path);
    update_alarm(vm);
    if (vm_is_wanted(vm)) {
        tracker_set_class(vm->tracker, vm->tag.vm_class);
        courtesy_set(vm->context->courtesy, vm->pid, vm->tag.vm_class == VM_CLASS_LC);
        vm_set_reason(vm, NULL);
    }
    return vm_tend_jobs(vm);
}

bool vm_disk_has_room(const Vm *vm, bool tiers_have_room)
{
    const EngineOps *ops = vm->engine->ops;

    return ops->can.use_own_disk ? ops->disk_has_room(vm->engine) : tiers_have_room;
}

static void measure_engine(Vm *vm, bool tiers_have_room, uint64_t now_ns, VmUsage *usage)
{
    EngineStats stats;
    MoverStatus mover;
    TrackerCensus tracker;

    vm->engine->ops->stats(vm->engine, &stats);
    mover_status(vm->mover, &mover);
    tracker_census(vm->tracker, now_ns, &tracker);
    vm->ram_bytes = stats.ram_bytes;
    if (vm->engine->ops->can.pick_victims) {
        tracker.census.cold_bytes = mover.pool_refuses ? 0 : stats.cold_bytes;
        tracker.census.refused_bytes = stats.cold_bytes - tracker.census.cold_bytes;
        tracker.census.warm_bytes = stats.resident_bytes - stats.cold_bytes;
        tracker.census.unjudged_bytes = 0;
        memset(tracker.census.tepid_bytes, 0, sizeof tracker.census.tepid_bytes);
        memset(tracker.census.colder_bytes, 0, sizeof tracker.census.colder_bytes);
    }

    VmBounds bounds = vm_bounds(vm);
    uint64_t stuck_bytes = stats.pool_is_stuck ? stats.pool_bytes : 0;

    ArbiterVm figures = {
        /* One that should be released and cannot be still has to fit. */
        .class = vm->tag.vm_class == VM_CLASS_OFF ? VM_CLASS_LC : vm->tag.vm_class,
        .shares = vm->tag.shares,
        .min_bytes = bounds.min_bytes + stuck_bytes,
        .max_bytes = bounds.max_bytes < stats.ram_bytes ? MAX(bounds.max_bytes, 1U) : 0,
        .resident_bytes = stats.resident_bytes + stuck_bytes,
        .pool_bytes = stats.pool_bytes - stuck_bytes,
        .stale_pool_bytes = size_less(stats.stale_pool_bytes, stuck_bytes),
        .pool_overflows = stats.pool_overflows,
        .disk_usable = vm_disk_has_room(vm, tiers_have_room),
        .stalled = mover.stalled || mover.overdue,
        .scanning = stats.scanning,
        .census = tracker.census,
    };
    bool awaits_disk = stats.read_since_ns != 0 && now_ns > stats.read_since_ns + SLOW_READ_NS;

    figures.ceiling_bytes =
        ceiling_follow(&vm->ceiling, bounds.max_bytes, figures.resident_bytes + figures.pool_bytes,
                       figures.census.growth_bytes_per_second, now_ns);
    vm->measured_evictions = engine_evictions(&stats);
    *usage = (VmUsage){
        .figures = figures,
        .pool_bytes = stats.pool_bytes,
        .freed_bytes = frames_to_bytes(size_less(vm->measured_evictions, vm->ordered_evictions)),
        .disk_is_slow = mover.overdue,
        .uses_tiers = !vm->engine->ops->can.use_own_disk,
        .pool_is_its_own = vm->engine->ops->can.use_own_disk,
        .is_waiting = stats.awaits_room || awaits_disk,
        .awaits_disk = awaits_disk,
        .is_new = !vm->has_had_orders,
        .nodes = stats.nodes,
    };
}

bool vm_measure(Vm *vm, bool tiers_have_room, uint64_t now_ns, VmUsage *usage)
{
    if (vm->phase == VM_PHASE_MANAGED)
        measure_engine(vm, tiers_have_room, now_ns, usage);
    else if (vm->arrival.since_ns != 0)
        vm_measure_arrival(vm, now_ns, usage);
    else if (vm_is_counted_only(vm))
        *usage = (VmUsage){.figures = {.class = VM_CLASS_OFF, .resident_bytes = vm->ram_bytes}};
    else
        return false;
    return true;
}

/*
 * KVM waits for a guest's page in a worker of the kernel's common queue, which has 256 for each
 * CPU. A VM that is kept waiting could take them all, and then other VMs' faults would wait too.
 */
static bool is_crowding(const Vm *vm, const EngineStats *stats)
{
    if (vm->frozen)
        return stats->waiting_workers > ENGINE_CROWD_OF_WORKERS / 2 || stats->awaits_repair;
    return stats->waiting_workers >= ENGINE_CROWD_OF_WORKERS;
}

void vm_order(Vm *vm, const ArbiterOrder *order, const EngineGrant *grant)
{
    EngineStats stats;

    vm->ordered_evictions = vm->measured_evictions;
    vm->has_had_orders = true;
    mover_order(vm->mover, order, vm_bounds(vm).min_bytes);
    vm->engine->ops->stats(vm->engine, &stats);
    vm->engine->ops->grant(vm->engine, grant);
    if (vm->engine->ops->can.brake)
        mover_brake(vm->mover, grant->brake);
    if (stats.scan_filled_bytes > 0)
        mover_reopen_holes(vm->mover);
    vm_freeze(vm, is_crowding(vm, &stats));
}
