/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "host/settings.h"

#include <string.h>

static const OptionSpec host_option_table[] = {
    {"pool", "limit", OPTION_SIZE, offsetof(HostOptions, pool_limit_bytes), "45%", 0, 0, NULL},
    {"policy", "follow-cgroups", OPTION_BOOL, offsetof(HostOptions, follow_cgroups), "true", 0, 0,
     NULL},
    {0},
};

static const struct {
    const OptionSpec *table;
    size_t offset;
} parts[] = {
    {host_option_table, offsetof(Settings, host)},
    {arbiter_option_table, offsetof(Settings, arbiter)},
    {tracker_option_table, offsetof(Settings, tracker)},
    {pager_option_table, offsetof(Settings, pager)},
    {kernel_option_table, offsetof(Settings, kernel)},
    {store_option_specs, offsetof(Settings, store)},
};

Settings *settings_load(const Flags *flags, GError **error)
{
    g_autofree Settings *settings = g_new0(Settings, 1);
    ConfigExtension extensions[G_N_ELEMENTS(parts)];

    for (size_t i = 0; i < G_N_ELEMENTS(parts); i++)
        extensions[i] = (ConfigExtension){parts[i].table, (char *)settings + parts[i].offset};
    settings->config = flags->rescue ? config_load_leniently(flags, extensions, G_N_ELEMENTS(parts))
                                     : config_load(flags, extensions, G_N_ELEMENTS(parts), error);
    return settings->config ? g_steal_pointer(&settings) : NULL;
}

bool settings_engines_equal(const Settings *a, const Settings *b)
{
    size_t first = offsetof(Settings, tracker);

    /* They hold no pointers, and their padding was allocated zeroed. */
    return memcmp((const char *)a + first, (const char *)b + first, sizeof *a - first) == 0;
}

void settings_free(Settings *settings)
{
    for (size_t i = 0; i < G_N_ELEMENTS(parts); i++)
        options_clear(parts[i].table, (char *)settings + parts[i].offset);
    config_free(settings->config);
    g_free(settings);
}
