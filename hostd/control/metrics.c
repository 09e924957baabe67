/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "control/metrics.h"

#include <string.h>

#include "util/clock.h"
#include "util/histogram.h"
#include "util/text.h"

/* Every fourth limit of the daemon's histogram: one for each doubling. */
#define BUCKET_STEP 4

typedef enum {
    READ_NUMBER,
    READ_SECONDS, /* from nanoseconds */
    READ_IS_SET,  /* 1 if the member is a string */
    READ_ONE,     /* 1, with the member as a label */
} Reading;

/* A row without help is a further series of the row before it. Counters end in _total. */
typedef struct {
    const char *name;
    const char *member; /* or "object.member" */
    Reading reading;
    const char *label; /* NULL, or a further label; for READ_ONE, only its name */
    const char *help;
} Metric;

static const Metric host_metrics[] = {
    {"build_info", "version", READ_ONE, "version", "The release of vmtierd."},
    {"budget_bytes", "budget_bytes", READ_NUMBER, NULL, "The limit on guest RAM plus pools."},
    {"used_bytes", "used_bytes", READ_NUMBER, NULL, "Resident guest RAM plus pools."},
    {"pool_limit_bytes", "pool_limit_bytes", READ_NUMBER, NULL, "The limit on all pools."},
    {"budget_unmet", "unmet", READ_IS_SET, NULL, "Whether the budget cannot be met."},
    {"budget_unbacked", "unbacked", READ_IS_SET, NULL, "Whether the host has less RAM than that."},
    {"overhead_bytes", "overhead_bytes", READ_NUMBER, NULL, "The QEMUs' and the daemon's own RAM."},
    {"libvirt_down", "libvirt_problem", READ_IS_SET, NULL, "Whether libvirt cannot be reached."},
    {"qemu_outdated", "qemu_outdated", READ_IS_SET, NULL,
     "Whether vmtier-qemu lacks updates of Debian's QEMU."},
    {0},
};

static const Metric vm_metrics[] = {
    {"vm_class", "class", READ_ONE, "class", "The VM's class."},
    {"vm_state", "state", READ_ONE, "state", "The VM's state."},
    {"vm_alarm", "alarm", READ_IS_SET, NULL, "Whether the VM has an alarm."},
    {"vm_held_back", "held_back", READ_IS_SET, NULL, "Whether the VM waits for memory."},
    {"vm_ram_bytes", "ram_bytes", READ_NUMBER, NULL, "The VM's RAM."},
    {"vm_min_bytes", "min_bytes", READ_NUMBER, NULL, "What is never taken away."},
    {"vm_max_bytes", "max_bytes", READ_NUMBER, NULL, "The limit on resident plus pool."},
    {"vm_resident_bytes", "resident_bytes", READ_NUMBER, NULL, "Guest memory that is resident."},
    {"vm_cold_bytes", "cold_bytes", READ_NUMBER, NULL, "Resident memory judged cold."},
    {"vm_compressed_bytes", "compressed_bytes", READ_NUMBER, NULL, "Guest memory in the pool."},
    {"vm_pool_bytes", "pool_bytes", READ_NUMBER, NULL, "The RAM that the pool takes."},
    {"vm_huge_bytes", "huge_bytes", READ_NUMBER, NULL, "Resident guest memory in huge pages."},
    {"vm_disk_bytes", "disk_bytes", READ_NUMBER, NULL, "Guest memory on tiers."},
    {"vm_metadata_bytes", "metadata_bytes", READ_NUMBER, NULL, "The daemon's records of the VM."},
    {"vm_overhead_bytes", "overhead_bytes", READ_NUMBER, NULL,
     "QEMU's own RAM, and those records."},
    {"vm_host_swapped_bytes", "host_swapped_bytes", READ_NUMBER, NULL,
     "Resident memory that the host's own swap has taken."},
    {"vm_swap_ins_total", "swap_ins_pool", READ_NUMBER, "source=\"pool\"",
     "Frames restored because the guest touched them."},
    {"vm_swap_ins_total", "swap_ins_disk", READ_NUMBER, "source=\"disk\"", NULL},
    {"vm_evictions_total", "evictions_pool", READ_NUMBER, "target=\"pool\"", "Frames evicted."},
    {"vm_evictions_total", "evictions_disk", READ_NUMBER, "target=\"disk\"", NULL},
    {"vm_prefetched_total", "prefetched", READ_NUMBER, NULL, "Frames restored ahead of a fault."},
    {"vm_throttled_faults_total", "throttled_faults", READ_NUMBER, NULL,
     "Faults that waited for room."},
    {"vm_sampling_cpu_seconds_total", "sampling_cpu_ns", READ_SECONDS, NULL,
     "The daemon's CPU time spent on sampling."},
    {"vm_agent_state", "agent.state", READ_ONE, "state", "The state of the guest agent."},
    {"vm_agent_hidden_bytes", "agent.hidden_bytes", READ_NUMBER, NULL,
     "Evicted memory that the guest keeps out of its own swap."},
    {"vm_guest_swap_used_bytes", "agent.swap_used_bytes", READ_NUMBER, NULL,
     "The guest's own swap in use, as its agent reports."},
    {0},
};

static const Metric tier_metrics[] = {
    {"tier_health", "health", READ_ONE, "health", "The tier's health."},
    {"tier_limit_bytes", "limit_bytes", READ_NUMBER, NULL, "The tier's size."},
    {"tier_used_bytes", "used_bytes", READ_NUMBER, NULL, "The part of it in use."},
    {"tier_written_bytes_total", "written_bytes", READ_NUMBER, NULL, "Bytes written to the tier."},
    {"tier_read_bytes_total", "read_bytes", READ_NUMBER, NULL, "Bytes read from the tier."},
    {"tier_errors_total", "errors", READ_NUMBER, NULL, "Failed reads and writes."},
    {"tier_latency_seconds", "latency_ns", READ_SECONDS, NULL, "The time of a one-page read."},
    {"tier_cost", "cost", READ_NUMBER, NULL, "Peak use times price."},
    {0},
};

/* Something that has metrics, and the label that tells it from the others. */
typedef struct {
    JsonObject *object;
    char *label;
} Subject;

static char *format_label(const char *name, const char *value)
{
    g_autofree char *safe = text_sanitize(value ? value : "");
    GString *label = g_string_new(safe);

    g_string_replace(label, "\\", "\\\\", 0);
    g_string_replace(label, "\"", "\\\"", 0);
    g_autofree char *escaped = g_string_free(label, FALSE);
    return g_strdup_printf("%s=\"%s\"", name, escaped);
}

static void subject_clear(void *subject)
{
    g_free(((Subject *)subject)->label);
}

/* Prometheus drops a series that comes twice, so a repeated name gets a number. */
static GArray *list_subjects(JsonObject *status, const char *list, const char *member,
                             const char *label_name)
{
    g_autoptr(GPtrArray) objects = member_objects(status, list);
    g_autoptr(GHashTable) taken = g_hash_table_new(g_str_hash, g_str_equal);
    GArray *subjects = g_array_new(FALSE, FALSE, sizeof(Subject));

    g_array_set_clear_func(subjects, subject_clear);
    for (unsigned i = 0; i < objects->len; i++) {
        const char *name = member_string(objects->pdata[i], member);
        Subject subject = {objects->pdata[i], format_label(label_name, name)};

        for (unsigned copy = 2; g_hash_table_contains(taken, subject.label); copy++) {
            g_autofree char *numbered = g_strdup_printf("%s#%u", name, copy);

            g_free(subject.label);
            subject.label = format_label(label_name, numbered);
        }
        g_hash_table_add(taken, subject.label);
        g_array_append_val(subjects, subject);
    }
    return subjects;
}

static void write_family(GString *page, const char *name, const char *type, const char *help)
{
    g_string_append_printf(page, "# HELP vmtier_%s %s\n# TYPE vmtier_%s %s\n", name, help, name,
                           type);
}

/* Either label may be NULL. */
static void write_series(GString *page, const char *name, const char *first, const char *second,
                         double value)
{
    char number[G_ASCII_DTOSTR_BUF_SIZE];

    g_string_append_printf(page, "vmtier_%s", name);
    if (first || second)
        g_string_append_printf(page, "{%s%s%s}", first ? first : "", first && second ? "," : "",
                               second ? second : "");
    g_string_append_printf(page, " %s\n", g_ascii_formatd(number, sizeof(number), "%.15g", value));
}

static void write_metric(GString *page, const Metric *metric, const Subject *subject)
{
    const char *dot = strchr(metric->member, '.');
    g_autofree char *outer = dot ? g_strndup(metric->member, (size_t)(dot - metric->member)) : NULL;
    JsonObject *object = dot ? member_object(subject->object, outer) : subject->object;
    const char *member = dot ? dot + 1 : metric->member;

    if (metric->reading == READ_ONE) {
        g_autofree char *label = format_label(metric->label, member_string(object, member));
        write_series(page, metric->name, subject->label, label, 1);
        return;
    }

    double value = metric->reading == READ_IS_SET ? member_string(object, member) != NULL
                                                  : member_double(object, member);
    write_series(page, metric->name, subject->label, metric->label,
                 metric->reading == READ_SECONDS ? value / (double)NS_PER_SECOND : value);
}

static void write_table(GString *page, const Metric *table, const Subject *subjects, size_t count)
{
    for (const Metric *metric = table; count && metric->name; metric++) {
        if (metric->help)
            write_family(page, metric->name,
                         g_str_has_suffix(metric->name, "_total") ? "counter" : "gauge",
                         metric->help);
        for (size_t i = 0; i < count; i++)
            write_metric(page, metric, &subjects[i]);
    }
}

static void write_histogram(GString *page, const char *labels, JsonObject *latency)
{
    JsonArray *buckets = member_array(latency, "buckets");
    unsigned used = buckets ? json_array_get_length(buckets) : 0;
    double count = 0;

    for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++) {
        char limit[G_ASCII_DTOSTR_BUF_SIZE] = "+Inf";
        bool last = i == HISTOGRAM_BUCKETS - 1;

        count += i < used ? (double)json_array_get_int_element(buckets, i) : 0;
        if (i % BUCKET_STEP && !last)
            continue;
        if (!last)
            g_ascii_formatd(limit, sizeof(limit), "%.12g",
                            (double)histogram_bucket_limit_ns(i) / (double)NS_PER_SECOND);
        g_autofree char *bound = g_strdup_printf("le=\"%s\"", limit);
        write_series(page, "vm_fault_duration_seconds_bucket", labels, bound, count);
    }
    write_series(page, "vm_fault_duration_seconds_sum", labels, NULL,
                 member_double(latency, "sum_ns") / (double)NS_PER_SECOND);
    write_series(page, "vm_fault_duration_seconds_count", labels, NULL, count);
}

static void write_histograms(GString *page, const GArray *vms)
{
    write_family(page, "vm_fault_duration_seconds", "histogram",
                 "The time that the daemon took to serve a fault.");
    for (unsigned i = 0; i < vms->len; i++) {
        const Subject *vm = &g_array_index(vms, Subject, i);
        JsonObject *faults = member_object(vm->object, "faults");
        g_autoptr(GList) sources = faults ? json_object_get_members(faults) : NULL;

        for (const GList *source = sources; source; source = source->next) {
            g_autofree char *labels =
                g_strdup_printf("%s,source=\"%s\"", vm->label, (const char *)source->data);
            write_histogram(page, labels, member_object(faults, source->data));
        }
    }
}

char *metrics_render(JsonObject *status)
{
    g_autoptr(GArray) vms = list_subjects(status, "vms", "name", "vm");
    g_autoptr(GArray) tiers = list_subjects(status, "tiers", "path", "tier");
    GString *page = g_string_new(NULL);

    write_table(page, host_metrics, &(Subject){member_object(status, "host"), NULL}, 1);
    write_table(page, vm_metrics, (const Subject *)vms->data, vms->len);
    write_table(page, tier_metrics, (const Subject *)tiers->data, tiers->len);
    write_histograms(page, vms);
    return g_string_free(page, FALSE);
}
