/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtier set and vmtier check. */
#include <stdlib.h>
#include <string.h>

#include "util/error.h"
#include "util/text.h"
#include "view.h"
#include "virt/emulator.h"
#include "virt/report.h"

#define LABEL 8

static void print_blocker(const char *name)
{
    for (Blocker blocker = 0; blocker < BLOCKER_COUNT; blocker++) {
        if (!g_strcmp0(name, blocker_name(blocker))) {
            view_field("Blocker", LABEL, "%s: %s", name, blocker_advice(blocker));
            return;
        }
    }
    view_field("Blocker", LABEL, "%s", name);
}

static void print_texts(const char *label, JsonArray *texts)
{
    for (unsigned i = 0; texts && i < json_array_get_length(texts); i++)
        view_field(label, LABEL, "%s", json_array_get_string_element(texts, i));
}

/* A daemon of the first release tells none of this. */
static void print_outlook(JsonObject *report)
{
    JsonArray *edits = member_array(report, "edits");
    const char *engine = member_string(report, "next_engine");
    const char *reason = member_string(report, "next_engine_reason");

    print_texts("Edit", edits);
    if (member_string(report, "not_prepared"))
        view_field("Kept", LABEL, "its QEMU, RAM and CPU stay as they were, since %s",
                   member_string(report, "not_prepared"));
    if (edits && json_array_get_length(edits) > 0 && member_bool(report, "running"))
        view_field("Next", LABEL,
                   "shut the VM down and start it to use the new XML; a reboot is not enough");
    if (reason)
        view_field("Verdict", LABEL, "%s at its next start: %s",
                   !engine                        ? "no engine"
                   : g_str_equal(engine, "pager") ? "the pager"
                                                  : "the kernel engine",
                   reason);
}

/* With prepared, --prepare has just been given, and is no advice. */
static void print_report(JsonObject *report, bool prepared)
{
    JsonArray *blockers = member_array(report, "pager_blockers");
    unsigned blocker_count = blockers ? json_array_get_length(blockers) : 0;

    view_field("Name", LABEL, "%s", view_word(report, "name"));
    view_field("RAM", LABEL, "%s", view_size(report, "ram_bytes").text);
    if (member_string(report, "class"))
        view_field("Class", LABEL, "%s, min %s, max %s, shares %u", view_word(report, "class"),
                   view_size(report, "min_bytes").text, view_size(report, "max_bytes").text,
                   (unsigned)member_uint(report, "shares"));
    else
        view_field("Class", LABEL, "none: vmtier leaves it alone until 'vmtier set' tags it");

    if (member_string(report, "engine") && !g_str_equal(view_word(report, "engine"), "auto"))
        view_field("Engine", LABEL, "only %s", view_word(report, "engine"));
    for (unsigned i = 0; i < blocker_count; i++) {
        const char *name = json_array_get_string_element(blockers, i);

        if (!prepared || g_strcmp0(name, blocker_name(BLOCKER_PRIVATE_MEMORY)) != 0)
            print_blocker(name);
    }
    if (!blocker_count)
        view_field("Pager", LABEL, "no blockers");
    print_texts("Note", member_array(report, "notes"));
    print_outlook(report);
}

static JsonObject *check_file(const char *name, const char *qemu, GError **error)
{
    const char *path = g_str_equal(name, "-") ? "/dev/stdin" : name;
    g_autoptr(GBytes) xml = text_read_file(path, DOMAIN_MAX_XML_BYTES, error);
    g_autoptr(VirtDomain) domain = xml ? virt_domain_parse(xml, path, error) : NULL;

    g_autoptr(Outlook) outlook = outlook_new();
    VirtHost host = virt_host_read(qemu ? qemu : EMULATOR_DEFAULT_PATH);

    if (domain && domain->tag_error)
        fail(error, VMTIER_ERROR_INVALID, "%s", domain->tag_error);
    if (!domain || domain->tag_error)
        return NULL;
    outlook_judge(outlook, domain, &host);
    return virt_domain_report(domain, outlook);
}

/* libvirt allows no slash in a domain's name. */
static bool names_file(const char *text)
{
    g_autofree char *lower = g_ascii_strdown(text, -1);

    return strchr(text, '/') || g_str_equal(text, "-") || g_str_has_suffix(lower, ".xml") ||
           g_file_test(text, G_FILE_TEST_IS_REGULAR);
}

int cli_check(Cli *cli, int argc, char **argv)
{
    g_autofree char *qemu = NULL;
    gboolean json = FALSE;
    const GOptionEntry entries[] = {
        {"qemu", 0, 0, G_OPTION_ARG_FILENAME, &qemu, "The pager's QEMU, for a FILE", "PROGRAM"},
        CLI_JSON_OPTION(json),
        {0},
    };
    g_auto(GStrv) operands = cli_parse(cli, argc, argv, entries, 1, 1);
    g_autoptr(GError) error = NULL;

    if (!operands)
        return EXIT_USAGE;

    bool is_file = names_file(operands[0]);
    if (qemu && !is_file)
        return cli_usage(cli, "--qemu is for a file; for a VM, set emulator in vmtier.conf");

    g_autoptr(JsonObject) report = is_file ? check_file(operands[0], qemu, &error)
                                           : cli_ask(cli, "check", &error, "vm", operands[0], NULL);
    if (!report && is_file)
        return cli_fail("%s", error->message);
    if (!report)
        return cli_fail("%s, which is no file here: %s", operands[0], error->message);
    if (json)
        return cli_print_json(report);
    print_report(report, false);
    return EXIT_SUCCESS;
}

static bool check_tag(const VmTagText *text, bool edits, GError **error)
{
    const char *values[] = {text->vm_class, text->min, text->max, text->shares, text->engine};

    for (size_t i = 0; i < G_N_ELEMENTS(values); i++) {
        if (values[i] && !*values[i])
            return fail(error, VMTIER_ERROR_INVALID,
                        "a value is empty; leave its option out to keep the present one");
    }
    if (vm_tag_text_is_empty(text) && !edits)
        return fail(error, VMTIER_ERROR_INVALID,
                    "there is nothing to set; give --class lc, be or off, or another option");
    return vm_tag_text_check(text, error);
}

int cli_set(Cli *cli, int argc, char **argv)
{
    g_autofree char *vm_class = NULL, *min = NULL, *max = NULL, *shares = NULL, *engine = NULL;
    gboolean prepare = FALSE, unprepare = FALSE, json = FALSE;
    const GOptionEntry entries[] = {
        {"class", 0, 0, G_OPTION_ARG_FILENAME, &vm_class,
         "lc, be or off; required for a VM that has none", "CLASS"},
        {"min", 0, 0, G_OPTION_ARG_FILENAME, &min, "What is never taken away", "SIZE"},
        {"max", 0, 0, G_OPTION_ARG_FILENAME, &max, "The cap on resident plus pool, or none",
         "SIZE"},
        {"shares", 0, 0, G_OPTION_ARG_FILENAME, &shares, "Its weight within its class", "N"},
        {"engine", 0, 0, G_OPTION_ARG_FILENAME, &engine, "auto, pager or kernel", "ENGINE"},
        {"prepare", 0, 0, G_OPTION_ARG_NONE, &prepare, "Ready the XML for the pager", NULL},
        {"unprepare", 0, 0, G_OPTION_ARG_NONE, &unprepare, "Take those edits back", NULL},
        CLI_JSON_OPTION(json),
        {0},
    };
    g_auto(GStrv) operands = cli_parse(cli, argc, argv, entries, 1, 1);
    g_autoptr(GError) error = NULL;

    if (!operands)
        return EXIT_USAGE;
    if (!check_tag(&(VmTagText){vm_class, min, max, shares, engine}, prepare || unprepare, &error))
        return cli_usage(cli, "%s", error->message);
    if (prepare && unprepare)
        return cli_usage(cli, "--prepare and --unprepare exclude each other; give one");

    g_autoptr(JsonObject) arguments = json_object_new();
    member_set_string(arguments, "vm", operands[0]);
    member_set_string(arguments, "class", vm_class ? vm_class : "");
    member_set_string(arguments, "min", min ? min : "");
    member_set_string(arguments, "max", max ? max : "");
    member_set_string(arguments, "shares", shares ? shares : "");
    member_set_string(arguments, "engine", engine ? engine : "");
    json_object_set_boolean_member(arguments, "prepare", prepare);
    json_object_set_boolean_member(arguments, "unprepare", unprepare);

    g_autoptr(JsonObject) report =
        cli_call(cli, &(CliCall){.command = "set", .arguments = arguments}, &error);
    if (!report)
        return cli_fail("%s", error->message);
    if (json)
        return cli_print_json(report);
    print_report(report, prepare);
    return EXIT_SUCCESS;
}
