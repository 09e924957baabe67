/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The notifier on a real socket and main loop, with the test in QEMU's place. */
#include <glib/gstdio.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "fakes.h"
#include "util/fd.h"

#define DEADLINE_US (60 * G_TIME_SPAN_SECOND)

typedef struct {
    FakeVm vm;
    FakeGuest guest;
    Notifier *notifier;
    char *dir, *path;
    int listener, fd;
    bool guest_reads;
    int64_t report_due_us;
} World;

static void set_up(World *world, G_GNUC_UNUSED gconstpointer data)
{
    world->dir = g_dir_make_tmp("vmtier-notifier-XXXXXX", NULL);
    world->path = g_build_filename(world->dir, "agent.sock", NULL);
    world->listener = world->fd = -1;
    world->guest_reads = true;
    fake_vm_init(&world->vm);
    fake_guest_init(&world->guest, 1, true);
    world->notifier = notifier_new(world->path, &fake_vm_source, &world->vm);
}

static void tear_down(World *world, G_GNUC_UNUSED gconstpointer data)
{
    notifier_free(world->notifier);
    fake_guest_clear(&world->guest);
    fd_clear(&world->fd);
    fd_clear(&world->listener);
    g_unlink(world->path);
    g_assert_no_errno(g_rmdir(world->dir));
    g_free(world->path);
    g_free(world->dir);
}

static void listen_at(World *world, const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    g_strlcpy(address.sun_path, path, sizeof(address.sun_path));
    world->listener = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
    g_assert_no_errno(bind(world->listener, (struct sockaddr *)&address, sizeof(address)));
    g_assert_no_errno(listen(world->listener, 1));
}

static void turn(World *world)
{
    Session *session = &world->guest.session;
    uint8_t bytes[16384];
    ssize_t size;

    if (!g_main_context_iteration(NULL, false))
        g_usleep(1000);
    if (world->fd < 0)
        world->fd = accept4(world->listener, NULL, NULL, SOCK_NONBLOCK);
    if (world->fd < 0)
        return;

    size = world->guest_reads ? recv(world->fd, bytes, sizeof(bytes), 0) : 0;
    session_receive(session, bytes, (size_t)MAX(size, 0));
    if (g_get_monotonic_time() > world->report_due_us) {
        session_report(session, &(VmtierAgentReport){0});
        world->report_due_us = g_get_monotonic_time() + G_TIME_SPAN_SECOND;
    }
    if (session->writer.size > 0) {
        size = send(world->fd, session->writer.bytes, session->writer.size, MSG_NOSIGNAL);
        agent_writer_consume(&session->writer, (size_t)MAX(size, 0));
    }
}

#define run_until(world, condition)                                                                \
    for (int64_t end_us = g_get_monotonic_time() + DEADLINE_US; !(condition); turn(world))         \
    g_assert_cmpint(g_get_monotonic_time(), <, end_us)

static AgentState state_of(const World *world)
{
    AgentReport report;

    notifier_report(world->notifier, &report);
    return report.state;
}

static void start(World *world)
{
    listen_at(world, world->path);
    run_until(world, world->guest.session.in_step);
}

static void test_reconnects(World *world, G_GNUC_UNUSED gconstpointer data)
{
    fake_vm_set(&world->vm, 1000, 1000, true);
    turn(world);
    g_assert_cmpstr(agent_state_name(state_of(world)), ==, "no-channel");
    start(world);
    g_assert_cmpstr(agent_state_name(state_of(world)), ==, "active");

    fd_clear(&world->fd);
    fake_vm_set(&world->vm, 1500, 1000, true);
    run_until(world, fake_guest_agrees(&world->guest, &world->vm));
}

static void test_symlink(World *world, G_GNUC_UNUSED gconstpointer data)
{
    g_autofree char *other = g_build_filename(world->dir, "other.sock", NULL);

    listen_at(world, other);
    g_assert_no_errno(symlink(other, world->path));
    turn(world);
    g_unlink(other);
    g_assert_cmpint(world->fd, <, 0);
    g_assert_cmpint(state_of(world), ==, AGENT_NO_CHANNEL);
}

static void test_failed_eviction(World *world, G_GNUC_UNUSED gconstpointer data)
{
    static const FrameIndex frames[] = {300, 50000};

    start(world);
    notifier_expect(world->notifier, frames, G_N_ELEMENTS(frames));
    run_until(world, g_hash_table_size(world->guest.evicted) == G_N_ELEMENTS(frames));
    notifier_poke(world->notifier, (FrameRange){0});
    run_until(world, g_hash_table_size(world->guest.evicted) == 0);
}

/* Evicts every other frame, which is far more news than the socket holds. */
static gpointer evict(gpointer data)
{
    World *world = data;

    for (FrameIndex first = 0; first < FAKE_FRAMES; first += 128) {
        FrameIndex frames[64];

        for (FrameIndex i = 0; i < G_N_ELEMENTS(frames); i++)
            frames[i] = first + 2 * i;
        notifier_expect(world->notifier, frames, G_N_ELEMENTS(frames));
        for (size_t i = 0; i < G_N_ELEMENTS(frames); i++)
            fake_vm_set(&world->vm, frames[i], 1, true);
        notifier_poke(world->notifier, (FrameRange){first, 128});
    }
    return NULL;
}

static void test_stuck_agent(World *world, G_GNUC_UNUSED gconstpointer data)
{
    GThread *evictor;

    start(world);
    world->guest_reads = false;
    evictor = g_thread_new("evictor", evict, world);
    run_until(world, fake_vm_source.changes(&world->vm) == FAKE_FRAMES / 2);
    g_thread_join(evictor);
    /* A full socket does not keep the main loop busy. */
    run_until(world, !g_main_context_pending(NULL));

    world->guest_reads = true;
    run_until(world, g_hash_table_size(world->guest.evicted) > FAKE_FRAMES / 2 - 1000);
    run_until(world, fake_guest_agrees(&world->guest, &world->vm));
}

static void test_flood(World *world, G_GNUC_UNUSED gconstpointer data)
{
    static const uint8_t junk[1024];
    int64_t start_us;
    uint64_t sent = 0;

    start(world);
    while (send(world->fd, junk, sizeof(junk), 0) > 0)
        continue;
    start_us = g_get_monotonic_time();
    while (sent < 32 * KIB) {
        ssize_t size = send(world->fd, junk, sizeof(junk), 0);

        sent += (uint64_t)MAX(size, 0);
        turn(world);
    }
    /* A loaded machine can only make this longer. */
    g_assert_cmpint(g_get_monotonic_time() - start_us, >, 250 * G_TIME_SPAN_MILLISECOND);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add("/notifier/connects-late-and-again", World, NULL, set_up, test_reconnects,
               tear_down);
    g_test_add("/notifier/follows-no-symlink", World, NULL, set_up, test_symlink, tear_down);
    g_test_add("/notifier/takes-back-an-eviction-that-failed", World, NULL, set_up,
               test_failed_eviction, tear_down);
    g_test_add("/notifier/evicts-past-an-agent-that-does-not-read", World, NULL, set_up,
               test_stuck_agent, tear_down);
    g_test_add("/notifier/reads-a-flood-slowly", World, NULL, set_up, test_flood, tear_down);
    return g_test_run();
}
