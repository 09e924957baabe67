/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/rule.h"

struct VirtRule {
    char *origin;
    char *name;
    char *flavor;
    char *partition;
    VmTag tag;
};

VirtRule *virt_rule_new(const char *origin, const VirtPatterns *patterns, const VmTag *tag)
{
    VirtRule *rule = g_new(VirtRule, 1);

    *rule = (VirtRule){g_strdup(origin), g_strdup(patterns->name), g_strdup(patterns->flavor),
                       g_strdup(patterns->partition), *tag};
    return rule;
}

void virt_rule_free(void *data)
{
    VirtRule *rule = data;

    g_free(rule->origin);
    g_free(rule->name);
    g_free(rule->flavor);
    g_free(rule->partition);
    g_free(rule);
}

static bool matches(const char *pattern, const char *value)
{
    return !pattern || (value && g_pattern_match_simple(pattern, value));
}

static bool matches_partition(const char *pattern, const char *partition)
{
    if (matches(pattern, partition))
        return true;

    g_autofree char *below = g_build_path("/", pattern, "*", NULL);
    g_autofree char *folder = partition ? g_strconcat(partition, "/", NULL) : NULL;
    return matches(below, folder);
}

void virt_rules_apply(const GPtrArray *rules, VirtDomain *domain)
{
    for (unsigned i = 0; i < rules->len && !domain->tagged; i++) {
        const VirtRule *rule = rules->pdata[i];
        g_autoptr(GError) error = NULL;
        VmBounds bounds;

        if (!matches(rule->name, domain->name) || !matches(rule->flavor, domain->flavor) ||
            !matches_partition(rule->partition, domain->partition))
            continue;
        domain->tagged = true;
        domain->rule = g_strdup(rule->origin);
        if (vm_tag_resolve(&rule->tag, domain->ram_bytes, &bounds, &error))
            domain->tag = rule->tag;
        else
            domain->tag_error = g_strdup_printf("%s: %s", rule->origin, error->message);
    }
}
