/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The tracker alone over many synthetic frames: its memory, a pass and a pick. Prints JSON. */
#include <stdio.h>
#include <string.h>

#include "replay-vm.h"
#include "util/clock.h"

#define PASSES 4U
#define PICKS  400U

/* One frame in 64 is cold, the worst case for finding victims. */
static void touch_all_but_some(SimVm *vm, size_t words)
{
    for (size_t w = 0; w < words; w++)
        vm->armed[w] &= bitmap_mask(w * 7);
}

int main(int argc, char **argv)
{
    guint64 gib;

    if (argc != 2 || !g_ascii_string_to_unsigned(argv[1], 10, 1, 2048, &gib, NULL)) {
        fputs("usage: scale GIB, from 1 to 2048\n", stderr);
        return 2;
    }

    FrameCount frames = (FrameCount)(gib * GIB / frame_size_bytes());
    g_autoptr(SimVm) vm = sim_vm_new(frames, TRACE_SAMPLER_REFAULT);
    TrackerOptions options;
    TrackerCensus census;
    uint64_t pass_ns = 0;

    options_init(tracker_option_table, &options);
    options.cpu_budget = options.lc_slowdown = 1e6;
    memset(vm->bits[ENGINE_BITS_RESIDENT], 0xff, frames / 8);
    vm->resident = frames;

    g_autoptr(Tracker) tracker = sim_vm_track(vm, VM_CLASS_LC, &options, NULL);
    if (!tracker)
        return 1;
    for (unsigned pass = 0; pass < PASSES; pass++) {
        touch_all_but_some(vm, bitmap_words(frames));
        pass_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
        sim_settle(tracker, pass * options.policy.period_ns, DEMAND_NEAR);
        pass_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID) - pass_ns;
    }

    uint64_t pick_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
    size_t picked = 0;
    for (unsigned pick = 0; pick < PICKS; pick++)
        picked += sim_vm_evict(vm, tracker, WARMTH_ANY, ENGINE_BATCH_FRAMES);
    pick_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID) - pick_ns;

    tracker_census(tracker, 0, &census);
    printf("{\"pass_seconds\": %g, \"pick_ns_per_frame\": %g, \"bytes_per_frame\": %g}\n",
           (double)pass_ns / (double)NS_PER_SECOND, (double)pick_ns / (double)picked,
           (double)census.metadata_bytes / frames);
    return 0;
}
