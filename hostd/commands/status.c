/* SPDX-License-Identifier: GPL-2.0-or-later */
/* status. `top` and the metrics are views of the same report. */
#include "commands/internal.h"

#include "util/clock.h"
#include "util/process.h"
#include "virt/updates.h"

static void set_fraction(JsonObject *object, const char *name, bool known, double value)
{
    if (known)
        json_object_set_double_member(object, name, value);
    else
        json_object_set_null_member(object, name);
}

static JsonObject *agent_report(const Notifier *notifier)
{
    AgentReport report = {.state = AGENT_NO_CHANNEL};
    JsonObject *agent = json_object_new();

    if (notifier)
        notifier_report(notifier, &report);
    member_set_string(agent, "state", agent_state_name(report.state));
    member_set_string(agent, "reason",
                      report.state == AGENT_NO_MODULE && report.kernel_is_unfit
                          ? "the agent's module does not support the guest's kernel"
                          : NULL);
    member_set_uint(agent, "hidden_bytes", report.hidden_bytes);
    member_set_uint(agent, "available_bytes", report.available_bytes);
    member_set_uint(agent, "swap_total_bytes", report.swap_total_bytes);
    member_set_uint(agent, "swap_used_bytes", report.swap_used_bytes);
    member_set_uint(agent, "swapped_in_bytes", report.swapped_in_bytes);
    member_set_uint(agent, "swapped_out_bytes", report.swapped_out_bytes);
    set_fraction(agent, "pressure_some", report.has_pressure, report.pressure_some);
    set_fraction(agent, "pressure_full", report.has_pressure, report.pressure_full);
    return agent;
}

static JsonArray *list_buckets(const HistogramSnapshot *snapshot)
{
    JsonArray *buckets = json_array_new();
    unsigned used = HISTOGRAM_BUCKETS;

    while (used && !snapshot->counts[used - 1])
        used--;
    for (unsigned i = 0; i < used; i++)
        json_array_add_int_element(buckets, (int64_t)snapshot->counts[i]);
    return buckets;
}

static JsonObject *faults_report(Engine *engine, bool with_histograms)
{
    static const char *const sources[FAULT_SOURCE_COUNT] = {
        [FAULT_SOURCE_POOL] = "pool",
        [FAULT_SOURCE_DISK] = "disk",
        [FAULT_SOURCE_FIRST_TOUCH] = "first_touch",
    };
    JsonObject *faults = json_object_new();

    for (FaultSource source = 0; engine && source < FAULT_SOURCE_COUNT; source++) {
        JsonObject *latency = json_object_new();
        HistogramSnapshot snapshot;

        engine->ops->fault_latency(engine, source, &snapshot);
        member_set_uint(latency, "count", snapshot.total);
        member_set_uint(latency, "sum_ns", snapshot.sum_ns);
        member_set_uint(latency, "p50_ns", histogram_quantile_ns(&snapshot, 0.5));
        member_set_uint(latency, "p99_ns", histogram_quantile_ns(&snapshot, 0.99));
        if (with_histograms)
            json_object_set_array_member(latency, "buckets", list_buckets(&snapshot));
        json_object_set_object_member(faults, sources[source], latency);
    }
    return faults;
}

static void add_engine_stats(JsonObject *vm, const EngineStats *stats)
{
    member_set_uint(vm, "ram_bytes", stats->ram_bytes);
    member_set_uint(vm, "resident_bytes", stats->resident_bytes);
    member_set_uint(vm, "huge_bytes", stats->huge_bytes);
    member_set_uint(vm, "compressed_bytes", stats->compressed_bytes);
    member_set_uint(vm, "same_filled_bytes", stats->same_filled_bytes);
    member_set_uint(vm, "pool_bytes", stats->pool_bytes);
    member_set_uint(vm, "disk_bytes", stats->disk_bytes);
    member_set_uint(vm, "host_swapped_bytes", stats->host_swapped_bytes);
    member_set_uint(vm, "swap_ins_pool", stats->swap_ins_pool);
    member_set_uint(vm, "swap_ins_disk", stats->swap_ins_disk);
    member_set_uint(vm, "evictions_pool", stats->evictions_pool);
    member_set_uint(vm, "evictions_disk", stats->evictions_disk);
    member_set_uint(vm, "prefetched", stats->prefetched);
    member_set_uint(vm, "throttled_faults", stats->throttled_faults);
}

static JsonObject *vm_report(const Vm *vm, bool with_histograms)
{
    JsonObject *report = json_object_new();
    TrackerCensus tracked = {0};
    VmInfo info;

    vm_describe(vm, &info);
    if (info.tracker)
        tracker_census(info.tracker, clock_now_ns(), &tracked);
    member_set_string(report, "name", info.name);
    member_set_string(report, "uuid", info.uuid);
    member_set_uint(report, "pid", (uint64_t)MAX(info.pid, 0));
    member_set_string(report, "class", vm_class_name(info.vm_class));
    member_set_string(report, "state", vm_state_name(info.state));
    member_set_string(report, "reason", info.reason);
    member_set_string(report, "alarm", info.alarm);
    member_set_string(report, "held_back", info.held_back);
    member_set_string(report, "engine", info.engine ? info.engine->ops->name : NULL);
    member_set_string(report, "engine_reason", info.engine_reason);
    member_set_string(report, "engine_limits", info.engine_limits);
    member_set_string(report, "sampler", tracked.sampler);
    member_set_string(report, "sampler_source", tracked.source);
    member_set_string(report, "policy", tracked.policy);
    member_set_uint(report, "min_bytes", info.min_bytes);
    member_set_uint(report, "max_bytes", MIN(info.max_bytes, info.stats.ram_bytes));
    member_set_uint(report, "shares", info.shares);
    add_engine_stats(report, &info.stats);
    member_set_uint(report, "metadata_bytes", info.stats.metadata_bytes + tracked.metadata_bytes);
    member_set_uint(report, "overhead_bytes",
                    info.process_bytes + info.stats.metadata_bytes + tracked.metadata_bytes);
    member_set_uint(report, "cold_bytes", tracked.last_cold_bytes);
    member_set_uint(report, "warm_bytes", tracked.last_warm_bytes);
    member_set_uint(report, "sampled_frames", tracked.sampled_frames);
    member_set_uint(report, "sampling_cpu_ns", tracked.cpu_ns);
    json_object_set_object_member(report, "faults", faults_report(info.engine, with_histograms));
    json_object_set_object_member(report, "agent", agent_report(info.notifier));
    return report;
}

JsonObject *status_report(const Host *host, const Vm *only, bool with_histograms)
{
    g_autoptr(GPtrArray) vms = host_list_vms(host);
    const Virt *virt = host_virt(host);
    JsonObject *report = json_object_new();
    JsonObject *summary = budget_report(host);
    JsonArray *list = json_array_new();
    ProcessMemory own = process_memory(getpid());
    g_autofree char *missed_updates = qemu_missed_updates();
    uint64_t overhead_bytes = 0;
    uint64_t metadata_bytes = 0;

    member_set_string(summary, "version", VMTIER_VERSION);
    member_set_string(summary, "libvirt", virt ? virt_uri(virt) : NULL);
    member_set_string(summary, "libvirt_problem", virt ? virt_problem(virt) : NULL);
    member_set_string(summary, "qemu_outdated", missed_updates);
    for (unsigned i = 0; i < vms->len; i++) {
        g_autoptr(JsonObject) vm = vm_report(vms->pdata[i], with_histograms);

        overhead_bytes += member_uint(vm, "overhead_bytes");
        metadata_bytes += member_uint(vm, "metadata_bytes");
        if (!only || vms->pdata[i] == only)
            json_array_add_object_element(list, g_steal_pointer(&vm));
    }
    /* The daemon's own memory holds most of the VMs' metadata, which is counted with them. */
    member_set_uint(summary, "overhead_bytes",
                    overhead_bytes +
                        size_less(own.anonymous_bytes + own.page_table_bytes, metadata_bytes));
    json_object_set_object_member(report, "host", summary);
    json_object_set_array_member(report, "vms", list);
    json_object_set_array_member(report, "tiers", tiers_report(host));
    return report;
}

void command_status(Commands *commands, ControlRequest *request)
{
    JsonObject *arguments = control_request_arguments(request);
    bool wants_one = json_object_has_member(arguments, "vm");
    const Vm *vm = wants_one ? request_vm(commands, request) : NULL;

    if (vm || !wants_one)
        control_reply(request,
                      status_report(commands->host, vm, member_bool(arguments, "histograms")));
}
