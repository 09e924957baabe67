/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "replay-vm.h"

#include <errno.h>
#include <string.h>

/* A model of the daemon's CPU time, so that a replay gives the same result on any machine. */
#define REGION_COST_NS       4000U /* the policy's own work */
#define PAGEMAP_COST_NS      6000U /* for one region */
#define DROP_REQUEST_COST_NS 10000U
#define IDLE_BIT_COST_NS     150U /* a walk of one page's mappings */

/* The daemon keeps a little room free, and so evicts in batches of about this part of the whole. */
#define BATCHES_PER_CAPACITY 256U

typedef struct {
    Sampler sampler;
    SimVm *vm;
} SimSampler;

static void sim_stats(Engine *engine, EngineStats *stats)
{
    const SimVm *vm = (const SimVm *)engine;

    *stats = vm->stats;
    stats->resident_bytes = frames_to_bytes(vm->resident);
    stats->huge_bytes = frames_to_bytes(vm->huge);
}

static EngineLayout *sim_layout(Engine *engine)
{
    return engine_layout_ref(((SimVm *)engine)->layout);
}

static void sim_read_bits(Engine *engine, EngineBits which, FrameRange range, uint64_t *bits)
{
    uint64_t *words = ((SimVm *)engine)->bits[which] + range.first / WORD_BITS;

    memcpy(bits, words, range.count / 8);
    if (which >= ENGINE_BITS_SWAPPED_IN)
        memset(words, 0, range.count / 8);
}

static uint64_t *region_words(uint64_t *bits, FrameIndex frame)
{
    return bits + (size_t)(frame / WINDOW_FRAMES) * WINDOW_WORDS;
}

static void set_huge(SimVm *vm, FrameIndex frame, bool huge)
{
    if (bitmap_test(vm->bits[ENGINE_BITS_HUGE], frame) == huge)
        return;
    vm->huge += huge ? WINDOW_FRAMES : -WINDOW_FRAMES;
    memset(region_words(vm->bits[ENGINE_BITS_HUGE], frame), huge ? 0xff : 0, WINDOW_FRAMES / 8);
}

static void sim_resize_pages(Engine *engine, FrameIndex first, bool huge)
{
    SimVm *vm = (SimVm *)engine;

    if (!huge && vm->refuses_splits)
        return;
    for (FrameIndex frame = first; huge && frame < first + WINDOW_FRAMES; frame++)
        sim_vm_apply(vm, (Event){frame, EVENT_ARRIVAL});
    set_huge(vm, first, huge);
    vm->resizes++;
}

void sim_vm_use_huge_pages(SimVm *vm)
{
    static const EngineOps ops = {.name = "simulated",
                                  .can.resize_pages = true,
                                  .stats = sim_stats,
                                  .layout = sim_layout,
                                  .read_bits = sim_read_bits,
                                  .resize_pages = sim_resize_pages};

    vm->engine.ops = &ops;
    for (FrameIndex first = 0; first < vm->layout->frame_count; first += WINDOW_FRAMES)
        set_huge(vm, first,
                 bitmap_count(region_words(vm->bits[ENGINE_BITS_RESIDENT], first), WINDOW_WORDS) ==
                     WINDOW_FRAMES);
}

static int sim_read(Sampler *sampler, SampleWindow *windows, size_t count)
{
    SimVm *vm = ((SimSampler *)sampler)->vm;

    for (SampleWindow *window = windows; window < windows + count; window++) {
        size_t first = window->frames.first / WORD_BITS;
        uint64_t asked = bitmap_count(window->asked, WINDOW_WORDS);

        for (unsigned w = 0; w < WINDOW_WORDS; w++)
            window->touched[w] = window->asked[w] & vm->bits[ENGINE_BITS_RESIDENT][first + w] &
                                 ~vm->armed[first + w];
        vm->cpu_ns += REGION_COST_NS + (asked > 0 ? PAGEMAP_COST_NS : 0);
        if (vm->sampler == TRACE_SAMPLER_EPT)
            vm->cpu_ns += asked * IDLE_BIT_COST_NS;
    }
    return 0;
}

static int sim_arm(Sampler *sampler, const SampleWindow *windows, size_t count)
{
    SimVm *vm = ((SimSampler *)sampler)->vm;
    uint64_t frames = 0;

    if (vm->arms_to_refuse > 0) {
        vm->arms_to_refuse--;
        return -ETIMEDOUT;
    }

    for (const SampleWindow *window = windows; window < windows + count; window++) {
        for (unsigned w = 0; w < WINDOW_WORDS; w++)
            vm->armed[window->frames.first / WORD_BITS + w] |= window->arm[w];
        frames += bitmap_count(window->arm, WINDOW_WORDS);
    }
    sampler->disturbed_ns += frames * vm->arming_ns;
    if (vm->sampler == TRACE_SAMPLER_EPT)
        vm->cpu_ns += frames * IDLE_BIT_COST_NS;
    else if (frames > 0)
        vm->cpu_ns += DROP_REQUEST_COST_NS;
    return 0;
}

static uint64_t sim_cpu_ns(Sampler *sampler)
{
    return ((SimSampler *)sampler)->vm->cpu_ns;
}

static void sim_sampler_free(Sampler *sampler)
{
    g_free(sampler);
}

SimVm *sim_vm_new(FrameCount frame_count, TraceSampler sampler)
{
    static const EngineOps ops = {
        .name = "simulated", .stats = sim_stats, .layout = sim_layout, .read_bits = sim_read_bits};
    SimVm *vm = g_new0(SimVm, 1);
    EngineBlock block = {.frames = {0, frame_count}};

    vm->engine.ops = &ops;
    vm->layout = engine_layout_new(1, frame_count);
    g_array_append_val(vm->layout->blocks, block);
    vm->stats.ram_bytes = frames_to_bytes(frame_count);
    vm->sampler = sampler;
    for (unsigned which = 0; which < SIM_BITS_KINDS; which++)
        vm->bits[which] = g_new0(uint64_t, bitmap_words(frame_count));
    vm->armed = g_new0(uint64_t, bitmap_words(frame_count));
    vm->pinned = g_new0(uint64_t, bitmap_words(frame_count));
    return vm;
}

void sim_vm_free(SimVm *vm)
{
    if (!vm)
        return;
    engine_layout_unref(vm->layout);
    for (unsigned which = 0; which < SIM_BITS_KINDS; which++)
        g_free(vm->bits[which]);
    g_free(vm->armed);
    g_free(vm->pinned);
    g_free(vm);
}

static uint64_t touch_cost_ns(const SimVm *vm, const TrackerOptions *options)
{
    return vm->sampler == TRACE_SAMPLER_EPT ? EPT_TOUCH_COST_NS : options->refault_cost_ns;
}

Tracker *sim_vm_track(SimVm *vm, VmClass class, const TrackerOptions *options, GError **error)
{
    static const SamplerOps ops = {"simulated", NULL,       sim_read,
                                   sim_arm,     sim_cpu_ns, sim_sampler_free};
    SimSampler *sampler = g_new(SimSampler, 1);

    *sampler = (SimSampler){{&ops, touch_cost_ns(vm, options), .stalls = false}, vm};
    return tracker_new_with_sampler(&vm->engine, &sampler->sampler, class, options, error);
}

void sim_vm_apply(SimVm *vm, Event event)
{
    FrameIndex frame = event.frame;
    bool resident = sim_vm_is_resident(vm, frame);

    if (event.kind == EVENT_ARRIVAL && resident)
        return;
    if (event.kind == EVENT_ARRIVAL) {
        bitmap_set(vm->bits[ENGINE_BITS_UNASKED], frame);
    } else if (event.kind == EVENT_TOUCH && resident) {
        vm->armed_touches += bitmap_test(vm->armed, frame);
    } else if (event.kind == EVENT_TOUCH && bitmap_test(vm->bits[ENGINE_BITS_EVICTED], frame)) {
        bitmap_set(vm->bits[ENGINE_BITS_SWAPPED_IN], frame);
        vm->stats.swap_ins_pool++;
    }
    if (vm->huge > 0 && bitmap_test(vm->bits[ENGINE_BITS_HUGE], frame) &&
        bitmap_test(vm->armed, frame))
        memset(region_words(vm->armed, frame), 0, WINDOW_FRAMES / 8);
    bitmap_clear(vm->armed, frame);
    bitmap_clear(vm->bits[ENGINE_BITS_EVICTED], frame);
    if (event.kind == EVENT_DISCARD) {
        bitmap_clear(vm->bits[ENGINE_BITS_RESIDENT], frame);
        vm->resident -= resident;
    } else {
        bitmap_set(vm->bits[ENGINE_BITS_RESIDENT], frame);
        vm->resident += !resident;
    }
}

size_t sim_vm_evict(SimVm *vm, Tracker *tracker, Warmth warmth, size_t max)
{
    FrameIndex frames[ENGINE_BATCH_FRAMES];
    size_t count = tracker_pick(tracker, warmth, frames, max);

    for (size_t i = 0; i < count; i++) {
        if (!sim_vm_is_resident(vm, frames[i]) || bitmap_test(vm->pinned, frames[i]))
            continue;
        set_huge(vm, frames[i], false);
        bitmap_clear(vm->bits[ENGINE_BITS_RESIDENT], frames[i]);
        bitmap_set(vm->bits[ENGINE_BITS_EVICTED], frames[i]);
        vm->resident--;
        vm->stats.evictions_pool++;
    }
    tracker_evicted(tracker, frames, count);
    return count;
}

void sim_settle(Tracker *tracker, uint64_t now_ns, Demand demand)
{
    while (tracker_step(tracker, now_ns, demand) <= now_ns)
        continue;
}

static void make_room(SimVm *vm, Tracker *tracker, FrameCount capacity)
{
    while (vm->resident >= capacity) {
        size_t offered =
            sim_vm_evict(vm, tracker, WARMTH_ANY, MAX(capacity / BATCHES_PER_CAPACITY, 1));

        g_assert(offered > 0);
    }
}

bool replay_run(const Recording *recording, const ReplaySetup *setup, ReplayResult *result,
                GError **error)
{
    g_autoptr(SimVm) vm = sim_vm_new(recording->frame_count, recording->header.sampler);
    g_autoptr(Tracker) tracker = sim_vm_track(vm, setup->class, &setup->tracker, error);
    uint64_t uncounted = 0;
    uint32_t at = 0;

    if (!tracker)
        return false;
    for (unsigned p = 0; p < recording->passes->len; p++) {
        const Pass *pass = &g_array_index(recording->passes, Pass, p);
        Demand demand = DEMAND_NEAR;

        for (; at < pass->end; at++) {
            Event event = g_array_index(recording->events, Event, at);

            if (event.kind != EVENT_DISCARD && vm->resident >= setup->capacity &&
                !sim_vm_is_resident(vm, event.frame)) {
                make_room(vm, tracker, setup->capacity);
                demand = DEMAND_SHORT;
            }
            sim_vm_apply(vm, event);
        }
        sim_settle(tracker, pass->time_ns, demand);
        if (p < setup->warm_up_passes)
            uncounted = vm->stats.swap_ins_pool;
    }
    *result = (ReplayResult){
        .swap_ins = vm->stats.swap_ins_pool - uncounted,
        .guest_cost_ns = vm->armed_touches * touch_cost_ns(vm, &setup->tracker),
        .cpu_ns = vm->cpu_ns,
    };
    return true;
}
