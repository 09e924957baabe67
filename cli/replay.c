/* SPDX-License-Identifier: GPL-2.0-or-later */
/* `vmtier replay`: the swap-in rate of a recorded VM, against the memory that it is given. */
#include "replay.h"

#include <stdlib.h>
#include <string.h>

#include "cli.h"
#include "util/clock.h"
#include "util/error.h"
#include "util/size.h"
#include "util/text.h"

#define MAX_FILE_BYTES     (2 * GIB)
#define DEFAULT_CAPACITIES "100%,90%,75%,50%,25%,10%"
#define DEFAULT_POLICIES   "reuse,clock,mglru"

typedef struct {
    char *capacities, *policies, *class, *warm_up;
    char **settings;
    gboolean json;
} Words;

typedef struct {
    ReplaySetup setup;
    double warm_up;
    GArray *capacities; /* SizeSpec */
    GArray *policies;   /* PolicyKind */
} Request;

static void words_clear(Words *words)
{
    g_free(words->capacities);
    g_free(words->policies);
    g_free(words->class);
    g_free(words->warm_up);
    g_strfreev(words->settings);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Words, words_clear)

static void request_clear(Request *request)
{
    g_array_unref(request->capacities);
    g_array_unref(request->policies);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Request, request_clear)

static bool parse_flag(const char *flag, OptionSpec spec, void *field, const char *text,
                       GError **error)
{
    if (option_set(&spec, field, text, error))
        return true;
    g_prefix_error(error, "%s: ", flag);
    return false;
}

static bool apply_setting(TrackerOptions *options, const char *setting, GError **error)
{
    g_auto(GStrv) parts = g_strsplit(setting, "=", 2);
    g_autofree char *quoted = text_quote(setting);

    if (g_strv_length(parts) == 2)
        for (const OptionSpec *spec = tracker_option_table; spec->key; spec++)
            if (g_ascii_strcasecmp(spec->key, g_strstrip(parts[0])) == 0)
                return parse_flag(spec->key, *spec, options, parts[1], error);
    return fail(error, VMTIER_ERROR_INVALID,
                "--set %s: write KEY=VALUE with a key of [policy] or [sampling], such as "
                "mglru-scan=all",
                quoted);
}

static bool parse_lists(const Words *words, Request *request, GError **error)
{
    g_auto(GStrv) sizes = g_strsplit(words->capacities ?: DEFAULT_CAPACITIES, ",", -1);
    g_auto(GStrv) names = g_strsplit(words->policies ?: DEFAULT_POLICIES, ",", -1);

    if (!sizes[0] || !names[0])
        return fail(error, VMTIER_ERROR_INVALID, "--capacity and --policy need at least one value");
    for (char **text = sizes; *text; text++) {
        SizeSpec size;

        if (!size_spec_parse(*text, &size, error)) {
            g_prefix_error(error, "--capacity: ");
            return false;
        }
        g_array_append_val(request->capacities, size);
    }
    for (char **text = names; *text; text++) {
        OptionSpec spec = {.type = OPTION_CHOICE, .choices = policy_names};
        PolicyKind kind;

        if (!parse_flag("--policy", spec, &kind, *text, error))
            return false;
        g_array_append_val(request->policies, kind);
    }
    return true;
}

static bool parse_request(const Words *words, Request *request, GError **error)
{
    static const char *const classes[] = {"lc", "be", NULL};
    OptionSpec class_spec = {.type = OPTION_CHOICE, .choices = classes};
    OptionSpec warm_up_spec = {.type = OPTION_FRACTION, .max = 0.9};
    unsigned class;

    options_init(tracker_option_table, &request->setup.tracker);
    for (char **setting = words->settings; setting && *setting; setting++)
        if (!apply_setting(&request->setup.tracker, *setting, error))
            return false;
    if (!parse_flag("--class", class_spec, &class, words->class ?: "lc", error) ||
        !parse_flag("--warm-up", warm_up_spec, &request->warm_up, words->warm_up ?: "25%", error))
        return false;
    request->setup.class = class == 0 ? VM_CLASS_LC : VM_CLASS_BE;
    return parse_lists(words, request, error);
}

static double seconds_at(const Recording *recording, unsigned pass)
{
    return (double)g_array_index(recording->passes, Pass, pass).time_ns / (double)NS_PER_SECOND;
}

static JsonObject *replay_at_capacity(const Recording *recording, const Request *request,
                                      ReplaySetup setup, GError **error)
{
    g_autoptr(JsonObject) row = json_object_new();
    JsonObject *policies = json_object_new();
    double total_ns = seconds_at(recording, recording->passes->len - 1) * (double)NS_PER_SECOND;

    member_set_uint(row, "capacity_bytes",
                    (uint64_t)setup.capacity * recording->header.frame_bytes);
    member_set_uint(row, "optimum_swap_ins",
                    replay_optimum(recording, setup.capacity, setup.warm_up_passes));
    json_object_set_object_member(row, "policies", policies);
    for (unsigned i = 0; i < request->policies->len; i++) {
        ReplayResult result;

        setup.tracker.policy.kind = g_array_index(request->policies, PolicyKind, i);
        if (!replay_run(recording, &setup, &result, error))
            return NULL;

        JsonObject *entry = json_object_new();
        member_set_uint(entry, "swap_ins", result.swap_ins);
        json_object_set_double_member(entry, "guest_slowdown",
                                      (double)result.guest_cost_ns / total_ns);
        json_object_set_double_member(entry, "cpu", (double)result.cpu_ns / total_ns);
        json_object_set_object_member(policies, policy_names[setup.tracker.policy.kind], entry);
    }
    return g_steal_pointer(&row);
}

static JsonObject *describe(const Recording *recording, unsigned warm_up_passes)
{
    JsonObject *report = json_object_new();
    uint64_t frame_bytes = recording->header.frame_bytes;
    double seconds = seconds_at(recording, recording->passes->len - 1);

    member_set_uint(report, "ram_bytes", recording->header.ram_bytes);
    member_set_uint(report, "present_bytes", recording->present_frames * frame_bytes);
    member_set_uint(report, "touched_bytes", recording->touched_frames * frame_bytes);
    member_set_uint(report, "passes", recording->passes->len);
    member_set_uint(report, "recorded_swap_ins", recording->recorded_swap_ins);
    json_object_set_boolean_member(report, "cut_short", recording->cut_short);
    json_object_set_double_member(report, "seconds", seconds);
    json_object_set_double_member(report, "counted_seconds",
                                  seconds - seconds_at(recording, warm_up_passes - 1));
    json_object_set_array_member(report, "capacities", json_array_new());
    return report;
}

static JsonObject *replay_all(const Recording *recording, const Request *request, GError **error)
{
    ReplaySetup setup = request->setup;
    uint64_t frame_bytes = recording->header.frame_bytes;

    setup.warm_up_passes = 1 + (unsigned)(request->warm_up * (recording->passes->len - 1));

    g_autoptr(JsonObject) report = describe(recording, setup.warm_up_passes);
    for (unsigned i = 0; i < request->capacities->len; i++) {
        uint64_t bytes = size_spec_resolve(&g_array_index(request->capacities, SizeSpec, i),
                                           recording->touched_frames * frame_bytes);

        setup.capacity = (FrameCount)CLAMP(bytes / frame_bytes, 1, VM_MAX_FRAMES);

        JsonObject *row = replay_at_capacity(recording, request, setup, error);
        if (!row)
            return NULL;
        json_array_add_object_element(member_array(report, "capacities"), row);
    }
    return g_steal_pointer(&report);
}

static void print_row(JsonObject *report, JsonObject *row, const GArray *policies)
{
    g_autoptr(GString) line = g_string_new(NULL);
    double seconds = member_double(report, "counted_seconds");
    uint64_t bytes = member_uint(row, "capacity_bytes");

    g_string_printf(line, "%10s %9.0f%%", size_format(bytes).text,
                    100.0 * (double)bytes /
                        (double)MAX(member_uint(report, "touched_bytes"), bytes > 0));
    for (unsigned i = 0; i < policies->len; i++) {
        const char *name = policy_names[g_array_index(policies, PolicyKind, i)];
        JsonObject *entry = member_object(member_object(row, "policies"), name);

        g_string_append_printf(line, " %9.1f", (double)member_uint(entry, "swap_ins") / seconds);
    }
    cli_print("%s %9.1f", line->str, (double)member_uint(row, "optimum_swap_ins") / seconds);
}

static void print_report(JsonObject *report, const GArray *policies)
{
    g_autoptr(GString) heading = g_string_new("  CAPACITY OF TOUCHED");
    JsonArray *rows = member_array(report, "capacities");

    cli_print("In %.1f s the VM touched %s. It held %s of its %s.",
              member_double(report, "seconds"),
              size_format(member_uint(report, "touched_bytes")).text,
              size_format(member_uint(report, "present_bytes")).text,
              size_format(member_uint(report, "ram_bytes")).text);
    if (member_bool(report, "cut_short"))
        cli_print("The trace was cut short; this is up to its last whole pass.");
    cli_print("Swap-ins per second, over the last %.1f s:",
              member_double(report, "counted_seconds"));
    cli_print("%s", "");
    for (unsigned i = 0; i < policies->len; i++)
        g_string_append_printf(heading, " %9s",
                               policy_names[g_array_index(policies, PolicyKind, i)]);
    cli_print("%s %9s", heading->str, "optimum");
    for (unsigned i = 0; i < json_array_get_length(rows); i++)
        print_row(report, json_array_get_object_element(rows, i), policies);
}

static Recording *read_recording(const char *path, GError **error)
{
    uint64_t memory_bytes = size_of_host_ram() / 4;
    g_autoptr(GBytes) bytes = text_read_file(path, MIN(MAX_FILE_BYTES, memory_bytes), error);

    if (!bytes)
        return NULL;

    Recording *recording = recording_parse(bytes, memory_bytes, error);
    if (!recording)
        g_prefix_error(error, "%s: ", path);
    return recording;
}

int cli_replay(Cli *cli, int argc, char **argv)
{
    g_auto(Words) words = {0};
    const GOptionEntry entries[] = {
        {"capacity", 0, 0, G_OPTION_ARG_STRING, &words.capacities,
         "Sizes, or percentages of the touched memory", "SIZE,..."},
        {"policy", 0, 0, G_OPTION_ARG_STRING, &words.policies, "Any of reuse, clock and mglru",
         "NAME,..."},
        {"class", 0, 0, G_OPTION_ARG_STRING, &words.class,
         "The class whose sampling budget applies (lc)", "lc|be"},
        {"warm-up", 0, 0, G_OPTION_ARG_STRING, &words.warm_up,
         "The part of the trace that is not counted (25%)", "PERCENT"},
        {"set", 0, 0, G_OPTION_ARG_STRING_ARRAY, &words.settings,
         "A setting of [policy] or [sampling]; may be repeated", "KEY=VALUE"},
        {"json", 0, 0, G_OPTION_ARG_NONE, &words.json, "Print JSON", NULL},
        {0},
    };
    g_auto(GStrv) operands = cli_parse(cli, argc, argv, entries, 1, 1);
    g_auto(Request) request = {.capacities = g_array_new(false, false, sizeof(SizeSpec)),
                               .policies = g_array_new(false, false, sizeof(PolicyKind))};
    g_autoptr(GError) error = NULL;

    if (!operands)
        return EXIT_USAGE;
    if (!parse_request(&words, &request, &error))
        return cli_usage(cli, "%s", error->message);

    g_autoptr(Recording) recording = read_recording(operands[0], &error);
    g_autoptr(JsonObject) report = recording ? replay_all(recording, &request, &error) : NULL;
    if (!report)
        return cli_fail("%s", error->message);
    if (words.json)
        return cli_print_json(report);
    print_report(report, request.policies);
    return EXIT_SUCCESS;
}
