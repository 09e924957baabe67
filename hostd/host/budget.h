/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The loop that holds the budget. At each look it measures the VMs, asks the arbiter who must give
 * up memory, and hands each VM an order (what to evict) and a grant (how far it may grow until the
 * next look). Main loop only.
 */
#pragma once

#include "host/fences.h"

typedef struct Budget Budget;

typedef struct {
    uint64_t budget_bytes; /* 0 for automatic */
    uint64_t pool_limit_bytes;
    bool follow_cgroups;
    ArbiterOptions arbiter;
} BudgetSettings;

typedef struct {
    uint64_t budget_bytes;
    bool budget_is_automatic;
    uint64_t used_bytes; /* resident guest RAM plus pools */
    uint64_t pool_bytes;
    uint64_t pool_limit_bytes;
    const char *unmet; /* why the budget cannot be met, or NULL */
} BudgetInfo;

/* Borrows the context and the array of Vm pointers. It starts at the first budget_configure(). */
Budget *budget_new(const VmContext *context, const GPtrArray *vms, const HostProbe *probe);
void budget_free(Budget *budget);

/* Copies the settings. What budget_set() chose stays in force unless their budget has changed. */
void budget_configure(Budget *budget, const BudgetSettings *settings);
/* Overrides the configured budget, across restarts of the daemon too. 0 means automatic. */
bool budget_set(Budget *budget, uint64_t budget_bytes, GError **error);
void budget_describe(const Budget *budget, BudgetInfo *info);
/* That the host has less RAM for VMs than the budget, to be freed; or NULL. */
char *budget_describe_backing(const Budget *budget);

/* One look, which the loop's own timer calls. Returns whether the next should follow soon. */
bool budget_look(Budget *budget, uint64_t now_ns);
