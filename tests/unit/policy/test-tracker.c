/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the budget loop relies on, whichever the policy. */
#include "rig.h"
#include "tracker/internal.h"

#define FRAMES 4096U

static Rig *full_rig(const char *settings)
{
    Rig *rig = rig_new(FRAMES, settings);

    rig_touch(rig, 0, FRAMES, 1);
    return rig;
}

static void test_picks_before_any_sample(const void *settings)
{
    g_autoptr(Rig) rig = full_rig(settings);
    FrameIndex frames[ENGINE_BATCH_FRAMES];

    g_assert_cmpuint(rig_census(rig).unjudged_bytes, ==, frames_to_bytes(FRAMES));
    g_assert_cmpuint(tracker_pick(rig->tracker, WARMTH_COLD, frames, 512), ==, 0);
    g_assert_cmpuint(tracker_pick(rig->tracker, WARMTH_ANY, frames, 512), ==, 512);
    for (unsigned i = 1; i < 512; i++)
        g_assert_cmpuint(frames[i], ==, frames[0] + i);
}

static void test_finds_cold_frames(const void *settings)
{
    g_autoptr(Rig) rig = full_rig(settings);

    rig_run(rig, 4 * ROUNDS_PER_PERIOD, 0, FRAMES / 4, 4);
    g_assert_cmpuint(rig_census(rig).cold_bytes, ==, frames_to_bytes(FRAMES - FRAMES / 4));
    g_assert_cmpuint(rig_census(rig).warm_bytes, ==, frames_to_bytes(FRAMES / 4));
    while (rig->vm->resident > FRAMES / 2) {
        g_assert_cmpuint(sim_vm_evict(rig->vm, rig->tracker, WARMTH_COLD, 64), ==, 64);
        rig_run(rig, 1, 0, FRAMES / 4, 4);
    }
    g_assert_cmpuint(rig->vm->stats.swap_ins_pool, ==, 0);
}

static void test_reaches_every_frame(const void *settings)
{
    g_autoptr(Rig) rig = rig_new(FRAMES * 64, settings);

    rig_touch(rig, 0, FRAMES, 1);
    rig_run(rig, 2 * ROUNDS_PER_PERIOD, 0, FRAMES / 4, 4);
    for (FrameIndex frame = 0; frame < FRAMES; frame += 3)
        bitmap_set(rig->vm->pinned, frame);
    /* No round sees this one, and it is far from the rest. */
    rig_touch(rig, FRAMES * 63, 1, 1);

    size_t in_vain = 0;
    while (in_vain < rig->vm->resident) {
        FrameCount before = rig->vm->resident;
        size_t offered = sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 100);

        g_assert_cmpuint(offered, >, 0);
        in_vain = rig->vm->resident == before ? in_vain + offered : 0;
    }
    g_assert_cmpuint(rig->vm->resident, ==, bitmap_count(rig->vm->pinned, FRAMES / WORD_BITS));
}

static void test_holds_back_what_failed(const void *settings)
{
    g_autoptr(Rig) rig = full_rig(settings);
    FrameIndex failed[64];
    FrameIndex next[64];

    rig_run(rig, 2 * ROUNDS_PER_PERIOD, 0, 0, 1);
    g_assert_cmpuint(tracker_pick(rig->tracker, WARMTH_COLD, failed, 64), ==, 64);
    tracker_evicted(rig->tracker, failed, 64);
    g_assert_cmpuint(rig_census(rig).cold_bytes, ==, frames_to_bytes(FRAMES - 64));
    g_assert_cmpuint(tracker_pick(rig->tracker, WARMTH_ANY, next, 64), ==, 64);
    for (unsigned i = 0; i < 64 * 64; i++)
        g_assert_cmpuint(failed[i / 64], !=, next[i % 64]);
}

/* As warm ones, they would keep their VM from giving its share. */
static void test_untouched_frames_are_unjudged(void)
{
    g_autoptr(Rig) rig = full_rig("");

    rig_run(rig, ROUNDS_PER_PERIOD / 2, 0, FRAMES / 4, 4);
    g_assert_cmpuint(rig_census(rig).warm_bytes, ==, frames_to_bytes(FRAMES / 4));
    g_assert_cmpuint(rig_census(rig).unjudged_bytes, ==, frames_to_bytes(FRAMES - FRAMES / 4));
}

static void test_looks_again_before_evicting(void)
{
    g_autoptr(Rig) rig = full_rig("");

    rig_run(rig, 4 * ROUNDS_PER_PERIOD, 0, 0, 1);
    g_assert_cmpuint(rig_census(rig).cold_bytes, ==, frames_to_bytes(FRAMES));
    rig_touch(rig, 0, FRAMES / 4, 4);
    while (rig->vm->resident > FRAMES / 2)
        g_assert_cmpuint(sim_vm_evict(rig->vm, rig->tracker, WARMTH_COLD, 64), >, 0);
    g_assert_cmpuint(rig_resident(rig, 0, FRAMES / 4, 4), ==, FRAMES / 4);
}

static void test_keeps_to_the_guest_budget(const void *settings)
{
    g_autoptr(Rig) rig = rig_new(FRAMES * 8, settings);
    uint64_t cost_ns = rig->options.refault_cost_ns;
    uint64_t touches[160];
    const unsigned ten_seconds = 54;

    /* Arming all of it once would cost 2.6% of ten seconds. */

    for (unsigned round = 0; round < G_N_ELEMENTS(touches); round++) {
        rig_run(rig, 1, 0, FRAMES * 8, 1);
        sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 64);
        touches[round] = rig->vm->armed_touches;
        if (round >= ten_seconds)
            g_assert_cmpuint((touches[round] - touches[round - ten_seconds]) * cost_ns, <=,
                             10 * NS_PER_SECOND / 50);
    }
    g_assert_cmpuint(rig->vm->armed_touches * cost_ns, <=,
                     (rig->now_ns + 11 * NS_PER_SECOND) / 100);
    g_assert_cmpuint(rig->vm->armed_touches, >, FRAMES * 4UL);
}

/* The sampling faults of a BE guest that touches everything, in its second minute. */
static double be_faults_per_second(unsigned swap_ins_per_round)
{
    g_autoptr(Rig) rig = rig_new(FRAMES * 8, "replacement=clock cpu-budget=100%");
    const unsigned minute = 20 * ROUNDS_PER_PERIOD;
    uint64_t before = 0;

    tracker_set_class(rig->tracker, VM_CLASS_BE);
    for (unsigned round = 0; round < 2 * minute; round++) {
        before = round == minute ? rig->vm->armed_touches : before;
        rig->vm->stats.swap_ins_disk += swap_ins_per_round;
        rig_census(rig);
        rig_run(rig, 1, 0, FRAMES * 8, 1);
        sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 1);
    }
    return (double)(rig->vm->armed_touches - before) / 60;
}

static void test_be_pays_by_its_swap_ins(void)
{
    g_assert_cmpfloat_with_epsilon(be_faults_per_second(0), 1250, 250);
    g_assert_cmpfloat_with_epsilon(be_faults_per_second(300), 3200, 500);
    g_assert_cmpfloat_with_epsilon(be_faults_per_second(3000), 6250, 1000);
}

/* The most frames that the first round arms without a pause. */
static uint64_t longest_burst(VmClass class)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "");
    uint64_t armed = 0, longest = 0;

    tracker_set_class(rig->tracker, class);
    rig->tracker->sampler->stalls = true;
    rig_touch(rig, 0, FRAMES, 1);
    for (unsigned step = 0; armed < FRAMES; step++) {
        uint64_t before = armed;

        g_assert_cmpuint(step, <, 1000);
        sim_settle(rig->tracker, rig->now_ns += NS_PER_MS, DEMAND_NEAR);
        armed = bitmap_count(rig->vm->armed, bitmap_words(FRAMES));
        longest = MAX(longest, armed - before);
    }
    return longest;
}

static void test_lc_is_armed_in_bursts(void)
{
    g_assert_cmpuint(longest_burst(VM_CLASS_LC), ==, REGION_FRAMES);
    g_assert_cmpuint(longest_burst(VM_CLASS_BE), ==, FRAMES);
}

/* What is known of a frame that is touched just after the sweep has passed, before that ends. */
static uint8_t heat_within_a_slow_sweep(Demand demand)
{
    FrameCount frames = 512 * REGION_FRAMES;
    g_autoptr(Rig) rig = rig_new(frames, "lc-slowdown=100% cpu-budget=100%");
    TrackerFrame first;

    rig->tracker->sampler->stalls = true;
    rig_touch(rig, 0, frames, 1);
    for (unsigned ms = 0; ms < 2000; ms++) {
        sim_settle(rig->tracker, rig->now_ns += NS_PER_MS, demand);
        rig_touch(rig, 0, 1, 1);
    }
    g_assert_cmpuint(rig->tracker->sweep.number, ==, 1);
    /* One region at each end of a pause, less the frame that has been touched. */
    g_assert_cmpuint(bitmap_count(rig->vm->armed, bitmap_words(frames)), <, 251UL * REGION_FRAMES);
    tracker_read_frames(rig->tracker, (FrameRange){0, 1}, &first);
    return first.heat;
}

static void test_judging_goes_on_in_the_pauses(void)
{
    g_assert_cmpuint(heat_within_a_slow_sweep(DEMAND_NEAR), ==, TRACKER_HEAT_UNKNOWN);
    g_assert_cmpuint(heat_within_a_slow_sweep(DEMAND_SHORT), <=, TRACKER_HEAT_MAX);
}

static void test_random_use(const void *settings)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, settings);
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    FrameIndex frames[ENGINE_BATCH_FRAMES];

    for (unsigned turn = 0; turn < 300; turn++) {
        for (int left = g_rand_int_range(random, 0, 400); left > 0; left--)
            sim_vm_apply(rig->vm, (Event){g_rand_int(random) % FRAMES,
                                          MAX(g_rand_int_range(random, -5, 3), 0)});
        rig->vm->pinned[g_rand_int(random) % (FRAMES / WORD_BITS)] = g_rand_int(random);
        rig->vm->stats.scanning = g_rand_int(random) % 16 == 0;
        rig->demand = g_rand_int(random) % 3;
        rig->now_ns += g_rand_int(random) % 32 == 0 ? 100000 * NS_PER_SECOND : 0;
        sim_vm_evict(rig->vm, rig->tracker, g_rand_int(random) % 3, g_rand_int(random) % 300);
        rig->vm->stats.prefetched++;
        rig_tick(rig);

        Census census = rig_census(rig);
        g_assert_cmpuint(census.cold_bytes + census.refused_bytes + census.warm_bytes +
                             census.unjudged_bytes,
                         ==, frames_to_bytes(rig->vm->resident));

        size_t count = tracker_pick(rig->tracker, WARMTH_ANY, frames, 512);
        g_assert_cmpint(count > 0, ==, rig->vm->resident > 0);
        for (size_t i = 0; i < count; i++)
            g_assert_true(sim_vm_is_resident(rig->vm, frames[i]) &&
                          (i == 0 || frames[i] > frames[i - 1]));
    }
}

static void test_metadata_size(const void *settings)
{
    g_autoptr(Rig) rig = rig_new(1 << 20, settings);
    TrackerCensus census;

    rig_tick(rig);
    tracker_census(rig->tracker, rig->now_ns, &census);
    g_assert_cmpuint(census.metadata_bytes, >, 1 << 20);
    g_assert_cmpuint(census.metadata_bytes, <=, (4 << 20) + 150 * KIB);
}

static void test_rests(void)
{
    g_autoptr(Rig) rig = full_rig("");

    rig->demand = DEMAND_PLENTIFUL;
    rig_run(rig, 100, 0, FRAMES, 1);
    /* A few frames of each region, a few times. */
    g_assert_cmpuint(rig->vm->armed_touches, >=, FRAMES / 64);
    g_assert_cmpuint(rig->vm->armed_touches, <=, FRAMES / 16);
    rig->vm->cpu_ns = rig->vm->armed_touches = 0;
    rig->demand = DEMAND_SHORT;
    rig->vm->stats.scanning = true;
    rig_run(rig, 100, 0, FRAMES, 1);
    g_assert_cmpuint(rig->vm->cpu_ns + rig->vm->armed_touches, ==, 0);
    rig->vm->stats.scanning = false;
    rig_run(rig, 2, 0, FRAMES, 1);
    g_assert_cmpuint(rig->vm->armed_touches, >=, FRAMES - FRAMES / 64);
}

static void test_prepares(void)
{
    g_autoptr(Rig) rig = full_rig("");

    rig->demand = DEMAND_PLENTIFUL;
    rig_run(rig, 20, 0, FRAMES / 4, 4);
    while (!tracker_prepare(rig->tracker, rig->now_ns))
        rig_run(rig, 1, 0, FRAMES / 4, 4);
    g_assert_cmpuint(rig->now_ns, <, 6 * NS_PER_SECOND);
    while (rig->vm->resident > FRAMES / 4)
        sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 512);
    g_assert_cmpuint(rig_resident(rig, 0, FRAMES / 4, 4), ==, FRAMES / 4);

    rig_run(rig, 2 * ROUNDS_PER_PERIOD, 0, FRAMES / 4, 4);
    uint64_t touches = rig->vm->armed_touches;
    rig_run(rig, 200, 0, FRAMES / 4, 4);
    g_assert_cmpuint(rig->vm->armed_touches - touches, <=, FRAMES / 64);
}

static void test_keeps_to_the_cpu_budget(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES * 16, "cpu-budget=0.05% urgent-cpu-budget=0.05%");

    rig->capacity = FRAMES * 15;
    for (unsigned round = 0; round < 320; round++)
        rig_run(rig, 1, round % 16, FRAMES, 16);

    double share = (double)rig->vm->cpu_ns / (double)(rig->now_ns + 10 * NS_PER_SECOND);
    g_assert_cmpfloat(share, >, 0.0003);
    g_assert_cmpfloat(share, <, 0.00055);
}

#define HOST_VMS 8U

/* The part of a core that the first VM's sampling takes, and that of all. */
static void run_host(unsigned busy_vms, double *first, double *all)
{
    const unsigned rounds = 640;
    TrackerFund fund = {0};
    Rig *rigs[HOST_VMS];

    for (unsigned i = 0; i < HOST_VMS; i++) {
        rigs[i] = rig_new(FRAMES * 4, "cpu-budget=0.05% urgent-cpu-budget=0.05%");
        rigs[i]->capacity = FRAMES * 3;
        rigs[i]->demand = i < busy_vms ? DEMAND_NEAR : DEMAND_PLENTIFUL;
        tracker_join_fund(rigs[i]->tracker, &fund);
    }
    for (unsigned round = 0; round < rounds; round++) {
        for (unsigned i = 0; i < HOST_VMS; i++)
            rig_run(rigs[i], 1, round % 64, i < busy_vms ? FRAMES / 16 : 0, 64);
    }
    *first = (double)rigs[0]->vm->cpu_ns / (double)rigs[0]->now_ns;
    *all = 0;
    for (unsigned i = 0; i < HOST_VMS; i++) {
        *all += (double)rigs[i]->vm->cpu_ns / (double)rigs[i]->now_ns;
        rig_free(rigs[i]);
    }
    g_assert_cmpuint(fund.ram_bytes, ==, 0);
}

static void test_shares_the_cpu_budget(void)
{
    double first, all;

    /* The savings that they start with come on top. */
    run_host(HOST_VMS, &first, &all);
    g_assert_cmpfloat(all, <, 0.0007);
    g_assert_cmpfloat(first, >, all / HOST_VMS / 2);
    run_host(1, &first, &all);
    g_assert_cmpfloat(first, >, 0.0004);
}

static void test_quiet_vm_is_rarely_woken(void)
{
    g_autoptr(Rig) rig = full_rig("");
    unsigned steps = 0;

    for (; rig->now_ns < 120 * NS_PER_SECOND; steps++)
        rig->now_ns = tracker_step(rig->tracker, rig->now_ns, DEMAND_NEAR);
    g_assert_cmpuint(steps, <, 160);
    g_assert_cmpuint(rig_census(rig).cold_bytes, ==, frames_to_bytes(FRAMES));
}

static void test_counts_swap_ins(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "");
    TrackerFrame frames[2];

    for (unsigned time = 0; time < 20; time++) {
        rig_run(rig, 1, FRAMES - 1, 1, 1);
        sim_vm_evict(rig->vm, rig->tracker, WARMTH_ANY, 1);
    }
    tracker_read_frames(rig->tracker, (FrameRange){FRAMES - 1, 2}, frames);
    g_assert_cmpuint(frames[0].swap_ins, ==, 15);
    g_assert_cmpuint(frames[1].swap_ins, ==, 0);
    g_assert_cmpuint(frames[1].heat, ==, TRACKER_HEAT_UNKNOWN);
    rig->now_ns += 120 * NS_PER_SECOND;
    rig_tick(rig);
    tracker_read_frames(rig->tracker, (FrameRange){FRAMES - 1, 1}, frames);
    g_assert_cmpuint(frames[0].swap_ins, ==, 3);
}

static void test_rates(void)
{
    g_autoptr(Rig) rig = full_rig("");
    Census census;

    for (unsigned second = 0; second < 300; second++) {
        rig->vm->stats.swap_ins_disk += 100;
        rig->vm->stats.prefetched += 900;
        rig->vm->stats.swap_ins_pool += 200;
        rig->vm->stats.evictions_disk += 100;
        rig->now_ns += NS_PER_SECOND;
        census = rig_census(rig);
    }

    double bytes = (double)frames_to_bytes(100);
    g_assert_cmpfloat_with_epsilon(census.swap_in_bytes_per_second / bytes, 4 * 1.5, 0.04);
    g_assert_cmpfloat_with_epsilon(census.swap_in_bytes_per_minute / bytes, 4 * 180, 12);
    g_assert_cmpfloat_with_epsilon(census.swap_in_bytes_per_hour / bytes, 12 * 300, 200);
    g_assert_cmpfloat_with_epsilon(census.growth_bytes_per_second / bytes, 1, 0.01);
}

static void add_for_each_policy(const char *name, GTestDataFunc test)
{
    static const char *const settings[] = {"replacement=reuse", "replacement=clock",
                                           "replacement=mglru"};

    for (size_t i = 0; i < G_N_ELEMENTS(settings); i++) {
        g_autofree char *path = g_strdup_printf("/tracker/%s/%s", policy_names[i], name);

        g_test_add_data_func(path, settings[i], test);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    add_for_each_policy("picks-runs-before-any-sample", test_picks_before_any_sample);
    add_for_each_policy("finds-cold-frames-among-hot", test_finds_cold_frames);
    add_for_each_policy("reaches-every-frame-past-pinned-ones", test_reaches_every_frame);
    add_for_each_policy("holds-back-what-failed", test_holds_back_what_failed);
    add_for_each_policy("keeps-to-the-guest-budget", test_keeps_to_the_guest_budget);
    add_for_each_policy("stays-consistent-under-random-use", test_random_use);
    add_for_each_policy("takes-4-bytes-a-frame", test_metadata_size);
    g_test_add_data_func("/tracker/mglru/many-generations",
                         "replacement=mglru mglru-generations=16384 mglru-scan=random",
                         test_random_use);
    g_test_add_func("/tracker/rests-when-plentiful-or-scanned", test_rests);
    g_test_add_func("/tracker/samples-for-a-while-when-asked", test_prepares);
    g_test_add_func("/tracker/a-be-guest-pays-by-its-swap-ins", test_be_pays_by_its_swap_ins);
    g_test_add_func("/tracker/an-lc-guest-is-armed-in-bursts", test_lc_is_armed_in_bursts);
    g_test_add_func("/tracker/judging-goes-on-in-the-pauses", test_judging_goes_on_in_the_pauses);
    g_test_add_func("/tracker/keeps-to-the-cpu-budget", test_keeps_to_the_cpu_budget);
    g_test_add_func("/tracker/vms-share-the-cpu-budget", test_shares_the_cpu_budget);
    g_test_add_func("/tracker/a-quiet-vm-is-rarely-woken", test_quiet_vm_is_rarely_woken);
    g_test_add_func("/tracker/swap-in-counts-saturate-and-decay", test_counts_swap_ins);
    g_test_add_func("/tracker/measures-rates", test_rates);
    g_test_add_func("/tracker/looks-again-before-evicting", test_looks_again_before_evicting);
    g_test_add_func("/tracker/untouched-frames-are-unjudged", test_untouched_frames_are_unjudged);
    return g_test_run();
}
