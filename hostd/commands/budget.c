/* SPDX-License-Identifier: GPL-2.0-or-later */
/* budget: shows the budget, and changes it if asked to. */
#include "commands/internal.h"

JsonObject *budget_report(const Host *host)
{
    JsonObject *report = json_object_new();
    g_autofree char *unbacked = budget_describe_backing(host_budget(host));
    BudgetInfo info;

    budget_describe(host_budget(host), &info);
    member_set_uint(report, "budget_bytes", info.budget_bytes);
    json_object_set_boolean_member(report, "budget_is_automatic", info.budget_is_automatic);
    member_set_uint(report, "used_bytes", info.used_bytes);
    member_set_uint(report, "pool_bytes", info.pool_bytes);
    member_set_uint(report, "pool_limit_bytes", info.pool_limit_bytes);
    member_set_uint(report, "ram_bytes", size_of_host_ram());
    member_set_string(report, "unmet", info.unmet);
    member_set_string(report, "unbacked", unbacked);
    return report;
}

void command_budget(Commands *commands, ControlRequest *request)
{
    if (json_object_has_member(control_request_arguments(request), "size")) {
        const char *size = request_require(request, "size");
        g_autoptr(GError) error = NULL;
        uint64_t budget_bytes;

        if (!size)
            return;
        if (!config_parse_budget(size, &budget_bytes, &error) ||
            !budget_set(host_budget(commands->host), budget_bytes, &error)) {
            control_fail(request, "%s", error->message);
            return;
        }
    }
    control_reply(request, budget_report(commands->host));
}
