/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "host/troubles.h"

#include "util/clock.h"
#include "util/text.h"

#define SETTLE_NS NS_PER_SECOND
/* What else the host runs comes and goes, and one warning about it is enough. */
#define BACKING_SETTLE_NS (60 * NS_PER_SECOND)
/* Eviction catches up with a burst in less than this, or the operator should know. */
#define OVERRUN_NS (3 * NS_PER_SECOND)

/* Returns whether the state has just changed. */
static bool settle(Lasting *state, bool seen, uint64_t patience_ns, uint64_t now_ns)
{
    bool changes = seen != state->announced && now_ns >= state->agreed_ns + patience_ns;

    if (changes || seen == state->announced)
        *state = (Lasting){seen, now_ns};
    return changes;
}

/* NULL if there are none. With all_must_fail, also if any tier is in order. */
static char *describe_tiers(Tiers *tiers, bool all_must_fail)
{
    g_autoptr(GPtrArray) list = tiers_list(tiers);
    g_autoptr(GString) text = g_string_new(NULL);

    if (list->len == 0)
        return g_strdup("there is no tier; add one with `vmtier tier add`");
    for (unsigned i = 0; i < list->len; i++) {
        const TierInfo *tier = list->pdata[i];

        if (tier->problem)
            g_string_append_printf(text, "%stier %s is %s: %s", text->len ? ". Also " : "",
                                   tier->path, tier->health, tier->problem);
        else if (all_must_fail && g_str_equal(tier->health, "ok"))
            return NULL;
    }
    return text->len ? text_sanitize(text->str) : NULL;
}

static void explain_wait(const Look *look, size_t i, const Fence *fence, Tiers *tiers)
{
    const VmUsage *usage = &look->usages[i];
    bool at_fence =
        fence->now.room_bytes < (int64_t)fence->reserve_bytes / 4 && !usage->awaits_disk;
    g_autofree char *disk = usage->uses_tiers
                                ? describe_tiers(tiers, !usage->awaits_disk && !usage->disk_is_slow)
                                : NULL;
    g_autofree char *cause = NULL;

    if (at_fence)
        cause = g_strdup_printf("it waits for memory, since %s is down to its last reserve; %s%s%s",
                                fence->name, fence->fix, disk ? ". Also " : "", disk ? disk : "");
    else if (disk)
        cause = g_strconcat("it waits for memory, since ", disk, NULL);
    else if (usage->awaits_disk)
        cause = g_strdup("it waits for a slow disk");
    else
        cause = g_strdup("it grows no faster than room is made for it");
    /* At a fence, a VM that evicts as it grows is only slow. */
    vm_set_held_back(look->vms[i], cause,
                     disk ||
                         (at_fence && fence->now.freed_bytes == 0 && fence->now.room_bytes <= 0));
}

/* Returns the names of those that have waited for long, or NULL. */
static char *follow_waits(const Look *look, const Fences *fences, Tiers *tiers)
{
    GString *names = g_string_new(NULL);

    for (size_t i = 0; i < look->count; i++) {
        if (!vm_note_waiting(look->vms[i], look->usages[i].is_waiting, look->now_ns))
            continue;
        explain_wait(look, i, fences_tightest(fences, i), tiers);
        g_string_append_printf(names, "%s%s", names->len ? ", " : "", vm_name(look->vms[i]));
    }
    return g_string_free(names, names->len == 0);
}

static char *describe_shortfall(Shortfall cause, Tiers *tiers, const char *held_back)
{
    bool blames_disk =
        cause == SHORTFALL_NO_DISK || cause == SHORTFALL_STALLED || cause == SHORTFALL_OUTRUN;
    g_autofree char *disk = blames_disk ? describe_tiers(tiers, cause == SHORTFALL_OUTRUN) : NULL;

    return g_strconcat(shortfall_text(cause), disk ? ". At present " : "", disk ? disk : "",
                       held_back ? ". Held back: " : NULL, held_back, NULL);
}

void troubles_follow(Troubles *troubles, const Look *look, const Fences *fences, Tiers *tiers,
                     const ArbiterVerdict *verdict, uint64_t budget_bytes)
{
    g_autofree char *held_back = follow_waits(look, fences, tiers);
    Shortfall passing = verdict->trial_bytes > 0 ? SHORTFALL_TRIAL : SHORTFALL_OUTRUN;
    uint64_t now_ns = look->now_ns;

    if (look->used_bytes <= budget_bytes || troubles->met_ns == 0)
        troubles->met_ns = now_ns;
    if (verdict->shortfall || now_ns > troubles->cause_ns + OVERRUN_NS) {
        troubles->cause = verdict->shortfall ? verdict->shortfall : passing;
        troubles->cause_ns = now_ns;
    }

    /* The plan may count on evictions that keep failing, so what it leads to is watched as well. */
    bool overrun = now_ns > troubles->met_ns + OVERRUN_NS;
    /* Those two follow from the figures; the others come and go with each attempt. */
    bool certain =
        verdict->shortfall == SHORTFALL_MINIMUMS || verdict->shortfall == SHORTFALL_UNMANAGED;
    bool unmet = verdict->shortfall || overrun;
    bool changed =
        settle(&troubles->unmet_state, unmet, certain || overrun ? 0 : SETTLE_NS, now_ns);

    if (unmet || changed) {
        g_free(troubles->unmet);
        troubles->unmet = troubles->unmet_state.announced
                              ? describe_shortfall(troubles->cause, tiers, held_back)
                              : NULL;
    }
    if (changed && unmet)
        g_warning("the budget cannot be met, by %s: %s",
                  size_format(verdict->shortfall ? verdict->shortfall_bytes
                                                 : look->used_bytes - budget_bytes)
                      .text,
                  troubles->unmet);
    else if (changed)
        g_message("the budget can be met again");
}

char *troubles_describe_backing(const Fences *fences, uint64_t chosen_bytes)
{
    const Fence *host = fences_list(fences)->pdata[0];

    if (chosen_bytes <= host->limit_bytes)
        return NULL;
    return g_strdup_printf(
        "the host can back only %s of the budget, after QEMU's own memory, other programs and its "
        "reserve, and VMs are held to that; lower the budget, or make it auto",
        size_format(host->limit_bytes).text);
}

void troubles_check_backing(Troubles *troubles, const Fences *fences, uint64_t chosen_bytes,
                            uint64_t now_ns)
{
    g_autofree char *text = troubles_describe_backing(fences, chosen_bytes);

    if (settle(&troubles->unbacked_state, text != NULL, text ? 0 : BACKING_SETTLE_NS, now_ns) &&
        text)
        g_warning("%s", text);
}

void troubles_clear(Troubles *troubles)
{
    g_free(troubles->unmet);
}
