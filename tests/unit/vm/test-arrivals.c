/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Several VMs arrive inside a fence that has room for one of them, and not for two. */
#include "host/arrivals.h"
#include "util/clock.h"
#include "util/size.h"
#include "vm/internal.h"

#define VMS        4U
#define RAM_BYTES  (512 * MIB)
#define ROOM_BYTES (800 * MIB)
#define STEP_BYTES (8 * MIB)
/* The others start while the first is still coming in. */
#define LATEST_START ((unsigned)(RAM_BYTES / STEP_BYTES))
#define MOST_STEPS   ((VMS + 2) * LATEST_START)

typedef struct {
    Arrival arrivals[VMS];
    bool frozen[VMS];
    VmUsage usages[VMS];
    ArbiterVm figures[VMS];
    FenceRole roles[VMS];
    Fence fence;
    Look look;
} Scene;

static void announce_all(Scene *scene)
{
    *scene = (Scene){
        .fence = {.reserve_bytes = 64 * MIB, .roles = scene->roles, .now.room_bytes = ROOM_BYTES},
        .look = {NS_PER_SECOND, VMS, .usages = scene->usages, .figures = scene->figures},
    };
    for (unsigned i = 0; i < VMS; i++) {
        scene->arrivals[i].since_ns = i + 1;
        scene->figures[i] = (ArbiterVm){.class = VM_CLASS_OFF, .arriving = true};
        scene->roles[i] = FENCE_INSIDE;
    }
}

static void look_after(Scene *scene, uint64_t wait_ns)
{
    scene->look.now_ns += wait_ns;
    for (unsigned i = 0; i < VMS; i++) {
        uint64_t bytes = scene->figures[i].resident_bytes;
        bool is_coming =
            arrival_note(&scene->arrivals[i], bytes, scene->frozen[i], scene->look.now_ns);

        scene->usages[i] = (VmUsage){.queued_ns = scene->arrivals[i].queued_ns,
                                     .coming_bytes = is_coming ? RAM_BYTES - bytes : 0};
    }
    for (unsigned i = 0; i < VMS; i++)
        scene->frozen[i] = scene->usages[i].queued_ns != 0 &&
                           (scene->fence.now.room_bytes <= 0 ||
                            arrival_would_block_earlier_ones(&scene->look, &scene->fence, i));
}

/* Returns whether it has arrived by that. It then gives all of its memory back. */
static bool receive(Scene *scene, unsigned i, uint64_t bytes)
{
    if (!scene->figures[i].arriving || scene->frozen[i])
        return false;
    scene->figures[i].resident_bytes += bytes;
    scene->fence.now.room_bytes -= (int64_t)bytes;
    if (scene->figures[i].resident_bytes < RAM_BYTES)
        return false;
    scene->figures[i].arriving = false;
    scene->fence.now.room_bytes += (int64_t)RAM_BYTES;
    return true;
}

static void test_any_order_of_starts(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);

    for (unsigned trial = 0; trial < 500; trial++) {
        unsigned starts[VMS], arrived = 0;
        Scene scene;

        announce_all(&scene);
        for (unsigned i = 0; i < VMS; i++)
            starts[i] = (unsigned)g_rand_int_range(random, 0, trial == 0 ? 1 : LATEST_START);
        for (unsigned step = 0; step < MOST_STEPS; step++) {
            for (unsigned i = 0; i < VMS; i++)
                arrived += step >= starts[i] && receive(&scene, i, STEP_BYTES);
            look_after(&scene, 2 * NS_PER_MS);
        }
        g_assert_cmpuint(arrived, ==, VMS);
    }
}

static void test_silence_loses_the_place(void)
{
    Scene scene;

    announce_all(&scene);
    receive(&scene, 0, 64 * MIB);
    look_after(&scene, NS_PER_MS);
    receive(&scene, 1, 320 * MIB);
    look_after(&scene, NS_PER_MS);
    g_assert_true(scene.frozen[1]);
    for (unsigned second = 0; second < 6; second++)
        look_after(&scene, NS_PER_SECOND);
    g_assert_false(scene.frozen[1]);

    receive(&scene, 0, 256 * MIB);
    look_after(&scene, NS_PER_MS);
    g_assert_true(scene.frozen[0]);
    g_assert_false(scene.frozen[1]);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/arrivals/all-get-in-whichever-starts-first", test_any_order_of_starts);
    g_test_add_func("/arrivals/silence-loses-the-place", test_silence_loses_the_place);
    return g_test_run();
}
