/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The tracker's own locking: every entry point at once, while the VM grows. */
#include <errno.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/socket.h>

#include "tracker/tracker.h"
#include "util/clock.h"

#define TURNS 300U

typedef struct {
    Engine engine;
    Tracker *tracker;
    _Atomic FrameCount frame_count;
    _Atomic uint64_t reads;
} Busy;

static void busy_stats(Engine *engine, EngineStats *stats)
{
    Busy *busy = (Busy *)engine;

    *stats = (EngineStats){.resident_bytes = frames_to_bytes(busy->frame_count),
                           .swap_ins_pool = busy->reads};
}

static EngineLayout *busy_layout(Engine *engine)
{
    EngineBlock block = {.frames = {0, ((Busy *)engine)->frame_count}};
    EngineLayout *layout = engine_layout_new(block.frames.count, block.frames.count);

    g_array_append_val(layout->blocks, block);
    return layout;
}

static void busy_read_bits(Engine *engine, EngineBits which, FrameRange range, uint64_t *bits)
{
    Busy *busy = (Busy *)engine;

    g_assert_cmpuint(range.first + range.count, <=, busy->frame_count);
    memset(bits, which == ENGINE_BITS_RESIDENT ? 0xff : 0, range.count / 8);
    bits[0] ^= bitmap_mask(busy->reads++);
}

static int touch_all(Sampler *sampler, SampleWindow *windows, size_t count)
{
    (void)sampler;
    for (size_t i = 0; i < count; i++)
        memcpy(windows[i].touched, windows[i].asked, sizeof windows[i].touched);
    return 0;
}

static int arm_or_time_out(Sampler *sampler, const SampleWindow *windows, size_t count)
{
    (void)sampler;
    (void)windows;
    return count % 3 ? 0 : -ETIMEDOUT;
}

static uint64_t no_cpu(Sampler *sampler)
{
    (void)sampler;
    return 0;
}

static void keep_sampler(Sampler *sampler)
{
    (void)sampler;
}

static void *step(void *data)
{
    Busy *busy = data;

    for (unsigned turn = 0; turn < TURNS; turn++)
        tracker_step(busy->tracker, 200 * NS_PER_MS * turn, DEMAND_SHORT);
    return NULL;
}

static void *evict(void *data)
{
    Busy *busy = data;
    FrameIndex frames[64];

    for (unsigned turn = 0; turn < TURNS; turn++) {
        size_t count = tracker_pick(busy->tracker, WARMTH_ANY, frames, 64);

        g_assert_cmpuint(count, >, 0);
        tracker_evicted(busy->tracker, frames, count);
    }
    return NULL;
}

static void trace_briefly(Tracker *tracker)
{
    int pair[2];

    g_assert_no_errno(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, pair));
    g_assert_true(tracker_trace_start(tracker, pair[1], NULL));
    g_thread_yield();
    close(pair[0]);
    close(pair[1]);
}

static void test_all_at_once(void)
{
    static const EngineOps ops = {
        .stats = busy_stats, .layout = busy_layout, .read_bits = busy_read_bits};
    static const SamplerOps sampler_ops = {"busy",          NULL,   touch_all,
                                           arm_or_time_out, no_cpu, keep_sampler};
    Busy busy = {.engine.ops = &ops, .frame_count = FRAME_ALIGNMENT};
    Sampler sampler = {&sampler_ops, 100, .stalls = false};
    TrackerOptions options;
    TrackerCensus census;
    TrackerFrame frames[600];

    options_init(tracker_option_table, &options);
    busy.tracker = tracker_new_with_sampler(&busy.engine, &sampler, VM_CLASS_LC, &options, NULL);

    GThread *threads[] = {g_thread_new("step", step, &busy), g_thread_new("evict", evict, &busy),
                          g_thread_new("reclaim", evict, &busy)};
    for (unsigned turn = 0; turn < TURNS; turn++) {
        busy.frame_count += turn % 50 == 0 ? FRAME_ALIGNMENT : 0;
        tracker_set_class(busy.tracker, turn % 2 ? VM_CLASS_LC : VM_CLASS_BE);
        tracker_census(busy.tracker, turn * NS_PER_SECOND, &census);
        tracker_read_frames(busy.tracker, (FrameRange){turn * 20, 600}, frames);
        tracker_prepare(busy.tracker, turn * NS_PER_SECOND);
        trace_briefly(busy.tracker);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(threads); i++)
        g_thread_join(threads[i]);
    tracker_census(busy.tracker, TURNS * NS_PER_SECOND, &census);
    g_assert_cmpuint(census.sampled_frames, >, 0);
    tracker_free(busy.tracker);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/tracker/serves-all-threads-at-once", test_all_at_once);
    return g_test_run();
}
