/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "config/settings.h"

#include <gio/gio.h>
#include <grp.h>
#include <string.h>

#include "daemon/runtime.h"
#include "util/error.h"
#include "util/text.h"

/* In the order of VmClass. */
static const char *const classes[] = {"off", "be", "lc", NULL};

#define DAEMON(FIELD) offsetof(Config, FIELD)
#define TIER(FIELD)   offsetof(ConfigTier, FIELD)
#define RULE(FIELD)   offsetof(ConfigRule, FIELD)

const OptionSpec config_option_table[] = {
    {"daemon", "budget", OPTION_SIZE, DAEMON(budget_bytes), "auto", 0, 0, NULL},
    {"daemon", "connect", OPTION_STRING, DAEMON(connect), "qemu:///system", 0, 0, NULL},
    {"daemon", "runtime-dir", OPTION_STRING, DAEMON(runtime_dir), DEFAULT_RUNTIME_DIR, 0, 0, NULL},
    {"daemon", "emulator", OPTION_STRING, DAEMON(emulator), "/usr/bin/vmtier-qemu", 0, 0, NULL},
    {"daemon", "most-domains", OPTION_UINT, DAEMON(most_domains), "1024", 1, 4096, NULL},
    {"socket", "group", OPTION_STRING, DAEMON(socket.group), "", 0, 0, NULL},
    {"socket", "highest-class", OPTION_CHOICE, DAEMON(socket.highest_class), "lc", 0, 0, classes},
    {"socket", "largest-min", OPTION_SIZE, DAEMON(socket.largest_min_bytes), "100%", 0, 0, NULL},
    {"socket", "largest-shares", OPTION_UINT, DAEMON(socket.largest_shares), "10000", 1, 1e6, NULL},
    {"socket", "most-vms", OPTION_UINT, DAEMON(socket.most_vms), "256", 0, 4096, NULL},
    {"metrics", "listen", OPTION_STRING, DAEMON(metrics_listen), "", 0, 0, NULL},
    {"tier", "path", OPTION_STRING, TIER(path), "", 0, 0, NULL},
    {"tier", "size", OPTION_SIZE, TIER(size_bytes), "0", 0, 0, NULL},
    {"tier", "price", OPTION_DOUBLE, TIER(price), "0", 0, CONFIG_MAX_PRICE, NULL},
    {"rule", "domain", OPTION_STRING, RULE(domain), "", 0, 0, NULL},
    {"rule", "flavor", OPTION_STRING, RULE(flavor), "", 0, 0, NULL},
    {"rule", "partition", OPTION_STRING, RULE(partition), "", 0, 0, NULL},
    {"rule", "class", OPTION_STRING, RULE(vm_class), "", 0, 0, NULL},
    {"rule", "min", OPTION_STRING, RULE(min), "", 0, 0, NULL},
    {"rule", "max", OPTION_STRING, RULE(max), "", 0, 0, NULL},
    {"rule", "shares", OPTION_STRING, RULE(shares), "", 0, 0, NULL},
    {"rule", "engine", OPTION_STRING, RULE(engine), "", 0, 0, NULL},
    {0},
};

static bool refuse(const char *text, const char *problem, GError **error)
{
    g_autofree char *quoted = text_quote(text);

    return fail(error, VMTIER_ERROR_INVALID, "%s %s", quoted, problem);
}

static void replace(char **field, char *value)
{
    g_free(*field);
    *field = value;
}

bool config_parse_budget(const char *text, uint64_t *budget_bytes, GError **error)
{
    g_autofree char *trimmed = text_trim(text);
    uint64_t bytes = 0;

    if (g_ascii_strcasecmp(trimmed, "auto") != 0) {
        if (!size_parse(trimmed, size_of_host_ram(), &bytes, error))
            return false;
        if (!bytes)
            return refuse(trimmed, "leaves the VMs no memory; write a size above 0, or auto",
                          error);
    }
    *budget_bytes = bytes;
    return true;
}

static bool set_budget(void *options, const char *text, GError **error)
{
    return config_parse_budget(text, &((Config *)options)->budget_bytes, error);
}

static bool set_connect(void *options, const char *text, GError **error)
{
    bool none = !g_ascii_strcasecmp(text, "none");

    if (!none && (!strstr(text, "://") || !g_uri_is_valid(text, G_URI_FLAGS_ENCODED, NULL)))
        return refuse(text, "is not a libvirt URI; write one like qemu:///system, or none", error);
    replace(&((Config *)options)->connect, none ? NULL : g_strdup(text));
    return true;
}

static bool set_path(char **field, const char *text, GError **error)
{
    if (!g_path_is_absolute(text))
        return refuse(text, "is not an absolute path; start it with /", error);
    replace(field, g_canonicalize_filename(text, "/"));
    return true;
}

static bool set_runtime_dir(void *options, const char *text, GError **error)
{
    struct sockaddr_un address;

    return control_address(text, &address, error) &&
           set_path(&((Config *)options)->runtime_dir, text, error);
}

static bool set_emulator(void *options, const char *text, GError **error)
{
    return set_path(&((Config *)options)->emulator, text, error);
}

static bool set_group(void *options, const char *text, GError **error)
{
    ConfigSocket *socket = &((Config *)options)->socket;
    const struct group *group = *text ? getgrnam(text) : NULL;
    guint64 gid = group ? group->gr_gid : CONFIG_NO_GROUP;

    if (*text && !group &&
        !g_ascii_string_to_unsigned(text, 10, 0, CONFIG_NO_GROUP - 1, &gid, NULL))
        return refuse(text, "is not a group of this host; 'getent group' lists them", error);
    replace(&socket->group, *text ? g_strdup(text) : NULL);
    socket->gid = (gid_t)gid;
    return true;
}

static bool set_listen(void *options, const char *text, GError **error)
{
    char **field = &((Config *)options)->metrics_listen;

    if (!*text || !g_ascii_strcasecmp(text, "off")) {
        replace(field, NULL);
        return true;
    }

    const char *colon = strrchr(text, ':');
    g_autofree char *host = colon ? g_strndup(text, (size_t)(colon - text)) : g_strdup("");
    if (!*host || !g_ascii_strcasecmp(host, "localhost"))
        replace(&host, g_strdup("127.0.0.1"));
    bool bracketed = *host == '[' && g_str_has_suffix(host, "]");
    g_autofree char *address = bracketed ? g_strndup(host + 1, strlen(host) - 2) : g_strdup(host);
    guint64 port;

    if (!g_hostname_is_ip_address(address) || bracketed != (strchr(address, ':') != NULL) ||
        !g_ascii_string_to_unsigned(colon ? colon + 1 : text, 10, 1, 65535, &port, NULL))
        return refuse(text, "is not an address; write PORT for loopback, IP:PORT or off", error);
    replace(field, g_strdup_printf("%s:%u", host, (unsigned)port));
    return true;
}

static bool set_tier_path(void *options, const char *text, GError **error)
{
    return set_path(&((ConfigTier *)options)->path, text, error);
}

static bool set_tier_size(void *options, const char *text, GError **error)
{
    if (strchr(text, '%'))
        return refuse(text, "is a percentage; give a tier's size in units, like 100GiB", error);
    return size_parse(text, 0, &((ConfigTier *)options)->size_bytes, error);
}

bool settings_set(const OptionSpec *spec, void *options, const char *text, GError **error)
{
    static const struct {
        const char *key;
        bool (*set)(void *options, const char *text, GError **error);
    } setters[] = {
        {"budget", set_budget},  {"connect", set_connect},   {"runtime-dir", set_runtime_dir},
        {"group", set_group},    {"listen", set_listen},     {"path", set_tier_path},
        {"size", set_tier_size}, {"emulator", set_emulator},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(setters); i++) {
        if (g_str_equal(spec->key, setters[i].key))
            return setters[i].set(options, text, error);
    }
    return option_set(spec, options, text, error);
}

static void tier_free(void *data)
{
    ConfigTier *tier = data;

    g_free(tier->path);
    g_free(tier);
}

static void rule_free(void *data)
{
    ConfigRule *rule = data;

    for (const OptionSpec *spec = config_option_table; spec->key; spec++) {
        if (g_str_equal(spec->section, "rule"))
            g_free(G_STRUCT_MEMBER(char *, rule, spec->offset));
    }
    g_free(rule->origin);
    g_free(rule);
}

Config *config_new(void)
{
    Config *config = g_new0(Config, 1);

    config->tiers = g_ptr_array_new_with_free_func(tier_free);
    config->rules = g_ptr_array_new_with_free_func(rule_free);
    for (const OptionSpec *spec = config_option_table; spec->key; spec++) {
        if (!settings_is_list(spec->section))
            settings_set(spec, config, spec->default_text, NULL);
    }
    return config;
}

void config_free(Config *config)
{
    if (!config)
        return;
    g_free(config->connect);
    g_free(config->runtime_dir);
    g_free(config->emulator);
    g_free(config->socket.group);
    g_free(config->metrics_listen);
    g_ptr_array_unref(config->tiers);
    g_ptr_array_unref(config->rules);
    g_free(config);
}

bool settings_is_list(const char *section)
{
    return g_str_equal(section, "tier") || g_str_equal(section, "rule");
}

void *settings_begin_item(Config *config, const char *section, const char *origin)
{
    if (g_str_equal(section, "tier")) {
        ConfigTier *tier = g_new0(ConfigTier, 1);
        g_ptr_array_add(config->tiers, tier);
        return tier;
    }

    ConfigRule *rule = g_new0(ConfigRule, 1);
    rule->origin = g_strdup(origin);
    g_ptr_array_add(config->rules, rule);
    return rule;
}

static bool check_last_tier(const GPtrArray *tiers, GError **error)
{
    const ConfigTier *tier = tiers->pdata[tiers->len - 1];

    if (!tier->path)
        return fail(error, VMTIER_ERROR_INVALID, "this tier has no path; add path = /DIRECTORY");
    for (unsigned i = 0; i + 1 < tiers->len; i++) {
        if (g_str_equal(((const ConfigTier *)tiers->pdata[i])->path, tier->path))
            return refuse(tier->path, "is a tier already; name it once", error);
    }
    return true;
}

static bool check_last_rule(const GPtrArray *rules, GError **error)
{
    const ConfigRule *rule = rules->pdata[rules->len - 1];

    if (!rule->domain && !rule->flavor && !rule->partition)
        return fail(error, VMTIER_ERROR_INVALID,
                    "this rule names no VM; add domain, flavor or partition (domain = * for all)");
    return true;
}

bool settings_end_item(Config *config, const char *section, GError **error)
{
    bool is_tier = g_str_equal(section, "tier");
    GPtrArray *list = is_tier ? config->tiers : config->rules;

    if (is_tier ? check_last_tier(list, error) : check_last_rule(list, error))
        return true;
    g_ptr_array_remove_index(list, list->len - 1);
    return false;
}

static bool blame(const char *flag, GError **error)
{
    g_prefix_error(error, "%s: ", flag);
    return false;
}

/* A flag's path may be relative. An empty one, as from an unset variable, stays an error. */
static char *absolute(const char *path)
{
    return *path ? g_canonicalize_filename(path, NULL) : g_strdup("");
}

/* The paths come first: they are all that --rescue needs. */
bool settings_apply_flags(Config *config, const Flags *flags, GError **error)
{
    g_autofree char *runtime_dir = flags->runtime_dir ? absolute(flags->runtime_dir) : NULL;

    if (runtime_dir && !set_runtime_dir(config, runtime_dir, error))
        return blame("--runtime-dir", error);
    if (flags->tiers)
        g_ptr_array_set_size(config->tiers, 0);
    for (char **tier = flags->tiers; tier && *tier; tier++) {
        g_autofree char *path = absolute(*tier);
        bool has_path = set_tier_path(settings_begin_item(config, "tier", NULL), path, error);

        if (!settings_end_item(config, "tier", has_path ? error : NULL))
            return blame("--tier", error);
    }
    if (flags->connect && !set_connect(config, flags->connect, error))
        return blame("--connect", error);
    if (flags->budget && !set_budget(config, flags->budget, error))
        return blame("--budget", error);
    return true;
}
