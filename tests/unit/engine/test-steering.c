/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/frames.h"
#include "engine/pager/steering.h"

#define THREADS 3
#define ROUNDS  50000

static void test_wakes_few_cpus_of_a_large_host(void)
{
    static const int recent[RECENT_FAULTS] = {7,  90, 90, 3,  3,  3,  200, 200,
                                              41, 41, 64, 64, 90, 90, 5,   -1};
    int chosen[STEERING_MAX_CPUS];

    g_assert_cmpuint(steering_choose_cpus(recent, chosen), ==, STEERING_MAX_CPUS);
    g_assert_cmpmem(chosen, sizeof chosen, ((int[]){90, 3, 200, 41}), sizeof chosen);
}

static void test_ignores_a_stray_fault(void)
{
    static const int recent[RECENT_FAULTS] = {9};
    int chosen[STEERING_MAX_CPUS];

    g_assert_cmpuint(steering_choose_cpus(recent, chosen), ==, 1);
    g_assert_cmpint(chosen[0], ==, 0);
}

typedef struct {
    Frames frames;
    unsigned guarded; /* by the lock of frame 0 */
    _Atomic unsigned entered;
} Contest;

static void *contend(void *data)
{
    Contest *contest = data;

    for (unsigned i = 0; i < ROUNDS; i++) {
        if (!frame_lock_or_await(&contest->frames, 0))
            continue;
        contest->guarded++;
        atomic_fetch_add_explicit(&contest->entered, 1, memory_order_relaxed);
        frame_unlock(&contest->frames, 0);
    }
    return NULL;
}

static void test_frame_lock_excludes_and_leaves_no_waiter(void)
{
    FrameGroup group = {0};
    Contest contest = {.frames.groups.base = &group};
    GThread *threads[THREADS];

    g_assert_true(frame_try_lock(&contest.frames, 0));
    g_assert_false(frame_lock_or_await(&contest.frames, 0));
    g_assert_true(frame_unlock(&contest.frames, 0));
    for (unsigned i = 0; i < THREADS; i++)
        threads[i] = g_thread_new("contender", contend, &contest);
    for (unsigned i = 0; i < THREADS; i++)
        g_thread_join(threads[i]);
    g_assert_cmpuint(contest.guarded, ==, contest.entered);
    g_assert_false(frame_is(&contest.frames, 0, FRAME_AWAITED));
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/steering/wakes-few-cpus-of-a-large-host",
                    test_wakes_few_cpus_of_a_large_host);
    g_test_add_func("/steering/ignores-a-stray-fault", test_ignores_a_stray_fault);
    g_test_add_func("/frames/lock-excludes-and-leaves-no-waiter",
                    test_frame_lock_excludes_and_leaves_no_waiter);
    return g_test_run();
}
