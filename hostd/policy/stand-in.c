/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The stages in which an LC VM gives in place of a BE VM, because that costs less. */
#include "policy/plan.h"

#include "util/size.h"

/* Writing back is slow, so a burst is not left to it. Orders are renewed every 10 ms. */
#define MOST_STALE_BYTES (4 * MIB)
/* Four times the wait: the weight of an LC guest's read against a BE guest's. */
#define OVERFLOW_STEPS (2 * COLD_STEPS_PER_OCTAVE)

static uint64_t take_at_most(Plan *plan, Stage stage, uint64_t need_bytes, uint64_t most_bytes)
{
    uint64_t bytes = MIN(need_bytes, most_bytes);

    return need_bytes - bytes + plan_take(plan, stage, bytes);
}

/* What a class has that is so many steps colder than cold. */
static uint64_t offer_at(const Plan *plan, VmClass class, unsigned step)
{
    Plan colder = *plan;

    colder.step = step;
    return step < COLD_STEPS ? plan_offer(&colder, (Stage){class, SOURCE_COLDER}) : 0;
}

uint64_t plan_take_stale(Plan *plan, uint64_t need_bytes)
{
    bool spares_swap_ins = false;

    for (size_t i = 0; i < plan->count && plan->spares_lc; i++)
        spares_swap_ins |= frames_come_back(&plan->vms[i], &plan->orders[i]);

    return take_at_most(plan, (Stage){VM_CLASS_LC, SOURCE_STALE_POOL}, need_bytes,
                        spares_swap_ins ? MOST_STALE_BYTES : 0);
}

/*
 * A large job may take minutes to come round, so all of it counts as cold, and yet all that goes
 * comes back. An LC frame that will wait longer goes to the pool in its place, as it would for a
 * faster job. That costs two fifths of the stall for each byte freed, or less.
 */
uint64_t plan_take_colder(Plan *plan, uint64_t need_bytes)
{
    unsigned step = COLD_STEPS - 1;

    if (need_bytes == 0 || !plan->pool_exists ||
        plan_offer(plan, (Stage){VM_CLASS_BE, SOURCE_COLD_IF_CALM}) == 0)
        return need_bytes;
    /* Both classes give from their cold end, down to the step that meets the need. */
    while (step > 0 &&
           offer_at(plan, VM_CLASS_BE, step) + offer_at(plan, VM_CLASS_LC, step) < need_bytes)
        step--;

    uint64_t bytes = MAX(size_less(need_bytes, offer_at(plan, VM_CLASS_BE, step)),
                         offer_at(plan, VM_CLASS_LC, step + 1));
    Plan colder = *plan;

    colder.step = step;
    if (offer_at(plan, VM_CLASS_LC, step) == 0)
        return need_bytes;
    return take_at_most(&colder, (Stage){VM_CLASS_LC, SOURCE_COLDER}, need_bytes, bytes);
}

/* Whether so much is half of what the BE VMs lack. */
static bool halves_be_lack(const Plan *plan, uint64_t offer_bytes)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < plan->count; i++)
        if (plan->vms[i].class == VM_CLASS_BE && plan_role(plan, i) >= FENCE_INSIDE)
            bytes += plan->vms[i].census.awaited_bytes;
    return 2 * offer_bytes >= bytes;
}

/*
 * A job runs at its full speed only if it fits, and gains little from the first part of what it
 * lacks. So LC VMs stand in only if they can make up for half of that. Their frames must wait at
 * least half as long as those that they spare: a fault on the pool costs less than half a read.
 */
uint64_t plan_take_tepid(Plan *plan, uint64_t need_bytes)
{
    Stage lc = {VM_CLASS_LC, SOURCE_TEPID}, be = {VM_CLASS_BE, SOURCE_TEPID};
    Plan colder = *plan;

    colder.spared_steps = TEPID_STEPS - 1;
    while (colder.spared_steps > 0 && plan_offer(&colder, be) < need_bytes)
        colder.spared_steps--;
    colder.spared_steps = (unsigned)size_less(colder.spared_steps, COLD_STEPS_PER_OCTAVE);
    if (!halves_be_lack(plan, plan_offer(&colder, lc)))
        return need_bytes;
    /* Without warm BE frames, a trial comes first. */
    return take_at_most(&colder, lc, need_bytes,
                        plan_offer(plan, (Stage){VM_CLASS_BE, SOURCE_WARM}));
}

/* Whether any BE VM has so much at this step, be it thrashing or not. */
static bool be_has_colder(const Plan *plan, unsigned step, uint64_t need_bytes)
{
    for (size_t i = 0; i < plan->count; i++)
        if (plan->vms[i].class == VM_CLASS_BE &&
            plan->vms[i].census.colder_bytes[step] >= need_bytes)
            return true;
    return false;
}

/*
 * With a full pool, an LC victim sends a page to disk as a BE victim does. So it goes first only if
 * it waits far longer, or if that makes up for half of what the BE VMs lack.
 */
void plan_weigh_classes(Plan *plan, uint64_t need_bytes)
{
    unsigned step = 0;

    plan->overflow_step = 0;
    plan->spares_slow_jobs = false;
    if (!plan->spares_lc || !plan->pool_exists ||
        plan_offer(plan, (Stage){VM_CLASS_BE, SOURCE_WARM}) < need_bytes)
        return;

    uint64_t offer_bytes = plan_offer(plan, (Stage){VM_CLASS_LC, SOURCE_TEPID});

    plan->spares_slow_jobs = offer_bytes > 0 && halves_be_lack(plan, offer_bytes);
    if (halves_be_lack(plan, plan_offer(plan, (Stage){VM_CLASS_LC, SOURCE_COLD})))
        return;
    while (step + OVERFLOW_STEPS + 1 < COLD_STEPS && be_has_colder(plan, step + 1, need_bytes))
        step++;
    plan->overflow_step = step + OVERFLOW_STEPS;
}
