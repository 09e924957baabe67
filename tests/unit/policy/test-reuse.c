/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "rig.h"

#define FRAMES 4096U
#define HOT    1024U

static Rig *settled_rig(const char *settings, FrameCount capacity)
{
    Rig *rig = rig_new(FRAMES, settings);

    rig_touch(rig, 0, FRAMES, 1);
    rig_run(rig, 2 * ROUNDS_PER_PERIOD, 0, HOT, 4);
    rig->capacity = capacity;
    while (capacity > 0 && rig->vm->resident > capacity)
        sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 64);
    return rig;
}

static void test_slow_hot_set_is_never_cold(void)
{
    for (unsigned pause = 2; pause < ROUNDS_PER_PERIOD - 1; pause++) {
        g_autoptr(Rig) rig = rig_new(FRAMES, "lc-slowdown=100%");

        for (unsigned round = 0; round < 4 * ROUNDS_PER_PERIOD; round++) {
            rig_run(rig, 1, 0, round % pause == 0 ? FRAMES : 0, 1);
            g_assert_cmpuint(rig_census(rig).cold_bytes, ==, 0);
        }
    }
}

static void test_scan(void)
{
    g_autoptr(Rig) rig = settled_rig("", HOT * 3 / 2);

    /* The hot set waits while the scan runs, so recency alone would lose all of it. */
    for (FrameIndex first = 0; first < FRAMES; first += 256)
        rig_run(rig, 1, first, 256, 1);
    g_assert_cmpuint(rig_resident(rig, 0, HOT, 4), ==, HOT);
}

static void test_moving_hot_set(void)
{
    g_autoptr(Rig) rig = settled_rig("", HOT * 5 / 4);

    rig_run(rig, 10 * ROUNDS_PER_PERIOD, 0, HOT, 4);
    for (FrameIndex first = 1; first < 4; first++) {
        rig_run(rig, 4 * ROUNDS_PER_PERIOD, first, HOT, 4);

        uint64_t swap_ins = rig->vm->stats.swap_ins_pool;
        rig_run(rig, ROUNDS_PER_PERIOD, first, HOT, 4);
        g_assert_cmpuint(rig->vm->stats.swap_ins_pool, ==, swap_ins);
    }
    /* Each of the three moves is followed within six rounds. */
    g_assert_cmpuint(rig->vm->stats.swap_ins_pool, <, 3UL * 6 * HOT);
}

static uint64_t swap_ins_of_last_lap(const char *settings)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, settings);
    uint64_t before = 0;

    rig->capacity = FRAMES * 3 / 4;
    for (unsigned lap = 0; lap < 10; lap++) {
        before = rig->vm->stats.swap_ins_pool;
        for (FrameIndex first = 0; first < FRAMES; first += 128)
            rig_run(rig, 1, first, 128, 1);
    }
    return rig->vm->stats.swap_ins_pool - before;
}

static void test_loop(void)
{
    /* The optimum is a quarter of the loop. */
    g_assert_cmpuint(swap_ins_of_last_lap(""), <, FRAMES * 2 / 5);
    g_assert_cmpuint(swap_ins_of_last_lap("replacement=clock"), >, FRAMES * 3 / 4);
}

static void check_awaited(FrameCount step)
{
    g_autoptr(Rig) rig = rig_new(2 * FRAMES, "");

    /* These go too, and are never missed. */
    rig_touch(rig, FRAMES, FRAMES, 1);
    rig->capacity = FRAMES * 3 / 4;
    for (unsigned lap = 0; lap < 10; lap++)
        for (FrameIndex first = 0; first < FRAMES; first += step)
            rig_run(rig, 1, first, step, 1);

    uint64_t lack_bytes = frames_to_bytes(FRAMES - rig_resident(rig, 0, FRAMES, 1));

    g_assert_cmpuint(rig_census(rig).awaited_bytes, >, lack_bytes * 3 / 4);
    g_assert_cmpuint(rig_census(rig).awaited_bytes, <, lack_bytes * 5 / 4);

    rig_run(rig, 300 * ROUNDS_PER_PERIOD, 0, 0, 1);
    g_assert_cmpuint(rig_census(rig).awaited_bytes, ==, 0);
}

/* With laps of 6 s and of 96 s. */
static void test_awaited(void)
{
    check_awaited(128);
    check_awaited(8);
}

static void test_hot_frames_rest(void)
{
    g_autoptr(Rig) rig = settled_rig("lc-slowdown=100%", FRAMES / 2);
    uint64_t before = rig->vm->armed_touches;

    /* A swap-in in every region keeps all of them sampled in every round. */
    for (unsigned round = 0; round < 10 * ROUNDS_PER_PERIOD; round++) {
        rig_touch(rig, 1 + round % 128 * 4, FRAMES / REGION_FRAMES, REGION_FRAMES);
        rig_run(rig, 1, 0, HOT, 4);
    }
    g_assert_cmpuint(rig->vm->armed_touches - before, <, HOT * 10UL * 2);
    g_assert_cmpuint(rig_resident(rig, 0, HOT, 4), ==, HOT);
}

static void test_samples_where_swap_ins_happen(void)
{
    g_autoptr(Rig) rig = settled_rig("", FRAMES - 64);
    TrackerCensus before;
    TrackerCensus after;
    FrameIndex evicted = 0;

    /* Long enough for ageing passes to have become rare, and just after one. */
    rig->capacity = 0;
    rig_run(rig, 130, 0, 0, 1);
    do {
        tracker_census(rig->tracker, rig->now_ns, &before);
        rig_tick(rig);
        tracker_census(rig->tracker, rig->now_ns, &after);
    } while (after.sampled_frames == before.sampled_frames);
    rig_run(rig, 4, 0, 0, 1);

    while (sim_vm_is_resident(rig->vm, evicted))
        evicted++;
    tracker_census(rig->tracker, rig->now_ns, &before);
    rig_touch(rig, evicted, 1, 1);
    rig_run(rig, 3 * ROUNDS_PER_PERIOD, 0, 0, 1);
    tracker_census(rig->tracker, rig->now_ns, &after);

    uint64_t region_frames =
        rig_resident(rig, evicted / REGION_FRAMES * REGION_FRAMES, REGION_FRAMES, 1);
    g_assert_cmpuint((after.sampled_frames - before.sampled_frames) / region_frames, ==,
                     ROUNDS_PER_PERIOD);
}

static void bring_unasked(Rig *rig, FrameIndex first, FrameCount count)
{
    for (FrameIndex frame = first; frame < first + count; frame++)
        sim_vm_apply(rig->vm, (Event){frame, EVENT_ARRIVAL});
}

static void test_unasked(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "");
    TrackerFrame state;

    /* These have been in use and evicted, and come back by prefetch. */
    rig_run(rig, 4, HOT, 128, 1);
    sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 128);
    rig_touch(rig, 0, HOT, 1);
    rig_run(rig, 4 * ROUNDS_PER_PERIOD, 0, 0, 1);
    bring_unasked(rig, HOT, 128);
    rig_tick(rig);
    sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 64);
    g_assert_cmpuint(rig_resident(rig, HOT, 128, 1), ==, 128);

    rig_run(rig, 3 * ROUNDS_PER_PERIOD, HOT, 64, 1);
    sim_vm_evict(rig->vm, rig->tracker, WARMTH_COLD, 64);
    g_assert_cmpuint(rig_resident(rig, HOT, 64, 1), ==, 64);
    g_assert_cmpuint(rig_resident(rig, HOT + 64, 64, 1), ==, 0);
    tracker_read_frames(rig->tracker, (FrameRange){HOT + 64, 1}, &state);
    g_assert_cmpuint(state.swap_ins, ==, 0);
}

/* Swap-ins of a guest that is given a region at a time, and takes four periods to use it up. */
static uint64_t swap_ins_of_growth(unsigned used_per_round)
{
    g_autoptr(Rig) rig = rig_new(8 * FRAMES, "");
    FrameIndex next = 0;

    rig->capacity = 2 * HOT;
    for (unsigned round = 0; round < 80 * ROUNDS_PER_PERIOD; round++) {
        if (round % (4 * ROUNDS_PER_PERIOD) == 0) {
            next = FRAMES + round / (4 * ROUNDS_PER_PERIOD) * REGION_FRAMES;
            bring_unasked(rig, next, REGION_FRAMES);
        }
        while (rig->vm->resident > rig->capacity)
            sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 8);
        rig_touch(rig, next, used_per_round, 1);
        next += used_per_round;
        /* Pages used once keep up the pressure. */
        rig_touch(rig, 4 * FRAMES + 12 * round, 12, 1);
        rig_run(rig, 1, round % 16 * (HOT / 16), HOT / 16, 1);
    }
    g_assert_cmpuint(rig_resident(rig, 0, HOT, 1), ==, HOT);
    return rig->vm->stats.swap_ins_pool;
}

static void test_filled_ahead(void)
{
    /* The guest uses 20 regions in all. */
    g_assert_cmpuint(swap_ins_of_growth(8), <, 3UL * REGION_FRAMES);
    /* Frames that it never gets to must not push out those that it uses. */
    g_assert_cmpuint(swap_ins_of_growth(0), <, REGION_FRAMES);
}

static void test_migration(void)
{
    g_autoptr(Rig) rig = settled_rig("", FRAMES / 2);
    FrameCount cold_before = rig_resident(rig, 1, HOT, 4);
    uint64_t cold_bytes = rig_census(rig).cold_bytes;

    rig->vm->stats.scanning = true;
    rig_tick(rig);
    for (FrameIndex frame = 0; frame < FRAMES; frame++) {
        bitmap_clear(rig->vm->armed, frame);
        bring_unasked(rig, frame, 1);
        if (rig->vm->resident > rig->capacity)
            sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 1);
    }
    g_assert_cmpuint(rig_resident(rig, 1, HOT, 4), ==, cold_before);
    rig->vm->stats.scanning = false;
    rig_run(rig, 2 * ROUNDS_PER_PERIOD, 0, HOT, 4);
    g_assert_cmpuint(rig_census(rig).cold_bytes, ==, cold_bytes);
}

static void test_migration_is_no_touch(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "");

    rig_touch(rig, 0, FRAMES, 1);
    rig_run(rig, 2 * ROUNDS_PER_PERIOD, 0, HOT, 4);
    rig->vm->stats.scanning = true;
    rig_tick(rig);
    memset(rig->vm->armed, 0, FRAMES / 8);
    rig->vm->stats.scanning = false;
    for (unsigned round = 0; round < ROUNDS_PER_PERIOD; round++) {
        rig_run(rig, 1, 0, HOT, 4);
        g_assert_cmpuint(rig_census(rig).warm_bytes, <=, frames_to_bytes(HOT));
    }
}

/* One swap-in after a restart is no sign of heat; steady use is. */
static void test_evicted_before_the_start(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "");
    TrackerFrame early, late, used;

    memset(rig->vm->bits[ENGINE_BITS_EVICTED], 0xff, FRAMES / 8);
    rig_tick(rig);
    rig_run(rig, 1, 0, 1, 1);
    rig_run(rig, 3, 0, 0, 1);
    g_assert_cmpuint(rig_census(rig).cold_bytes, ==, frames_to_bytes(1));
    tracker_read_frames(rig->tracker, (FrameRange){0, 1}, &early);
    rig_run(rig, 2 * ROUNDS_PER_PERIOD, 0, 1, 1);
    tracker_read_frames(rig->tracker, (FrameRange){0, 1}, &used);
    g_assert_cmpuint(used.heat, >=, early.heat + 4);
    /* Swap-ins keep the region sampled meanwhile. */
    for (unsigned round = 0; round < 200 * ROUNDS_PER_PERIOD; round++)
        rig_run(rig, 1, 1 + round / 8, round % 8 == 0, 1);
    rig_run(rig, 1, 500, 1, 1);
    rig_run(rig, 3, 0, 0, 1);
    tracker_read_frames(rig->tracker, (FrameRange){500, 1}, &late);
    g_assert_cmpuint(late.heat + 2, <=, early.heat);
}

static void test_idle(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "idle-after=30s");

    rig->demand = DEMAND_PLENTIFUL;
    rig_touch(rig, 0, FRAMES, 1);
    while (rig_census(rig).idle_bytes == 0)
        rig_run(rig, 1, 0, rig->now_ns / NS_PER_SECOND % 25 == 0 ? HOT : 0, 4);
    g_assert_cmpuint(rig->now_ns, >, 29 * NS_PER_SECOND);
    g_assert_cmpuint(rig->now_ns, <, 46 * NS_PER_SECOND);
    while (sim_vm_evict(rig->vm, rig->tracker, WARMTH_IDLE, 512) > 0)
        continue;
    g_assert_cmpuint(rig->vm->resident, ==, HOT);
    g_assert_cmpuint(rig_resident(rig, 0, HOT, 4), ==, HOT);
}

static void test_company(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "");

    /* The lower half is in slow use, one frame after another in no order; the upper is dead. */
    rig_touch(rig, 0, FRAMES, 1);
    for (unsigned round = 0; round < 8 * ROUNDS_PER_PERIOD; round++) {
        for (unsigned i = 0; i < 8; i++)
            rig_touch(rig, (round * 8 + i) * 2654435761U % (FRAMES / 2), 1, 1);
        rig_tick(rig);
    }
    while (rig->vm->resident > FRAMES / 2)
        sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 64);
    g_assert_cmpuint(rig_resident(rig, 0, FRAMES / 2, 1), >, FRAMES / 2 * 9 / 10);
}

static void test_warm_means_seen_in_use(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "cold-after=10min");

    rig_touch(rig, 0, FRAMES, 1);
    rig_run(rig, 2, 0, HOT, 4);
    for (unsigned round = 0; round < 2 * ROUNDS_PER_PERIOD; round++) {
        rig_run(rig, 1, 0, HOT, 4);
        g_assert_cmpuint(rig_census(rig).warm_bytes, ==, frames_to_bytes(HOT));
    }
}

static void test_refused_frames(void)
{
    g_autoptr(Rig) rig = settled_rig("", 0);
    FrameIndex frames[ENGINE_BATCH_FRAMES];
    size_t count;

    while ((count = tracker_pick(rig->tracker, WARMTH_COLD, frames, 512)) > 0)
        tracker_evicted(rig->tracker, frames, count);
    g_assert_cmpuint(rig_census(rig).cold_bytes, ==, 0);

    /* What the pool turned down goes to disk before a hot frame goes anywhere. */
    sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 512);
    g_assert_cmpuint(rig_resident(rig, 0, HOT, 4), ==, HOT);
    rig_run(rig, 20 * ROUNDS_PER_PERIOD, 0, HOT, 4);
    g_assert_cmpuint(rig_census(rig).cold_bytes, ==, frames_to_bytes(FRAMES - HOT - 512));
}

/* As when a page stays in the TLB, so that its accessed bit is never set again. */
static void test_blind_sampler(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "");
    uint64_t late_swap_ins = 0;

    rig->capacity = FRAMES / 2;
    for (unsigned round = 0; round < 40 * ROUNDS_PER_PERIOD; round++) {
        for (FrameIndex frame = 0; frame < 64; frame++) {
            if (sim_vm_is_resident(rig->vm, frame))
                continue;
            late_swap_ins += round >= 20 * ROUNDS_PER_PERIOD;
            rig_touch(rig, frame, 1, 1);
        }
        for (unsigned i = 0; i < 64; i++)
            rig_touch(rig, 64 + (round * 64 + i) * 2654435761U % (FRAMES - 64), 1, 1);
        rig_tick(rig);
    }

    g_assert_cmpuint(late_swap_ins, <, 64UL * 8);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/reuse/slow-hot-set-is-never-cold", test_slow_hot_set_is_never_cold);
    g_test_add_func("/reuse/withstands-a-scan", test_scan);
    g_test_add_func("/reuse/follows-a-moving-hot-set", test_moving_hot_set);
    g_test_add_func("/reuse/keeps-most-of-a-loop-that-does-not-fit", test_loop);
    g_test_add_func("/reuse/knows-what-a-loop-lacks-until-it-ends", test_awaited);
    g_test_add_func("/reuse/stops-probing-hot-frames", test_hot_frames_rest);
    g_test_add_func("/reuse/samples-a-period-where-a-swap-in-happens",
                    test_samples_where_swap_ins_happen);
    g_test_add_func("/reuse/prefetched-frames-go-first-unless-fresh-or-used", test_unasked);
    g_test_add_func("/reuse/learns-whether-frames-filled-ahead-get-used", test_filled_ahead);
    g_test_add_func("/reuse/a-migration-changes-no-judgement", test_migration);
    g_test_add_func("/reuse/a-migration-warms-no-frame", test_migration_is_no_touch);
    g_test_add_func("/reuse/frames-evicted-before-a-restart-age", test_evicted_before_the_start);
    g_test_add_func("/reuse/idle-means-untouched-for-that-long", test_idle);
    g_test_add_func("/reuse/untouched-frames-among-used-ones-stay-longer", test_company);
    g_test_add_func("/reuse/only-frames-seen-in-use-count-as-warm", test_warm_means_seen_in_use);
    g_test_add_func("/reuse/refused-frames-go-before-hot-ones", test_refused_frames);
    g_test_add_func("/reuse/swap-ins-protect-what-the-sampler-misses", test_blind_sampler);
    return g_test_run();
}
