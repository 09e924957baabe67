/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtier doctor: what the daemon says of itself, and the report. */
#include "doctor.h"

#include <stdlib.h>
#include <string.h>

#include "view.h"

#define LABEL 19

void doctor_add(JsonArray *findings, const char *name, Verdict verdict, const char *fix,
                const char *format, ...)
{
    static const char *const verdicts[] = {"ok", "warn", "fail"};
    JsonObject *finding = json_object_new();
    va_list arguments;

    va_start(arguments, format);
    g_autofree char *detail = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    member_set_string(finding, "name", name);
    member_set_string(finding, "verdict", verdicts[verdict]);
    member_set_string(finding, "detail", detail);
    member_set_string(finding, "mend", fix);
    json_array_add_object_element(findings, finding);
}

static void check_libvirt(JsonArray *findings, JsonObject *host)
{
    if (member_string(host, "libvirt_problem"))
        doctor_add(findings, "libvirt", VERDICT_FAIL, "systemctl start libvirtd", "%s",
                   member_string(host, "libvirt_problem"));
    else if (member_string(host, "libvirt"))
        doctor_add(findings, "libvirt", VERDICT_OK, NULL, "%s", member_string(host, "libvirt"));
    else
        doctor_add(findings, "libvirt", VERDICT_OK, NULL, "not used; VMs attach by vm.sock");
}

static void check_tiers(JsonArray *findings, JsonObject *status)
{
    g_autoptr(GPtrArray) tiers = member_objects(status, "tiers");

    if (!tiers->len)
        doctor_add(findings, "tier", VERDICT_WARN, "vmtier tier add /var/lib/vmtier",
                   "there is none, so nothing can go to disk");
    for (unsigned i = 0; i < tiers->len; i++) {
        const char *path = view_word(tiers->pdata[i], "path");
        const char *health = view_word(tiers->pdata[i], "health");
        g_autofree char *quoted = g_shell_quote(path);
        g_autofree char *replace =
            g_strdup_printf("vmtier tier add OTHER-PATH && vmtier tier drain %s", quoted);

        if (g_str_equal(health, "failing"))
            doctor_add(findings, "tier", VERDICT_FAIL, replace, "%s is failing", path);
        else if (g_str_equal(health, "full"))
            doctor_add(findings, "tier", VERDICT_WARN, "vmtier tier add OTHER-PATH", "%s is full",
                       path);
        else if (!member_bool(tiers->pdata[i], "direct"))
            doctor_add(findings, "tier", VERDICT_WARN, replace,
                       "%s has no direct I/O, so its pages pass through the host's RAM", path);
        else
            doctor_add(findings, "tier", VERDICT_OK, NULL, "%s is %s, with %s of %s used", path,
                       health, view_size(tiers->pdata[i], "used_bytes").text,
                       view_size(tiers->pdata[i], "limit_bytes").text);
    }
}

static void check_vms(JsonArray *findings, JsonObject *status)
{
    g_autoptr(GPtrArray) vms = member_objects(status, "vms");
    const char *unmet = member_string(member_object(status, "host"), "unmet");
    const char *unbacked = member_string(member_object(status, "host"), "unbacked");
    unsigned managed = 0, alarms = 0;

    for (unsigned i = 0; i < vms->len; i++) {
        managed += g_str_equal(view_word(vms->pdata[i], "state"), "managed");
        alarms += member_string(vms->pdata[i], "alarm") != NULL;
    }
    if (unmet)
        doctor_add(findings, "budget", VERDICT_WARN, "vmtier budget LARGER-SIZE", "not met: %s",
                   unmet);
    if (unbacked)
        doctor_add(findings, "backing", VERDICT_WARN, "vmtier budget auto", "%s", unbacked);
    if (alarms)
        doctor_add(findings, "vms", VERDICT_FAIL, "vmtier status", "%u with an alarm", alarms);
    else if (!vms->len)
        doctor_add(findings, "vms", VERDICT_WARN, "vmtier set VM --class lc --prepare",
                   "no running VM has a tag");
    else
        doctor_add(findings, "vms", managed < vms->len ? VERDICT_WARN : VERDICT_OK,
                   managed < vms->len ? "vmtier status" : NULL, "%u of %u managed", managed,
                   vms->len);
}

static void examine(JsonArray *findings, const Cli *cli, const char *qemu)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(JsonObject) status = cli_ask(cli, "status", &error, NULL);
    JsonObject *host = member_object(status, "host");

    doctor_check_host(findings, cli->runtime_dir,
                      host ? member_uint(host, "pool_limit_bytes") : size_of_host_ram() / 20 * 9,
                      qemu);
    if (!status) {
        bool has_systemd = g_file_test("/run/systemd/system", G_FILE_TEST_IS_DIR);

        doctor_add(findings, "vmtierd", VERDICT_WARN,
                   has_systemd ? "sudo systemctl start vmtier" : "sudo vmtierd", "%s",
                   error->message);
        return;
    }
    doctor_add(findings, "vmtierd", VERDICT_OK, NULL, "version %s answers",
               view_word(host, "version"));
    check_libvirt(findings, host);
    check_tiers(findings, status);
    check_vms(findings, status);
}

/* Of the fixes that are too long for a line, only the commands have shell syntax. */
static void print_fix(const char *fix)
{
    g_autofree char *arrow = g_strdup_printf("%*s-> ", LABEL, "");

    if (strstr(fix, " && ") || strstr(fix, "$("))
        view_command(arrow, (unsigned)strlen(arrow), fix);
    else
        view_field(arrow, (unsigned)strlen(arrow), "%s", fix);
}

int cli_doctor(Cli *cli, int argc, char **argv)
{
    g_autofree char *qemu = NULL;
    gboolean json = FALSE;
    const GOptionEntry entries[] = {
        {"qemu", 0, 0, G_OPTION_ARG_FILENAME, &qemu, "The QEMU that your VMs use", "PROGRAM"},
        CLI_JSON_OPTION(json),
        {0},
    };
    g_auto(GStrv) operands = cli_parse(cli, argc, argv, entries, 0, 0);
    g_autoptr(JsonObject) report = json_object_new();
    bool failed = false;

    if (!operands)
        return EXIT_USAGE;
    json_object_set_array_member(report, "findings", json_array_new());
    examine(member_array(report, "findings"), cli, qemu);

    g_autoptr(GPtrArray) findings = member_objects(report, "findings");
    for (unsigned i = 0; i < findings->len; i++) {
        JsonObject *finding = findings->pdata[i];
        g_autofree char *label =
            g_strdup_printf("%-5s%s", view_word(finding, "verdict"), view_word(finding, "name"));

        failed |= g_str_equal(view_word(finding, "verdict"), "fail");
        if (!json)
            view_field(label, LABEL, "%s", view_word(finding, "detail"));
        if (!json && member_string(finding, "mend"))
            print_fix(member_string(finding, "mend"));
    }
    if (json)
        cli_print_json(report);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
