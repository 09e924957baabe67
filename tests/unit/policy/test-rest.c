/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A server whose swap-ins alone could use up its sampling budget. */
#include "rig.h"

#define HOT    1024U
#define TAIL   16384U
#define RECENT 1000U
#define MINUTE (20 * ROUNDS_PER_PERIOD)
/* So a frame of the tail is used once a minute, and is cold. */
#define TAIL_TOUCHES (TAIL / MINUTE)

#define FEW_FAULTS "lc-slowdown=0.1%"
#define LITTLE_CPU "cpu-budget=0.01% urgent-cpu-budget=0.01% trial-cpu-budget=0.01%"

typedef struct {
    Rig *rig;
    GRand *random;
    double repeats; /* the share of the tail's touches that go to a recent frame */
    FrameIndex recent[RECENT];
    unsigned touches;
} Server;

static Server server_start(double repeats, const char *settings)
{
    Rig *rig = rig_new(HOT + TAIL, settings);

    rig->vm->arming_ns = rig->options.range_cost_ns;
    rig->demand = DEMAND_SHORT;
    rig_touch(rig, 0, HOT + TAIL, 1);
    return (Server){rig, g_rand_new_with_seed(1), .repeats = repeats};
}

static void server_stop(Server *server)
{
    rig_free(server->rig);
    g_rand_free(server->random);
}

static void touch_tail(Server *server)
{
    FrameIndex frame = g_rand_double(server->random) < server->repeats
                           ? server->recent[g_rand_int_range(server->random, 0, RECENT)]
                           : (FrameIndex)g_rand_int_range(server->random, 0, TAIL);

    server->recent[server->touches++ % RECENT] = frame;
    rig_touch(server->rig, HOT + frame, 1, 1);
}

/* A hungry neighbour takes each frame that is called cold. */
static void serve(Server *server, unsigned rounds, FrameCount hot)
{
    for (unsigned round = 0; round < rounds; round++) {
        for (unsigned i = 0; i < TAIL_TOUCHES; i++)
            touch_tail(server);
        rig_run(server->rig, 1, 0, hot, 1);
        while (sim_vm_evict(server->rig->vm, server->rig->tracker, WARMTH_COLD, 256) > 0)
            continue;
    }
}

static void assert_cooled_frames_go(double repeats, FrameCount most_resident)
{
    Server server = server_start(repeats, FEW_FAULTS);

    serve(&server, 10 * MINUTE, HOT);
    g_assert_cmpuint(rig_resident(server.rig, 0, HOT, 1), ==, HOT);
    serve(&server, 2 * MINUTE, 0);
    g_assert_cmpuint(rig_resident(server.rig, 0, HOT + TAIL, 1), <, most_resident);
    g_assert_cmpuint(rig_resident(server.rig, 0, HOT, 1), ==, 0);
    server_stop(&server);
}

static void test_cooled_frames_go(void)
{
    assert_cooled_frames_go(0.1, TAIL / 16);
    /* Only this load starves the sampler enough for rests to grow without their limit. */
    assert_cooled_frames_go(0.2, TAIL / 6);
}

static void test_passing_frames_are_not_armed(void)
{
    Server server = server_start(0, FEW_FAULTS);

    serve(&server, 10 * MINUTE, HOT);
    g_assert_cmpuint(rig_resident(server.rig, HOT, TAIL, 1), <, TAIL / 128);
    /* A frame keeps its bit while it is out. */
    g_assert_cmpuint(bitmap_count(server.rig->vm->armed + HOT / WORD_BITS, TAIL / WORD_BITS), <,
                     TAIL / 4);
    server_stop(&server);
}

static void test_brief_heat_earns_no_long_rest(void)
{
    Server server = server_start(0.1, FEW_FAULTS);
    FrameCount count = 64;

    serve(&server, 10 * MINUTE, HOT);
    for (unsigned round = 0; round < 2 * ROUNDS_PER_PERIOD; round++) {
        rig_touch(server.rig, HOT, count, 1);
        serve(&server, 1, HOT);
    }
    g_assert_cmpuint(rig_resident(server.rig, HOT, count, 1), ==, count);
    serve(&server, 5 * ROUNDS_PER_PERIOD, HOT);
    g_assert_cmpuint(rig_resident(server.rig, HOT, count, 1), <, count * 2 / 5);
    server_stop(&server);
}

static void test_passing_frames_do_not_wait_for_a_slow_sweep(void)
{
    Server server = server_start(0, LITTLE_CPU);

    serve(&server, 10 * MINUTE, HOT);
    for (unsigned round = 0; round < MINUTE; round++) {
        serve(&server, 1, HOT);
        g_assert_cmpuint(rig_resident(server.rig, HOT, TAIL, 1), <=, 5UL * TAIL_TOUCHES);
    }
    g_assert_cmpuint(rig_resident(server.rig, 0, HOT, 1), ==, HOT);
    server_stop(&server);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/rest/cooled-frames-go", test_cooled_frames_go);
    g_test_add_func("/rest/passing-frames-are-not-armed", test_passing_frames_are_not_armed);
    g_test_add_func("/rest/brief-heat-earns-no-long-rest", test_brief_heat_earns_no_long_rest);
    g_test_add_func("/rest/passing-frames-do-not-wait-for-a-slow-sweep",
                    test_passing_frames_do_not_wait_for_a_slow_sweep);
    return g_test_run();
}
