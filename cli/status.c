/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtier status and vmtier budget. */
#include <stdio.h>
#include <stdlib.h>

#include "config/config.h"
#include "view.h"

#define LABEL 12

static void print_host(JsonObject *host)
{
    g_autofree char *budget = view_budget(host);

    view_field("", 0, "%s", budget);
    if (member_string(host, "unmet"))
        view_field("", 0, "BUDGET NOT MET: %s", member_string(host, "unmet"));
    if (member_string(host, "unbacked"))
        view_field("", 0, "BUDGET TOO LARGE: %s", member_string(host, "unbacked"));
    if (member_string(host, "libvirt_problem"))
        view_field("", 0, "NO LIBVIRT: %s", member_string(host, "libvirt_problem"));
}

/* What it hides if it is active, or else why it hides nothing. */
static char *describe_agent(JsonObject *agent)
{
    const char *state = view_word(agent, "state");

    if (g_str_equal(state, "active"))
        return g_strdup_printf("hides %s", view_size_short(agent, "hidden_bytes").text);
    return g_strdup(g_str_equal(state, "no-channel") ? "-" : state);
}

static void add_row(Table *table, JsonObject *vm)
{
    uint64_t sizes[] = {member_uint(vm, "resident_bytes"), view_compressed_bytes(vm),
                        member_uint(vm, "pool_bytes"), member_uint(vm, "disk_bytes")};
    bool attached = member_string(vm, "engine");
    double swap_ins = member_double(vm, "swap_ins_pool") + member_double(vm, "swap_ins_disk");
    g_autofree char *agent = describe_agent(member_object(vm, "agent"));

    table_add(table, view_word(vm, "name"));
    table_add(table, view_word(vm, "class"));
    table_add(table, member_string(vm, "alarm") ? "ALARM" : view_word(vm, "state"));
    table_add(table, view_size_short(vm, "ram_bytes").text);
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++)
        table_add(table, attached || sizes[i] ? size_format_short(sizes[i]).text : "-");
    table_add(table, attached ? view_count(swap_ins).text : "-");
    table_add(table, agent);
}

/* VMs with the same text share one paragraph: a fleet tends to have one reason. */
static void print_remarks(const GPtrArray *vms, const char *member, const char *prefix)
{
    g_autoptr(GHashTable) done = g_hash_table_new(g_str_hash, g_str_equal);

    for (unsigned i = 0; i < vms->len; i++) {
        const char *text = member_string(vms->pdata[i], member);

        /* An alarm has said it already. */
        if (!g_str_equal(member, "alarm") &&
            !g_strcmp0(text, member_string(vms->pdata[i], "alarm")))
            continue;
        if (!text || !g_hash_table_add(done, (char *)text))
            continue;
        g_autoptr(GString) names = g_string_new(view_word(vms->pdata[i], "name"));
        for (unsigned j = i + 1; j < vms->len; j++) {
            if (!g_strcmp0(member_string(vms->pdata[j], member), text))
                g_string_append_printf(names, ", %s", view_word(vms->pdata[j], "name"));
        }
        if (g_hash_table_size(done) == 1)
            putchar('\n');
        view_field("", 0, "%s%s: %s", prefix, names->str, text);
    }
}

static void print_overview(JsonObject *status)
{
    static const char *const headings[] = {"NAME",      "CLASS",  "STATE", ">RAM",
                                           ">RESIDENT", ">COMPR", ">POOL", ">DISK",
                                           ">SWAP-INS", "AGENT",  NULL};
    g_autoptr(GPtrArray) vms = member_objects(status, "vms");

    print_host(member_object(status, "host"));
    putchar('\n');
    if (vms->len) {
        Table *table = table_new(headings);

        for (unsigned i = 0; i < vms->len; i++)
            add_row(table, vms->pdata[i]);
        table_print(table);
    } else {
        view_field("", 0, "No running VM has a tag; tag one with 'vmtier set VM --class lc'.");
    }
    print_remarks(vms, "alarm", "ALARM on ");
    print_remarks(vms, "held_back", "Held back: ");
    print_remarks(vms, "reason", "");
    print_remarks(vms, "engine_reason", "Kernel engine on ");
    print_remarks(vms, "engine_limits", "");
    putchar('\n');
    view_tiers(status);
}

static void print_faults(const char *label, JsonObject *latency)
{
    if (member_uint(latency, "count"))
        view_field(label, LABEL, "%s faults, p50 %s, p99 %s",
                   view_count(member_double(latency, "count")).text,
                   view_duration(member_uint(latency, "p50_ns")).text,
                   view_duration(member_uint(latency, "p99_ns")).text);
}

static void print_agent(JsonObject *agent)
{
    const char *state = view_word(agent, "state");

    if (g_str_equal(state, "no-channel")) {
        view_field("Agent", LABEL, "no channel; 'vmtier set' with --prepare adds one");
        return;
    }
    if (g_str_equal(state, "absent")) {
        view_field("Agent", LABEL, "absent; install vmtier-agent in the guest");
        return;
    }
    if (member_string(agent, "reason"))
        view_field("Agent", LABEL,
                   "it hides nothing, since %s; upgrade vmtier-agent, or boot another kernel",
                   member_string(agent, "reason"));
    else if (g_str_equal(state, "no-module"))
        view_field("Agent", LABEL, "running without its module, so it hides nothing");
    else
        view_field("Agent", LABEL, "%s, hides %s from the guest's swap", state,
                   view_size(agent, "hidden_bytes").text);
    view_field("Guest", LABEL, "%s available; swap %s of %s, %s in, %s out",
               view_size(agent, "available_bytes").text, view_size(agent, "swap_used_bytes").text,
               view_size(agent, "swap_total_bytes").text, view_size(agent, "swapped_in_bytes").text,
               view_size(agent, "swapped_out_bytes").text);
    if (json_object_has_member(agent, "pressure_some") &&
        !json_object_get_null_member(agent, "pressure_some"))
        view_field("Pressure", LABEL, "some %.1f%%, full %.1f%% of the last 10 s, in the guest",
                   100 * member_double(agent, "pressure_some"),
                   100 * member_double(agent, "pressure_full"));
}

static void print_memory(JsonObject *vm)
{
    JsonObject *faults = member_object(vm, "faults");
    const char *source = member_string(vm, "sampler_source");
    const char *through =
        g_strcmp0(source, "module") == 0 ? " (host module)" : " (idle page tracking)";

    view_field("Engine", LABEL, "%s, sampler %s%s, policy %s", view_word(vm, "engine"),
               view_word(vm, "sampler"), source ? through : "", view_word(vm, "policy"));
    if (member_string(vm, "engine_reason"))
        view_field("Because", LABEL, "%s", member_string(vm, "engine_reason"));
    if (member_string(vm, "engine_limits"))
        view_field("Limits", LABEL, "%s", member_string(vm, "engine_limits"));
    view_field("Resident", LABEL, "%s, of which %s cold and %s warm",
               view_size(vm, "resident_bytes").text, view_size(vm, "cold_bytes").text,
               view_size(vm, "warm_bytes").text);
    if (member_uint(vm, "huge_bytes"))
        view_field("Huge pages", LABEL, "%s of that", view_size(vm, "huge_bytes").text);
    if (member_uint(vm, "host_swapped_bytes"))
        view_field("Host swap", LABEL, "holds about %s of that",
                   view_size(vm, "host_swapped_bytes").text);
    if (g_str_equal(view_word(vm, "sampler"), "refault"))
        view_field("", LABEL, "(rss in top and virsh dommemstat is lower: sampling unmaps pages)");
    view_field("Overhead", LABEL, "%s for QEMU itself and the daemon's records, outside the budget",
               view_size(vm, "overhead_bytes").text);
    view_field("Pool", LABEL, "%s compressed into %s", size_format(view_compressed_bytes(vm)).text,
               view_size(vm, "pool_bytes").text);
    view_field("Zero pages", LABEL, "%s evicted, which take no room",
               view_size(vm, "same_filled_bytes").text);
    view_field("Disk", LABEL, "%s", view_size(vm, "disk_bytes").text);
    view_field("Swap-ins", LABEL, "%s from the pool, %s from disk",
               view_count(member_double(vm, "swap_ins_pool")).text,
               view_count(member_double(vm, "swap_ins_disk")).text);
    print_faults("From pool", member_object(faults, "pool"));
    print_faults("From disk", member_object(faults, "disk"));
    print_faults("First touch", member_object(faults, "first_touch"));
    print_agent(member_object(vm, "agent"));
}

static void print_details(JsonObject *vm)
{
    const char *reason = member_string(vm, "reason");

    view_field("Name", LABEL, "%s", view_word(vm, "name"));
    view_field("State", LABEL, "%s%s%s", view_word(vm, "state"), reason ? ": " : "",
               reason ? reason : "");
    if (member_string(vm, "alarm"))
        view_field("ALARM", LABEL, "%s", member_string(vm, "alarm"));
    if (member_string(vm, "held_back") &&
        g_strcmp0(member_string(vm, "held_back"), member_string(vm, "alarm")))
        view_field("Held back", LABEL, "%s", member_string(vm, "held_back"));
    view_field("Class", LABEL, "%s, min %s, max %s, shares %u", view_word(vm, "class"),
               view_size(vm, "min_bytes").text, view_size(vm, "max_bytes").text,
               (unsigned)member_uint(vm, "shares"));
    view_field("RAM", LABEL, "%s", view_size(vm, "ram_bytes").text);
    if (member_string(vm, "engine"))
        print_memory(vm);
}

int cli_status(Cli *cli, int argc, char **argv)
{
    gboolean json = FALSE;
    g_auto(GStrv) operands = cli_parse_json(cli, argc, argv, &json, 0, 1);
    g_autoptr(GError) error = NULL;

    if (!operands)
        return EXIT_USAGE;

    g_autoptr(JsonObject) status = cli_ask(cli, "status", &error, "vm", operands[0], NULL);
    if (!status)
        return cli_fail("%s", error->message);
    if (json)
        return cli_print_json(status);

    g_autoptr(GPtrArray) vms = member_objects(status, "vms");
    if (operands[0] && vms->len)
        print_details(vms->pdata[0]);
    else
        print_overview(status);
    return EXIT_SUCCESS;
}

int cli_budget(Cli *cli, int argc, char **argv)
{
    gboolean json = FALSE;
    g_auto(GStrv) operands = cli_parse_json(cli, argc, argv, &json, 0, 1);
    g_autoptr(GError) error = NULL;
    uint64_t budget_bytes;

    if (!operands)
        return EXIT_USAGE;
    if (operands[0] && !config_parse_budget(operands[0], &budget_bytes, &error))
        return cli_usage(cli, "%s", error->message);

    g_autoptr(JsonObject) host = cli_ask(cli, "budget", &error, "size", operands[0], NULL);
    if (!host)
        return cli_fail("%s", error->message);
    if (json)
        return cli_print_json(host);
    print_host(host);
    return EXIT_SUCCESS;
}
