/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "top-frame.h"

#include <string.h>

#include "util/histogram.h"
#include "util/text.h"
#include "view.h"

#define FIGURES     " %5s %5s %5s %9s %6s"
#define FIXED_WIDTH 42 /* the figures, the class and the bar's brackets */
#define MIN_BAR     10
#define MIN_NAME    4

const char *const top_order_names[] = {"name", "resident", "swap-ins", "p99", NULL};

typedef struct {
    JsonObject *vm;
    bool has_rates;
    double swap_ins_per_second;
    uint64_t p99_ns; /* 0 if there was no swap-in */
    double rank;     /* the highest comes first */
} Row;

static void line_free(void *data)
{
    TopLine *line = data;

    g_free(line->before);
    g_free(line->bar);
    g_free(line->after);
    g_free(line);
}

/* Takes the text, and cuts it to the width. */
static void add_text(GPtrArray *lines, char *text, bool urgent, unsigned columns)
{
    TopLine *line = g_new(TopLine, 1);
    char *safe = text_sanitize(text);

    while (text_width(safe) > columns)
        *g_utf8_prev_char(safe + strlen(safe)) = '\0';
    *line = (TopLine){safe, g_strdup(""), g_strdup(""), urgent};
    g_ptr_array_add(lines, line);
    g_free(text);
}

static JsonObject *find_same_vm(const GPtrArray *vms, JsonObject *vm)
{
    for (unsigned i = 0; i < vms->len; i++) {
        if (member_uint(vms->pdata[i], "pid") == member_uint(vm, "pid") &&
            !g_strcmp0(member_string(vms->pdata[i], "name"), member_string(vm, "name")))
            return vms->pdata[i];
    }
    return NULL;
}

static uint64_t swap_ins_in_bucket(JsonObject *vm, unsigned bucket)
{
    static const char *const sources[] = {"pool", "disk"};
    uint64_t count = 0;

    for (size_t i = 0; i < G_N_ELEMENTS(sources); i++) {
        JsonArray *buckets =
            member_array(member_object(member_object(vm, "faults"), sources[i]), "buckets");

        if (buckets && bucket < json_array_get_length(buckets))
            count += (uint64_t)json_array_get_int_element(buckets, bucket);
    }
    return count;
}

static double swap_ins(JsonObject *vm)
{
    return member_double(vm, "swap_ins_pool") + member_double(vm, "swap_ins_disk");
}

/* The counters start again when the daemon does. */
static void measure(Row *row, JsonObject *earlier, double seconds)
{
    HistogramSnapshot recent = {0};

    if (!earlier || swap_ins(row->vm) < swap_ins(earlier))
        return;
    for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++) {
        uint64_t count = swap_ins_in_bucket(row->vm, i);

        recent.counts[i] = count - MIN(count, swap_ins_in_bucket(earlier, i));
        recent.total += recent.counts[i];
    }
    row->has_rates = true;
    row->swap_ins_per_second = (swap_ins(row->vm) - swap_ins(earlier)) / seconds;
    row->p99_ns = histogram_quantile_ns(&recent, 0.99);
}

static int compare_rows(const void *a, const void *b)
{
    double left = ((const Row *)a)->rank, right = ((const Row *)b)->rank;

    return (left < right) - (left > right);
}

static GArray *list_rows(const TopSample *before, const TopSample *now, TopOrder order)
{
    g_autoptr(GPtrArray) vms = member_objects(now->status, "vms");
    g_autoptr(GPtrArray) earlier = member_objects(before->status, "vms");
    double seconds = (double)MAX(now->time_us - before->time_us, 1) / G_USEC_PER_SEC;
    GArray *rows = g_array_new(FALSE, FALSE, sizeof(Row));

    for (unsigned i = 0; i < vms->len; i++) {
        Row row = {.vm = vms->pdata[i]};

        measure(&row, find_same_vm(earlier, row.vm), seconds);
        const double ranks[TOP_ORDER_COUNT] = {0, member_double(row.vm, "resident_bytes"),
                                               row.swap_ins_per_second, (double)row.p99_ns};
        row.rank = member_string(row.vm, "alarm") ? G_MAXDOUBLE : ranks[order];
        g_array_append_val(rows, row);
    }
    g_array_sort(rows, compare_rows); /* stable, and the daemon lists by name */
    return rows;
}

static char *draw_bar(JsonObject *vm, unsigned width)
{
    static const char *const parts[] = {"resident_bytes", "compressed_bytes", "disk_bytes"};
    char *bar = g_strnfill(width, ' ');
    double ram = MAX(member_double(vm, "ram_bytes"), 1), sum = 0;
    unsigned at = 0;

    for (size_t i = 0; i < G_N_ELEMENTS(parts); i++) {
        sum += member_double(vm, parts[i]);
        for (; at < width && at + 0.5 <= sum / ram * width; at++)
            bar[at] = "#+."[i];
    }
    return bar;
}

static void add_row(GPtrArray *lines, const Row *row, unsigned name_width, unsigned bar_width)
{
    JsonObject *vm = row->vm;
    g_autofree char *name = text_fit(view_word(vm, "name"), name_width);
    g_autofree char *start = g_strdup_printf("%s %-3.3s ", name, view_word(vm, "class"));
    const char *alarm = member_string(vm, "alarm"), *reason = member_string(vm, "reason");

    if (alarm || !member_string(vm, "engine")) {
        const char *why = alarm ? alarm : reason;

        add_text(lines,
                 g_strconcat(start, alarm ? "ALARM" : view_word(vm, "state"), why ? ": " : NULL,
                             why, NULL),
                 alarm, name_width + bar_width + FIXED_WIDTH);
        return;
    }

    TopLine *line = g_new0(TopLine, 1);
    line->before = g_strconcat(start, "[", NULL);
    line->bar = draw_bar(vm, bar_width);
    line->after = g_strdup_printf("]" FIGURES, view_size_short(vm, "resident_bytes").text,
                                  size_format_short(view_compressed_bytes(vm)).text,
                                  view_size_short(vm, "disk_bytes").text,
                                  row->has_rates ? view_count(row->swap_ins_per_second).text : "-",
                                  row->p99_ns ? view_duration(row->p99_ns).text : "-");
    g_ptr_array_add(lines, line);
}

/* The number that follows the key in a file of the kernel's, or -1. */
static double read_figure(const char *path, const char *key)
{
    g_autofree char *content = NULL;
    const char *at = g_file_get_contents(path, &content, NULL, NULL) ? strstr(content, key) : NULL;

    return at ? g_ascii_strtod(at + strlen(key), NULL) : -1;
}

static char *describe_host(unsigned vm_count)
{
    double available_kib = read_figure("/proc/meminfo", "MemAvailable:");
    double some = read_figure("/proc/pressure/memory", "some avg10=");
    double full = read_figure("/proc/pressure/memory", "full avg10=");
    g_autofree char *pressure =
        some < 0 ? g_strdup("unknown") : g_strdup_printf("some %.1f%%, full %.1f%%", some, full);

    return g_strdup_printf("Host: %u VM%s, %s available, memory pressure %s", vm_count,
                           vm_count == 1 ? "" : "s",
                           size_format((uint64_t)MAX(available_kib, 0) * 1024).text, pressure);
}

static void add_summary(GPtrArray *lines, JsonObject *host, unsigned vm_count, unsigned columns)
{
    const char *unmet = member_string(host, "unmet");
    const char *libvirt = member_string(host, "libvirt_problem");

    add_text(lines, view_budget(host), false, columns);
    add_text(lines, describe_host(vm_count), false, columns);
    if (unmet)
        add_text(lines, g_strconcat("BUDGET NOT MET: ", unmet, NULL), true, columns);
    if (libvirt)
        add_text(lines, g_strconcat("NO LIBVIRT: ", libvirt, NULL), true, columns);
    add_text(lines, g_strdup(""), false, columns);
}

TopFrame top_frame_new(const TopSample *before, const TopSample *now, TopOrder order,
                       unsigned columns)
{
    g_autoptr(GArray) rows = list_rows(before, now, order);
    TopFrame frame = {g_ptr_array_new_with_free_func(line_free),
                      g_ptr_array_new_with_free_func(line_free)};
    unsigned room = MAX(columns, FIXED_WIDTH + MIN_BAR + MIN_NAME) - FIXED_WIDTH;
    unsigned name_width = MIN_NAME;

    for (unsigned i = 0; i < rows->len; i++) {
        g_autofree char *name = text_sanitize(view_word(g_array_index(rows, Row, i).vm, "name"));
        name_width = MAX(name_width, text_width(name));
    }
    name_width = MIN(name_width, MIN(room - MIN_BAR, room / 2));

    unsigned bar_width = room - name_width;
    add_summary(frame.head, member_object(now->status, "host"), rows->len, columns);
    add_text(frame.head,
             g_strdup_printf("%-*s CLS %-*s" FIGURES, (int)name_width, "NAME", (int)bar_width + 2,
                             "GUEST RAM", "RES", "COMPR", "DISK", "SWAP-IN/s", "P99"),
             false, columns);
    for (unsigned i = 0; i < rows->len; i++)
        add_row(frame.rows, &g_array_index(rows, Row, i), name_width, bar_width);
    return frame;
}

void top_frame_clear(TopFrame *frame)
{
    g_ptr_array_unref(frame->head);
    g_ptr_array_unref(frame->rows);
}
