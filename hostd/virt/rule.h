/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Gives a tag to domains whose XML belongs to some platform. */
#pragma once

#include "virt/domain.h"

typedef struct VirtRule VirtRule;

/* Patterns with * and ?, all of which must match. NULL matches anything. */
typedef struct {
    const char *name;
    const char *flavor;
    const char *partition; /* matches the partitions below it too */
} VirtPatterns;

/* origin says where the rule was written. */
VirtRule *virt_rule_new(const char *origin, const VirtPatterns *patterns, const VmTag *tag);
/* Takes a VirtRule, as a GDestroyNotify. */
void virt_rule_free(void *data);

/* Gives a domain that has no tag of its own that of the first matching rule. */
void virt_rules_apply(const GPtrArray *rules, VirtDomain *domain);
