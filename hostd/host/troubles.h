/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Tells the operator when the budget is not met or not backed, and which VMs wait for what. */
#pragma once

#include "host/fences.h"

/* A state that is announced, and ended, only once it has lasted. */
typedef struct {
    bool announced;
    uint64_t agreed_ns; /* when a look last agreed with that */
} Lasting;

/* It starts zeroed. */
typedef struct {
    Lasting unmet_state;
    Lasting unbacked_state;
    Shortfall cause; /* the latest that the arbiter has found */
    uint64_t cause_ns;
    uint64_t met_ns; /* when the VMs were last within the budget */
    char *unmet;     /* why the budget cannot be met, or NULL */
} Troubles;

void troubles_clear(Troubles *troubles);
/* These follow each look. budget_bytes is the one in force, and chosen_bytes the operator's or 0.
 */
void troubles_follow(Troubles *troubles, const Look *look, const Fences *fences, Tiers *tiers,
                     const ArbiterVerdict *verdict, uint64_t budget_bytes);
void troubles_check_backing(Troubles *troubles, const Fences *fences, uint64_t chosen_bytes,
                            uint64_t now_ns);
/* What to say of such a budget, to be freed; NULL if the host can back it. */
char *troubles_describe_backing(const Fences *fences, uint64_t chosen_bytes);
