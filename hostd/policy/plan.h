/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The orders that the arbiter is drawing up, and what each stage can add. Private to the folder. */
#pragma once

#include "policy/arbiter.h"

/* A BE VM with less than this makes no progress at all, so this much is the very last to go. */
#define WORKING_BYTES (4 * MIB)

typedef enum {
    SOURCE_ZEROS,
    SOURCE_POOL,
    SOURCE_COLD_FOR_GOOD, /* of a VM whose frames do not keep coming back */
    SOURCE_STALE_POOL,
    SOURCE_COLDER,       /* than the plan's step, if calm */
    SOURCE_COLD_IF_CALM, /* a thrashing VM's frames are not as cold as they look */
    SOURCE_COLD,
    SOURCE_REFUSED_IF_CALM,
    SOURCE_TRIAL, /* unjudged frames, if there is time for a trial */
    SOURCE_UNJUDGED,
    SOURCE_TEPID,
    SOURCE_WARM,
    SOURCE_REST,
} Source;

typedef struct {
    VmClass class;
    Source source;
} Stage;

static inline bool is_lc_tepid(Stage stage)
{
    return stage.class == VM_CLASS_LC && stage.source == SOURCE_TEPID;
}

typedef struct {
    const ArbiterVm *vms;
    ArbiterOrder *orders;
    size_t count;
    bool pool_exists;
    bool pool_has_room;
    const FenceRole *roles;  /* NULL for all VMs with their pools */
    bool spares_lc;          /* the limit is only the budget */
    uint64_t optional_bytes; /* of the headroom: no warm frame goes for these */
    unsigned step;           /* for SOURCE_COLDER */
    unsigned overflow_step;  /* from which the frames of an overflowing LC VM count as cold */
    unsigned spared_steps;   /* the warmest of the tepid ones, which do not count as such */
    bool spares_slow_jobs;   /* LC VMs could make up for half of what BE VMs lack */
    bool is_patient;         /* nobody waits for the room */
} Plan;

FenceRole plan_role(const Plan *plan, size_t i);
/* What the VMs inside will use. */
uint64_t plan_use(const Plan *plan);
bool plan_can_evict(const Plan *plan, const ArbiterVm *vm);
Destination plan_destination(const Plan *plan, const ArbiterVm *vm, bool last_resort);
/* The most that a stage could add. */
uint64_t plan_offer(const Plan *plan, Stage stage);
/* Takes from those with the most memory per share, and returns what is still needed. */
uint64_t plan_take(Plan *plan, Stage stage, uint64_t need_bytes);
/* The last step. What no trial would help with is ordered at once. */
void plan_drop_useless_trials(Plan *plan);
/* Whether a VM's evicted frames keep returning. */
bool frames_come_back(const ArbiterVm *vm, const ArbiterOrder *order);

/* stand-in.c */

/* As plan_take(), as far as BE VMs would have given. */
uint64_t plan_take_colder(Plan *plan, uint64_t need_bytes);
uint64_t plan_take_tepid(Plan *plan, uint64_t need_bytes);
/* The same for idle pages in LC pools, which stand in for any frames that would come back. */
uint64_t plan_take_stale(Plan *plan, uint64_t need_bytes);
/* Sets overflow_step and spares_slow_jobs for this need. */
void plan_weigh_classes(Plan *plan, uint64_t need_bytes);
