/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Both ends of the agent protocol against each other, on a clock of the test's own. */
#include "fakes.h"

#define STEP_US (10 * G_TIME_SPAN_MILLISECOND)

typedef struct {
    FakeVm vm;
    Peer *peer;
    FakeGuest guest;
    VmtierAgentReport figures;
    int64_t now_us;
    size_t to_guest, to_host; /* bytes that the channel carries in a step */
} World;

static void set_up(World *world, G_GNUC_UNUSED gconstpointer data)
{
    fake_vm_init(&world->vm);
    world->peer = peer_new(&fake_vm_source, &world->vm);
    fake_guest_init(&world->guest, 1, true);
    world->to_guest = world->to_host = SIZE_MAX;
}

static void tear_down(World *world, G_GNUC_UNUSED gconstpointer data)
{
    peer_free(world->peer);
    fake_guest_clear(&world->guest);
}

static void step(World *world)
{
    AgentWriter *up = &world->guest.session.writer, *down = peer_writer(world->peer);
    size_t size = MIN(up->size, world->to_host);

    peer_receive(world->peer, up->bytes, size, world->now_us);
    agent_writer_consume(up, size);
    g_assert_cmpint(peer_run(world->peer, world->now_us), >, world->now_us);
    size = MIN(down->size, world->to_guest);
    session_receive(&world->guest.session, down->bytes, size);
    agent_writer_consume(down, size);

    world->now_us += STEP_US;
    if (world->now_us % G_TIME_SPAN_SECOND == 0)
        session_report(&world->guest.session, &world->figures);
}

static void run_for(World *world, int64_t seconds)
{
    for (int64_t i = 0; i < seconds * G_TIME_SPAN_SECOND / STEP_US; i++)
        step(world);
}

static void assert_settles(World *world)
{
    world->to_guest = world->to_host = SIZE_MAX;
    run_for(world, 4);
    g_assert_true(world->guest.session.in_step);
    g_assert_true(fake_guest_agrees(&world->guest, &world->vm));
}

static void evict_every_other_frame(World *world)
{
    for (FrameIndex frame = 0; frame < FAKE_FRAMES; frame += 2)
        fake_vm_set(&world->vm, frame, 1, true);
}

static void replace_agent(World *world, uint64_t seed, bool can_hide)
{
    fake_guest_clear(&world->guest);
    fake_guest_init(&world->guest, seed, can_hide);
}

static void replace_daemon(World *world)
{
    peer_free(world->peer);
    world->peer = peer_new(&fake_vm_source, &world->vm);
}

static void test_extents(World *world, G_GNUC_UNUSED gconstpointer data)
{
    fake_vm_set(&world->vm, 0, FAKE_FRAMES, true);
    assert_settles(world);
    g_assert_cmpuint(world->guest.extents, ==, world->vm.map_count);
    g_assert_true(fake_guest_knows(&world->guest, 4 * GIB >> VMTIER_AGENT_FRAME_SHIFT));

    fake_vm_set(&world->vm, 1000, 5000, false);
    assert_settles(world);
    g_assert_cmpuint(world->guest.extents, ==, world->vm.map_count + 1);
}

static void test_rests(World *world, G_GNUC_UNUSED gconstpointer data)
{
    evict_every_other_frame(world);
    assert_settles(world);
    world->vm.frames_read = 0;
    run_for(world, 5);
    g_assert_cmpuint(world->vm.frames_read, ==, 0);
}

static void test_expected(World *world, G_GNUC_UNUSED gconstpointer data)
{
    Expected expected = {2, {300, 301}};

    assert_settles(world);
    peer_hint(world->peer, &expected, (FrameRange){0});
    step(world);
    g_assert_cmpuint(g_hash_table_size(world->guest.evicted), ==, 2);

    /* A poll that comes before the eviction does not take the news back. */
    fake_vm_set(&world->vm, 300, 1, true);
    run_for(world, 1);
    g_assert_cmpuint(g_hash_table_size(world->guest.evicted), ==, 2);

    peer_hint(world->peer, &(Expected){0}, (FrameRange){300, 2});
    step(world);
    g_assert_true(fake_guest_agrees(&world->guest, &world->vm));
}

static void test_slow_agent(World *world, G_GNUC_UNUSED gconstpointer data)
{
    unsigned resets;

    assert_settles(world);
    resets = world->guest.resets;
    world->to_guest = 0;
    evict_every_other_frame(world);
    run_for(world, 1);

    world->vm.frames_read = 0;
    fake_vm_set(&world->vm, 0, 30000, false);
    run_for(world, 3);
    g_assert_cmpuint(world->vm.frames_read, ==, 0);
    assert_settles(world);
    g_assert_cmpuint(world->guest.resets, ==, resets);
}

/* Leaves the agent in the middle of a long message. */
static void cut_a_message(World *world)
{
    assert_settles(world);
    evict_every_other_frame(world);
    world->to_guest = 1;
    run_for(world, 1);
}

static void test_new_daemon(World *world, G_GNUC_UNUSED gconstpointer data)
{
    cut_a_message(world);
    replace_daemon(world);
    assert_settles(world);
}

static void test_new_agent(World *world, G_GNUC_UNUSED gconstpointer data)
{
    cut_a_message(world);
    replace_agent(world, 1000, true);
    assert_settles(world);
}

static void test_lost_bytes(World *world, G_GNUC_UNUSED gconstpointer data)
{
    cut_a_message(world);
    agent_writer_consume(peer_writer(world->peer), 7);
    assert_settles(world);
}

static void test_module_refuses(World *world, G_GNUC_UNUSED gconstpointer data)
{
    assert_settles(world);
    world->guest.refuses = true;
    fake_vm_set(&world->vm, 500, 10, true);
    assert_settles(world);
}

static void test_new_map(World *world, G_GNUC_UNUSED gconstpointer data)
{
    evict_every_other_frame(world);
    assert_settles(world);
    world->vm.map[0].guest_address = 8 * GIB;
    world->vm.map_generation++;
    assert_settles(world);
}

static void test_aliases(World *world, G_GNUC_UNUSED gconstpointer data)
{
    world->vm.map[world->vm.map_count++] = (NotifierMapping){{1000, 100}, 64 * GIB};
    fake_vm_set(&world->vm, 0, FAKE_FRAMES, true);
    run_for(world, 2);
    world->vm.map_count--;
    g_assert_true(fake_guest_agrees(&world->guest, &world->vm));
}

static void test_silence(World *world, G_GNUC_UNUSED gconstpointer data)
{
    assert_settles(world);
    g_assert_cmpint(peer_report(world->peer)->state, ==, AGENT_ACTIVE);
    world->to_host = 0;
    run_for(world, PEER_SILENCE_US / G_TIME_SPAN_SECOND + 1);
    g_assert_cmpint(peer_report(world->peer)->state, ==, AGENT_ABSENT);
    g_assert_cmpint(peer_run(world->peer, world->now_us), ==, G_MAXINT64);

    fake_vm_set(&world->vm, 500, 10, true);
    assert_settles(world);
}

static void test_no_module(World *world, G_GNUC_UNUSED gconstpointer data)
{
    replace_agent(world, 1000, false);
    world->figures.swap_used_bytes = 5 * MIB;
    evict_every_other_frame(world);
    run_for(world, 3);
    g_assert_cmpint(peer_report(world->peer)->state, ==, AGENT_NO_MODULE);
    g_assert_cmpuint(peer_report(world->peer)->swap_used_bytes, ==, 5 * MIB);
    g_assert_cmpuint(world->vm.frames_read, ==, 0);
}

static void test_wild_figures(World *world, G_GNUC_UNUSED gconstpointer data)
{
    const AgentReport *report = peer_report(world->peer);

    memset(&world->figures, 0xff, sizeof(world->figures));
    assert_settles(world);
    g_assert_cmpuint(report->hidden_bytes, >, 0);
    g_assert_cmpuint(report->hidden_bytes, <=, frames_to_bytes(FAKE_FRAMES));
    g_assert_cmpuint(report->swapped_in_bytes, ==, (uint64_t)1 << 53);
    g_assert_cmpfloat(report->pressure_full, ==, 1);
}

static void test_hello_flood(World *world, G_GNUC_UNUSED gconstpointer data)
{
    while (world->now_us < 10 * PEER_GREETING_US) {
        session_restart(&world->guest.session, true);
        step(world);
    }
    g_assert_cmpuint(world->vm.frames_read, <=, (uint64_t)11 * FAKE_FRAMES);
}

static void test_later_version(World *world, G_GNUC_UNUSED gconstpointer data)
{
    AgentWriter *writer = &world->guest.session.writer;
    struct {
        VmtierAgentGreeting greeting;
        uint64_t more;
    } hello = {{htole32(VMTIER_AGENT_VERSION + 1), UINT32_MAX, 0}, UINT64_MAX};

    step(world);
    replace_daemon(world);
    hello.greeting.session = htole64(world->guest.session.id);
    agent_writer_put(writer, 999, "new", 3);
    agent_writer_put(writer, VMTIER_AGENT_HELLO, &hello, sizeof(hello));
    step(world);
    g_assert_cmpint(peer_report(world->peer)->state, ==, AGENT_ACTIVE);

    agent_writer_put(peer_writer(world->peer), 999, "new", 3);
    fake_vm_set(&world->vm, 500, 10, true);
    assert_settles(world);
}

static void disturb(World *world, GRand *random)
{
    FrameIndex frame = (FrameIndex)g_rand_int_range(random, 0, FAKE_FRAMES);
    AgentWriter *down = peer_writer(world->peer);

    fake_vm_set(&world->vm, frame, (FrameCount)g_rand_int_range(random, 1, 100),
                g_rand_boolean(random));
    world->to_guest = (size_t)g_rand_int_range(random, 0, 100);
    world->to_host = (size_t)g_rand_int_range(random, 0, 1000);
    switch (g_rand_int_range(random, 0, 300)) {
    case 0:
        replace_agent(world, (uint64_t)g_rand_int(random) << 32, true);
        break;
    case 1:
        replace_daemon(world);
        break;
    case 2:
        if (down->size > 0)
            down->bytes[frame % down->size] ^= 1;
        break;
    case 3 ... 30:
        peer_hint(world->peer, &(Expected){0}, (FrameRange){frame, 100});
        break;
    default:
        break;
    }
}

static void test_anything(World *world, G_GNUC_UNUSED gconstpointer data)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(6);

    for (int round = 0; round < 40; round++) {
        for (int i = 0; i < 300; i++) {
            disturb(world, random);
            step(world);
        }
        /* Damage to the last message shows once more follow it. */
        for (FrameIndex frame = 1000; frame < 1400; frame += 2)
            fake_vm_set(&world->vm, frame, 1, round % 2);
        assert_settles(world);
    }
}

int main(int argc, char **argv)
{
    static const struct {
        const char *path;
        void (*run)(World *, gconstpointer);
    } tests[] = {
        {"/protocol/sends-runs-as-extents-at-guest-addresses", test_extents},
        {"/protocol/reads-nothing-while-nothing-changes", test_rests},
        {"/protocol/announces-frames-before-they-go", test_expected},
        {"/protocol/waits-for-a-slow-agent-and-loses-nothing", test_slow_agent},
        {"/protocol/recovers/from-a-new-daemon-in-mid-message", test_new_daemon},
        {"/protocol/recovers/from-a-new-agent-in-mid-message", test_new_agent},
        {"/protocol/recovers/from-lost-bytes", test_lost_bytes},
        {"/protocol/recovers/from-a-refusal-by-the-module", test_module_refuses},
        {"/protocol/recovers/from-a-new-memory-map", test_new_map},
        {"/protocol/recovers/from-silence", test_silence},
        {"/protocol/recovers/from-any-mix-of-these", test_anything},
        {"/protocol/announces-an-aliased-frame-once", test_aliases},
        {"/protocol/sends-no-extents-without-the-module", test_no_module},
        {"/protocol/bounds-the-figures-of-a-guest", test_wild_figures},
        {"/protocol/limits-the-work-that-hellos-cause", test_hello_flood},
        {"/protocol/accepts-a-later-version", test_later_version},
    };

    g_test_init(&argc, &argv, NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(tests); i++)
        g_test_add(tests[i].path, World, NULL, set_up, tests[i].run, tear_down);
    return g_test_run();
}
