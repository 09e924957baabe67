/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A tracker and the arbiter together, on a simulated VM whose budget is cut without warning. */
#include "policy/arbiter.h"
#include "policy/ceiling.h"
#include "policy/quiet.h"
#include "policy/region.h"
#include "rig.h"

#define ROUNDS_PER_MINUTE (20 * ROUNDS_PER_PERIOD)

typedef struct Scene Scene;

struct Scene {
    Rig *rig;
    GRand *random;
    void (*load)(Scene *scene); /* one round of the guest's */
    FrameCount frames;
    FrameCount budget;
    Ceiling ceiling;
    FrameIndex cursor; /* a load's */
};

static void scene_clear(Scene *scene)
{
    rig_free(scene->rig);
    g_rand_free(scene->random);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Scene, scene_clear)

static Scene scene_new(RegionIndex regions, bool huge, void (*load)(Scene *scene))
{
    FrameCount frames = regions * REGION_FRAMES;
    Rig *rig = rig_new(frames, "");

    rig_touch(rig, 0, frames, 1);
    if (huge) {
        tracker_free(rig->tracker);
        sim_vm_use_huge_pages(rig->vm);
        rig->vm->sampler = TRACE_SAMPLER_EPT;
        rig->tracker = sim_vm_track(rig->vm, VM_CLASS_BE, &rig->options, NULL);
    }
    return (Scene){rig, g_rand_new_with_seed(1), load, frames, 2 * frames, CEILING_NONE, 0};
}

static void follow_orders(Scene *scene)
{
    Rig *rig = scene->rig;
    ArbiterOptions options;
    ArbiterOrder order;

    options_init(arbiter_option_table, &options);
    for (size_t went = 1; went > 0;) {
        ArbiterVm vm = {VM_CLASS_BE, .resident_bytes = frames_to_bytes(rig->vm->resident),
                        .disk_usable = true, .census = rig_census(rig)};
        ArbiterHost host = {.budget_bytes = frames_to_bytes(scene->budget)};

        host.ceiling_bytes = ceiling_follow(&scene->ceiling, host.budget_bytes, vm.resident_bytes,
                                            vm.census.growth_bytes_per_second, rig->now_ns);
        arbiter_decide(&options, &host, &vm, 1, &order);
        went = sim_vm_evict(rig->vm, rig->tracker, order.warmth,
                            order.evict_bytes / frame_size_bytes());
    }
    rig->demand = order.demand;
    tracker_set_need(rig->tracker, &(TrackerNeed){order.trial_bytes, order.scout_bytes,
                                                  order.spare_bytes, false});
}

static void step_through_round(Rig *rig)
{
    uint64_t end_ns = rig->now_ns + policy_round_ns(&rig->options.policy);

    while (rig->now_ns < end_ns)
        rig->now_ns = MIN(end_ns, tracker_step(rig->tracker, rig->now_ns, rig->demand));
}

/* Returns the swap-ins. */
static uint64_t run(Scene *scene, unsigned rounds)
{
    Rig *rig = scene->rig;
    uint64_t before = rig->vm->stats.swap_ins_pool;

    for (unsigned round = 0; round < rounds; round++) {
        scene->load(scene);
        follow_orders(scene);
        step_through_round(rig);
    }
    return rig->vm->stats.swap_ins_pool - before;
}

static unsigned count_huge(const Scene *scene, RegionIndex first, RegionIndex count)
{
    return (unsigned)bitmap_count(scene->rig->vm->bits[ENGINE_BITS_HUGE] +
                                      (size_t)first * REGION_WORDS,
                                  (size_t)count * REGION_WORDS) /
           REGION_FRAMES;
}

/* Every fourth frame, at random, about once in 2.5 s. */
static void scattered(Scene *scene)
{
    for (unsigned i = 0; i < scene->frames / 4 / 13; i++)
        rig_touch(scene->rig,
                  4 * (FrameIndex)g_rand_int_range(scene->random, 0, (int)scene->frames / 4), 1, 1);
}

static void test_cut_spares_a_slow_hot_set(const void *huge)
{
    g_auto(Scene) scene = scene_new(128, huge != NULL, scattered);

    run(&scene, ROUNDS_PER_PERIOD);
    scene.budget = scene.frames / 5 * 4;

    uint64_t swap_ins = run(&scene, ROUNDS_PER_MINUTE * 3 / 4);

    g_assert_cmpuint(scene.rig->vm->resident, <=, scene.budget);
    /* Blind, a quarter of the victims would come back. */
    g_assert_cmpuint(swap_ins, <, (scene.frames - scene.budget) / 100);
    g_assert_cmpuint(count_huge(&scene, 0, 128), >=, huge ? 64 : 0);
}

/* The same frames, each about once in 5 s: a trial of cold-after would miss one in 55. */
static void slow(Scene *scene)
{
    for (unsigned i = 0; i < scene->frames / 4 / 27; i++)
        rig_touch(scene->rig,
                  4 * (FrameIndex)g_rand_int_range(scene->random, 0, (int)scene->frames / 4), 1, 1);
}

static void test_trial_lasts_while_it_pays(void)
{
    g_auto(Scene) scene = scene_new(128, true, slow);

    run(&scene, ROUNDS_PER_PERIOD);
    scene.budget = scene.frames / 5 * 4;
    g_assert_cmpuint(run(&scene, ROUNDS_PER_MINUTE), <, (scene.frames - scene.budget) / 200);
    g_assert_cmpuint(scene.rig->vm->resident, <=, scene.budget);
}

static void test_settled_guest_is_left_in_peace(void)
{
    g_auto(Scene) scene = scene_new(128, false, scattered);
    const SimVm *vm = scene.rig->vm;

    scene.budget = scene.frames / 5 * 4;
    run(&scene, 2 * ROUNDS_PER_MINUTE);

    uint64_t faults = vm->armed_touches;

    g_assert_cmpuint(run(&scene, 5 * ROUNDS_PER_MINUTE), <, 10);
    g_assert_cmpuint((vm->armed_touches - faults) / (5UL * 60), <, 100);

    /* It still knows what is cold. */
    scene.budget = scene.frames / 2;
    g_assert_cmpuint(run(&scene, ROUNDS_PER_MINUTE), <, scene.frames / 500);
    g_assert_cmpuint(vm->resident, <=, scene.budget);
}

static void idle(G_GNUC_UNUSED Scene *scene)
{
}

static void test_coarse_samples_alone_evict_nothing(void)
{
    g_auto(Scene) scene = scene_new(128, true, idle);

    run(&scene, 3 * ROUNDS_PER_MINUTE);
    scene.load = scattered;
    run(&scene, ROUNDS_PER_PERIOD);
    scene.budget = scene.frames / 5 * 4;
    g_assert_cmpuint(run(&scene, ROUNDS_PER_MINUTE), <, (scene.frames - scene.budget) / 20);
    g_assert_cmpuint(scene.rig->vm->resident, <=, scene.budget);
}

/* A new trial's samples need not fall on the same ages, and so would not outweigh the old. */
static void test_old_trials_do_not_shorten_new_ones(void)
{
    const QuietTimes times = {ROUNDS_PER_PERIOD, ROUNDS_PER_MINUTE / 3};
    Quiet quiet = {0};

    for (Span age = 0; age < ROUNDS_PER_PERIOD; age++)
        quiet_learn(&quiet, &times, age, 1, 1000000, false);
    quiet_revise(&quiet, &times, 1);
    quiet_revise(&quiet, &times, ROUNDS_PER_PERIOD);
    g_assert_cmpuint(quiet.trial_rounds, <=, times.period);

    quiet_revise(&quiet, &times, ROUNDS_PER_MINUTE / 2);
    g_assert_cmpuint(quiet.trial_rounds, >=, times.cold_after * 9 / 10);
}

/* The first third is dense, the second has one hot frame in eight, and the last is cold. */
static void three_ranges(Scene *scene)
{
    rig_touch(scene->rig, 0, scene->frames / 3, 1);
    rig_touch(scene->rig, scene->frames / 3, scene->frames / 3 / 8, 8);
}

static void test_cold_huge_pages_go_first(void)
{
    g_auto(Scene) scene = scene_new(96, true, three_ranges);

    scene.budget = 72 * REGION_FRAMES;
    g_assert_cmpuint(run(&scene, ROUNDS_PER_MINUTE / 2), ==, 0);
    g_assert_cmpuint(scene.rig->vm->resident, <=, scene.budget);
    g_assert_cmpuint(count_huge(&scene, 0, 64), ==, 64);
}

/* Another VM is short, so nothing is evicted from this one. */
static void scout(Scene *scene, unsigned rounds)
{
    Rig *rig = scene->rig;

    rig->demand = DEMAND_SHORT;
    tracker_set_need(rig->tracker, &(TrackerNeed){.scout_bytes = frames_to_bytes(scene->frames)});
    for (unsigned round = 0; round < rounds; round++) {
        scene->load(scene);
        step_through_round(rig);
    }
}

static void test_failed_splits_are_tried_again(void)
{
    g_auto(Scene) scene = scene_new(64, true, scattered);

    scene.rig->vm->refuses_splits = true;
    scout(&scene, ROUNDS_PER_MINUTE / 6);
    g_assert_cmpuint(count_huge(&scene, 0, 64), ==, 64);

    scene.rig->vm->refuses_splits = false;
    scout(&scene, ROUNDS_PER_MINUTE);
    g_assert_cmpuint(count_huge(&scene, 0, 64), <, 8);
}

static void test_splits_that_the_host_undoes_are_tried_again(void)
{
    g_auto(Scene) scene = scene_new(64, true, scattered);
    Engine *engine = &scene.rig->vm->engine;

    scout(&scene, ROUNDS_PER_MINUTE);
    g_assert_cmpuint(count_huge(&scene, 0, 64), <, 8);
    for (RegionIndex index = 0; index < 64; index++)
        engine->ops->resize_pages(engine, region_frames(index).first, true);
    scout(&scene, ROUNDS_PER_MINUTE);
    g_assert_cmpuint(count_huge(&scene, 0, 64), <, 8);
}

/* One frame in 32 is hot, but in every eighth region two in three are. */
static void some_less_sparse(Scene *scene)
{
    rig_touch(scene->rig, 0, scene->frames / 32, 32);
    for (FrameIndex first = 0; first < scene->frames; first += 8 * REGION_FRAMES)
        rig_touch(scene->rig, first, REGION_FRAMES * 2 / 3, 1);
}

static void test_regions_that_were_passed_over_are_tried_again(void)
{
    g_auto(Scene) scene = scene_new(64, true, some_less_sparse);

    scout(&scene, 2 * ROUNDS_PER_MINUTE);
    g_assert_cmpuint(count_huge(&scene, 0, 64), ==, 0);
}

/* khugepaged joins the first region once it is split, and the engine does not notice by itself. */
static enum {
    AWAITS_SPLIT,
    HAS_JOINED,
    IS_FOUND_OUT
} khugepaged;
static const EngineOps *sim_ops;

static void scattered_beside_khugepaged(Scene *scene)
{
    scattered(scene);
    if (khugepaged == AWAITS_SPLIT && count_huge(scene, 0, 1) == 0)
        khugepaged = HAS_JOINED;
    if (khugepaged == HAS_JOINED)
        rig_touch(scene->rig, 0, REGION_FRAMES, 1);
}

static void resize_beside_khugepaged(Engine *engine, FrameIndex first, bool huge)
{
    if (first == 0 && khugepaged == HAS_JOINED)
        khugepaged = IS_FOUND_OUT;
    sim_ops->resize_pages(engine, first, huge);
}

static void rescan_beside_khugepaged(Engine *engine, FrameIndex first)
{
    if (first == 0 && khugepaged == HAS_JOINED)
        resize_beside_khugepaged(engine, first, true);
}

static void test_an_unseen_join_does_not_pass_for_dense_use(void)
{
    g_auto(Scene) scene = scene_new(8, true, scattered_beside_khugepaged);
    static EngineOps ops;

    sim_ops = scene.rig->vm->engine.ops;
    ops = *sim_ops;
    ops.can.rescan = true;
    ops.rescan = rescan_beside_khugepaged;
    ops.resize_pages = resize_beside_khugepaged;
    scene.rig->vm->engine.ops = &ops;
    scout(&scene, ROUNDS_PER_MINUTE);
    g_assert_cmpint(khugepaged, ==, IS_FOUND_OUT);
    g_assert_cmpuint(count_huge(&scene, 0, 8), ==, 0);
}

/* All frames in turn, in 6 s. */
static void loop(Scene *scene)
{
    FrameCount step = scene->frames / (2 * ROUNDS_PER_PERIOD);

    rig_touch(scene->rig, scene->cursor, step, 1);
    scene->cursor = (scene->cursor + step) % scene->frames;
}

static void test_a_loop_is_joined_once_it_fits(void)
{
    g_auto(Scene) scene = scene_new(64, true, loop);
    const SimVm *vm = scene.rig->vm;

    scene.budget = 56 * REGION_FRAMES;
    run(&scene, 2 * ROUNDS_PER_MINUTE);

    uint64_t resizes = vm->resizes;
    uint64_t regions = run(&scene, 2 * ROUNDS_PER_MINUTE) / REGION_FRAMES;

    g_test_message("%lu resizes for %lu regions", vm->resizes - resizes, regions);
    g_assert_cmpuint(regions, >, 100);
    g_assert_cmpuint(vm->resizes - resizes, <, regions / 10);

    /* Memory is still too tight for the joiner. */
    scene.budget = 68 * REGION_FRAMES;
    run(&scene, ROUNDS_PER_MINUTE);
    g_assert_cmpuint(count_huge(&scene, 0, 64), ==, 64);
}

/* As the kernel does at a limit. */
static void take_unseen(SimVm *vm, RegionIndex index)
{
    for (size_t word = (size_t)index * REGION_WORDS, w = 0; w < REGION_WORDS; word++, w++) {
        uint64_t *resident = &vm->bits[ENGINE_BITS_RESIDENT][word];

        vm->resident -= (FrameCount)bitmap_count(resident, 1);
        vm->huge -= (FrameCount)bitmap_count(&vm->bits[ENGINE_BITS_HUGE][word], 1);
        vm->bits[ENGINE_BITS_EVICTED][word] |= *resident;
        *resident = vm->bits[ENGINE_BITS_HUGE][word] = 0;
    }
}

static void test_what_the_kernel_keeps_taking_is_not_joined(void)
{
    g_auto(Scene) scene = scene_new(64, true, loop);
    SimVm *vm = scene.rig->vm;

    scene.budget = 68 * REGION_FRAMES;
    run(&scene, ROUNDS_PER_MINUTE);

    uint64_t resizes = vm->resizes;

    for (RegionIndex index = 0; index < 8; index++) {
        take_unseen(vm, index);
        run(&scene, 2 * ROUNDS_PER_PERIOD);
    }
    /* A region's swap-in count may fall back to 0 meanwhile. */
    g_assert_cmpuint(vm->resizes - resizes, <, 4);
    /* At ease, ageing passes lie three minutes apart. */
    run(&scene, 4 * ROUNDS_PER_MINUTE);
    g_assert_cmpuint(count_huge(&scene, 0, 64), ==, 64);
}

static void test_sparse_are_split_and_joined_again(void)
{
    g_auto(Scene) scene = scene_new(300, true, three_ranges);
    const SimVm *vm = scene.rig->vm;

    scene.budget = 150 * REGION_FRAMES;
    g_assert_cmpuint(run(&scene, ROUNDS_PER_MINUTE / 2), ==, 0);
    g_assert_cmpuint(vm->resident, <=, scene.budget);
    g_assert_cmpuint(count_huge(&scene, 0, 100), ==, 100);
    /* It has learnt where the dense ones are, and not tried them all. */
    g_assert_cmpuint(vm->resizes, <, 100 - count_huge(&scene, 100, 100) + 2 * 15);

    scene.budget = 2 * scene.frames;
    run(&scene, ROUNDS_PER_MINUTE / 2);
    g_assert_cmpuint(count_huge(&scene, 0, 200), ==, 200);
    g_assert_cmpuint(rig_resident(scene.rig, 200 * REGION_FRAMES, 100 * REGION_FRAMES, 1), ==, 0);
}

static void dense(Scene *scene)
{
    for (FrameIndex frame = 0; frame < scene->frames; frame++)
        if (sim_vm_is_resident(scene->rig->vm, frame))
            rig_touch(scene->rig, frame, 1, 1);
}

static void test_budget_is_met_if_all_is_dense(void)
{
    g_auto(Scene) scene = scene_new(100, true, dense);

    scene.budget = 80 * REGION_FRAMES;
    run(&scene, ROUNDS_PER_MINUTE / 3);
    g_assert_cmpuint(scene.rig->vm->resident, <=, scene.budget);
    g_assert_cmpuint(count_huge(&scene, 0, 100), >=, 70);
}

/* The TLB answers for one region's frames, or QEMU touches them: only their absence shows. */
static void unseen(Scene *scene)
{
    for (FrameIndex frame = 0; frame < REGION_FRAMES; frame++)
        if (!sim_vm_is_resident(scene->rig->vm, frame))
            rig_touch(scene->rig, frame, 1, 1);
    while (sim_vm_evict(scene->rig->vm, scene->rig->tracker, WARMTH_COLD, REGION_FRAMES) > 0)
        continue;
}

static void test_unseen_use_does_not_bounce(const void *huge)
{
    g_auto(Scene) scene = scene_new(4, huge != NULL, unseen);

    scene.budget = REGION_FRAMES * 9 / 8;
    run(&scene, 60 * ROUNDS_PER_MINUTE);
    g_assert_cmpuint(run(&scene, 120 * ROUNDS_PER_MINUTE), <=, 2UL * REGION_FRAMES);
}

/* Each frame is touched once in three minutes, so a few come straight back by chance. */
static void seldom_and_at_random(Scene *scene)
{
    for (unsigned i = 0; i < scene->frames / (3 * ROUNDS_PER_MINUTE); i++)
        rig_touch(scene->rig, g_rand_int(scene->random) % scene->frames, 1, 1);
    while (sim_vm_evict(scene->rig->vm, scene->rig->tracker, WARMTH_COLD, REGION_FRAMES) > 0)
        continue;
}

static void test_chance_is_not_unseen_use(void)
{
    g_auto(Scene) scene = scene_new(64, false, seldom_and_at_random);
    g_autofree TrackerFrame *frames = g_new(TrackerFrame, scene.frames);
    unsigned hot = 0;

    scene.budget = scene.frames / 16;
    run(&scene, 20 * ROUNDS_PER_MINUTE);
    tracker_read_frames(scene.rig->tracker, (FrameRange){0, scene.frames}, frames);
    for (FrameIndex frame = 0; frame < scene.frames; frame++)
        hot += sim_vm_is_resident(scene.rig->vm, frame) && frames[frame].heat <= TRACKER_HEAT_MAX &&
               frames[frame].heat >= TRACKER_HEAT_MAX - 3;
    g_test_message("hot %u of %u", hot, scene.rig->vm->resident);
    g_assert_cmpuint(hot, <=, scene.frames / 1000);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_data_func("/trials/cut-spares-a-slow-hot-set", NULL, test_cut_spares_a_slow_hot_set);
    g_test_add_data_func("/trials/huge/cut-spares-a-slow-hot-set", "",
                         test_cut_spares_a_slow_hot_set);
    g_test_add_func("/trials/huge/lasts-while-it-pays", test_trial_lasts_while_it_pays);
    g_test_add_func("/trials/settled-guest-is-left-in-peace", test_settled_guest_is_left_in_peace);
    g_test_add_func("/trials/huge/coarse-samples-alone-evict-nothing",
                    test_coarse_samples_alone_evict_nothing);
    g_test_add_func("/trials/old-ones-do-not-shorten-new-ones",
                    test_old_trials_do_not_shorten_new_ones);
    g_test_add_func("/trials/huge/cold-go-first", test_cold_huge_pages_go_first);
    g_test_add_func("/trials/huge/sparse-are-split-and-joined-again",
                    test_sparse_are_split_and_joined_again);
    g_test_add_func("/trials/huge/failed-splits-are-tried-again",
                    test_failed_splits_are_tried_again);
    g_test_add_func("/trials/splits-that-the-host-undoes-are-tried-again",
                    test_splits_that_the_host_undoes_are_tried_again);
    g_test_add_func("/trials/huge/an-unseen-join-does-not-pass-for-dense-use",
                    test_an_unseen_join_does_not_pass_for_dense_use);
    g_test_add_func("/trials/huge/a-loop-is-joined-once-it-fits",
                    test_a_loop_is_joined_once_it_fits);
    g_test_add_func("/trials/huge/budget-is-met-if-all-is-dense",
                    test_budget_is_met_if_all_is_dense);
    g_test_add_data_func("/trials/unseen-use-does-not-bounce", NULL,
                         test_unseen_use_does_not_bounce);
    g_test_add_data_func("/trials/huge/unseen-use-does-not-bounce", "",
                         test_unseen_use_does_not_bounce);
    g_test_add_func("/trials/chance-is-not-unseen-use", test_chance_is_not_unseen_use);
    g_test_add_func("/trials/what-the-kernel-keeps-taking-is-not-joined",
                    test_what_the_kernel_keeps_taking_is_not_joined);
    g_test_add_func("/trials/regions-that-were-passed-over-are-tried-again",
                    test_regions_that_were_passed_over_are_tried_again);
    return g_test_run();
}
