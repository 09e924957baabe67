/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Hands each request to its command, and applies the settings that the commands' side owns. */
#include "commands/internal.h"

#include "control/metrics.h"
#include "util/text.h"
#include "virt/rule.h"

typedef struct {
    const char *name;
    void (*run)(Commands *commands, ControlRequest *request);
} Command;

static const Command command_table[] = {
    {"budget", command_budget},
    {"check", command_check},
    {"map", command_map},
    {"reclaim", command_reclaim},
    {"release", command_release},
    {"set", command_set},
    {"status", command_status},
    {"tier-add", command_tier_change},
    {"tier-drain", command_tier_change},
    {"tier-list", command_tier_list},
    {"trace", command_trace},
};

static void dispatch(ControlRequest *request, void *commands)
{
    const char *name = control_request_command(request);

    for (size_t i = 0; i < G_N_ELEMENTS(command_table); i++) {
        if (g_str_equal(name, command_table[i].name)) {
            command_table[i].run(commands, request);
            return;
        }
    }
    g_autofree char *quoted = text_quote(name);
    control_fail(request, "vmtierd %s has no command %s; restart it if you have upgraded",
                 VMTIER_VERSION, quoted);
}

static GPtrArray *read_rules(const Config *config, GError **error)
{
    g_autoptr(GPtrArray) rules = g_ptr_array_new_with_free_func(virt_rule_free);

    for (unsigned i = 0; i < config->rules->len; i++) {
        const ConfigRule *rule = config->rules->pdata[i];
        VirtPatterns patterns = {rule->domain, rule->flavor, rule->partition};
        VmTagText text = {rule->vm_class, rule->min, rule->max, rule->shares, rule->engine};
        VmTag tag;

        if (!vm_tag_parse(&text, &tag, error)) {
            g_prefix_error(error, "%s: in this rule, ", rule->origin);
            return NULL;
        }
        g_ptr_array_add(rules, virt_rule_new(rule->origin, &patterns, &tag));
    }
    return g_steal_pointer(&rules);
}

bool commands_check_config(const Config *config, GError **error)
{
    g_autoptr(GPtrArray) rules = read_rules(config, error);

    return rules;
}

static char *render_metrics(void *data)
{
    const Commands *commands = data;
    g_autoptr(JsonObject) status = status_report(commands->host, NULL, true);

    return metrics_render(status);
}

static bool serve_metrics(Commands *commands, const char *address, GError **error)
{
    if (!g_strcmp0(address, commands->metrics ? http_server_address(commands->metrics) : NULL))
        return true;

    HttpServer *server = address ? http_server_new(address, render_metrics, commands, error) : NULL;
    if (address && !server)
        return false;
    g_clear_pointer(&commands->metrics, http_server_free);
    commands->metrics = server;
    return true;
}

bool commands_configure(Commands *commands, const Config *config, GError **error)
{
    g_autoptr(GPtrArray) rules = read_rules(config, error);

    if (!rules || !serve_metrics(commands, config->metrics_listen, error))
        return false;
    if (host_virt(commands->host))
        virt_configure(host_virt(commands->host), &(VirtSettings){rules, config->emulator});
    return true;
}

Commands *commands_new(Host *host, const char *runtime_dir, GError **error)
{
    g_autofree Commands *commands = g_new0(Commands, 1);

    commands->host = host;
    commands->server = control_server_new(runtime_dir, dispatch, commands, error);
    if (!commands->server)
        return NULL;
    commands->tasks = g_ptr_array_new();
    return g_steal_pointer(&commands);
}

void commands_free(Commands *commands)
{
    while (commands->tasks->len)
        control_fail(task_end(commands->tasks->pdata[0]), "vmtierd is stopping");
    g_ptr_array_unref(commands->tasks);
    g_clear_pointer(&commands->metrics, http_server_free);
    control_server_free(commands->server);
    g_free(commands);
}
