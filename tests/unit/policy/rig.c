/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "rig.h"

static void apply_setting(TrackerOptions *options, const char *setting)
{
    g_auto(GStrv) parts = g_strsplit(setting, "=", 2);
    const OptionSpec *spec = tracker_option_table;

    while (!g_str_equal(spec->key, parts[0]))
        spec++;
    g_assert_true(option_set(spec, options, parts[1], NULL));
}

Rig *rig_new(FrameCount frames, const char *settings)
{
    Rig *rig = g_new0(Rig, 1);
    g_auto(GStrv) words = g_strsplit(settings, " ", -1);

    options_init(tracker_option_table, &rig->options);
    for (char **word = words; *word; word++)
        apply_setting(&rig->options, *word);
    rig->vm = sim_vm_new(frames, TRACE_SAMPLER_REFAULT);
    rig->tracker = sim_vm_track(rig->vm, VM_CLASS_LC, &rig->options, NULL);
    rig->demand = DEMAND_NEAR;
    g_assert_nonnull(rig->tracker);
    return rig;
}

void rig_free(Rig *rig)
{
    tracker_free(rig->tracker);
    sim_vm_free(rig->vm);
    g_free(rig);
}

void rig_touch(Rig *rig, FrameIndex first, FrameCount count, unsigned stride)
{
    for (FrameIndex frame = first; count > 0; count--, frame += stride) {
        while (rig->capacity > 0 && rig->vm->resident >= rig->capacity &&
               !sim_vm_is_resident(rig->vm, frame))
            g_assert_cmpuint(sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 8), >, 0);
        sim_vm_apply(rig->vm, (Event){frame, EVENT_TOUCH});
    }
}

void rig_tick(Rig *rig)
{
    rig->now_ns += policy_round_ns(&rig->options.policy);
    sim_settle(rig->tracker, rig->now_ns, rig->demand);
}

void rig_run(Rig *rig, unsigned rounds, FrameIndex first, FrameCount count, unsigned stride)
{
    for (unsigned round = 0; round < rounds; round++) {
        rig_touch(rig, first, count, stride);
        rig_tick(rig);
    }
}

FrameCount rig_resident(const Rig *rig, FrameIndex first, FrameCount count, unsigned stride)
{
    FrameCount resident = 0;

    for (FrameCount i = 0; i < count; i++)
        resident += sim_vm_is_resident(rig->vm, first + i * stride);
    return resident;
}

Census rig_census(Rig *rig)
{
    TrackerCensus census;

    tracker_census(rig->tracker, rig->now_ns, &census);
    return census.census;
}
