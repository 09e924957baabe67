/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A whole pager and its VM in one process, so that the sanitizers see all its threads at work. */
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "../../guest/pages.h"
#include "client.h"
#include "engine/pager/session.h"
#include "util/fd.h"

#define FRAMES          1024U
#define GUESTS          3
#define LIVES           3
#define SWAP_INS_A_LIFE 100 /* from the pool, and from the disk */
/* Without it, every eviction would be cancelled by a write. */
#define PAUSE_US 500

typedef struct {
    Tiers *tiers;
    Courtesy *courtesy;
    PagerShared *shared;
    int listener;
    int bell;
    Client *client;
    Pages pages;
    Session *session;
    Engine *engine;
    _Atomic bool stopping;
    _Atomic uint64_t seed;
} Rig;

static SessionStatus wait_for_phase(const Rig *rig, SessionPhase phase)
{
    SessionStatus status;
    eventfd_t rings;

    for (session_status(rig->session, &status); status.phase < phase;
         session_status(rig->session, &status))
        eventfd_read(rig->bell, &rings);
    if (status.phase != phase)
        g_error("the session has ended: %s", status.reason);
    return status;
}

static void attach(Rig *rig)
{
    rig->session = session_new(rig->shared, accept(rig->listener, NULL, NULL), rig->bell);
    wait_for_phase(rig, SESSION_OFFERED);
    session_admit(rig->session, g_get_user_data_dir(), "vm");
    rig->engine = wait_for_phase(rig, SESSION_SERVING).engine;
}

static void set_up(Rig *rig)
{
    static struct sockaddr_un address = {.sun_family = AF_UNIX};
    StoreOptions store_options;
    PagerOptions options;

    options_init(store_option_specs, &store_options);
    options_init(pager_option_table, &options);
    g_snprintf(address.sun_path, sizeof address.sun_path, "%s/s", g_get_user_data_dir());
    g_assert_cmpint(g_mkdir_with_parents(g_get_user_data_dir(), 0700), ==, 0);
    rig->tiers = tiers_new(&store_options);
    g_assert_true(tiers_add(rig->tiers, g_get_user_cache_dir(), 0, 0, NULL));
    rig->bell = eventfd(0, 0);
    rig->courtesy = courtesy_new();
    rig->shared =
        pager_shared_new(&options, &store_options, rig->tiers, rig->courtesy, rig->bell, NULL);
    rig->listener = socket(AF_UNIX, SOCK_SEQPACKET, 0);
    g_assert_cmpint(bind(rig->listener, (struct sockaddr *)&address, sizeof address), ==, 0);
    g_assert_cmpint(listen(rig->listener, 1), ==, 0);
    rig->client = client_new(
        &(ClientOptions){.socket_path = address.sun_path, .size_bytes = FRAMES * PAGE_BYTES});
    pages_init(&rig->pages);
    rig->pages.bytes = client_memory(rig->client);
    client_attach(rig->client);
}

static void *run_guest(void *data)
{
    Rig *rig = data;
    uint64_t state = ++rig->seed;

    while (!rig->stopping) {
        size_t index = next_random(&state) % FRAMES;

        if (next_random(&state) % 16 == 0) {
            Stamp stamp = pages_hold(&rig->pages, index);

            client_discard(rig->client, index * PAGE_BYTES, PAGE_BYTES);
            pages_write(&rig->pages, index, stamp);
            pages_release(&rig->pages, index, stamp);
        }
        pages_rewrite(&rig->pages, index);
        g_usleep(PAUSE_US);
    }
    return NULL;
}

static void evict_all(Engine *engine, unsigned round)
{
    FrameIndex frames[ENGINE_BATCH_FRAMES];

    engine->ops->grant(engine, &(EngineGrant){.vm_class = round % 8 < 4 ? VM_CLASS_LC : VM_CLASS_BE,
                                              .frames = 64,
                                              .slack_frames = round % 2 ? GRANT_UNLIMITED : 0,
                                              .tighten = true});
    for (FrameIndex first = 0; first < FRAMES; first += ENGINE_BATCH_FRAMES) {
        for (unsigned i = 0; i < ENGINE_BATCH_FRAMES; i++)
            frames[i] = first + i;
        g_assert_cmpint(engine->ops->evict(engine, frames, ENGINE_BATCH_FRAMES,
                                           first > 0 ? EVICT_TO_DISK : EVICT_TO_POOL),
                        >=, 0);
    }
    engine->ops->write_back(engine, 64 * KIB);
    engine->ops->maintain(engine);
    engine->ops->drop_mappings(engine, &(FrameRange){0, FRAMES}, 1);
}

static uint64_t count_swap_ins(Engine *engine)
{
    EngineStats stats;

    engine->ops->stats(engine, &stats);
    return MIN(stats.swap_ins_pool, stats.swap_ins_disk);
}

static void test_keeps_every_page_of_a_busy_vm(void)
{
    static Rig rig;
    GThread *guests[GUESTS];

    if (access("/dev/userfaultfd", R_OK | W_OK) < 0) {
        g_test_skip("it needs access to /dev/userfaultfd");
        return;
    }
    set_up(&rig);
    attach(&rig);
    pages_grow(&rig.pages, FRAMES, PAGE_TEXT, 1);
    for (unsigned i = 0; i < GUESTS; i++)
        guests[i] = g_thread_new("guest", run_guest, &rig);
    for (unsigned life = 0, round = 0; life < LIVES; life++) {
        while (count_swap_ins(rig.engine) < SWAP_INS_A_LIFE) {
            evict_all(rig.engine, round++);
            g_usleep(PAUSE_US * 50UL);
        }
        /* As a new daemon would. */
        session_free(rig.session);
        attach(&rig);
    }
    rig.engine->ops->grant(rig.engine, &(EngineGrant){.frames = GRANT_UNLIMITED});
    g_assert_cmpint(rig.engine->ops->restore(rig.engine, (FrameRange){0, FRAMES}), ==, 0);
    session_disengage(rig.session);
    g_assert_false(wait_for_phase(&rig, SESSION_ENDED).engaged);
    session_free(rig.session);

    rig.stopping = true;
    for (unsigned i = 0; i < GUESTS; i++)
        g_thread_join(guests[i]);
    for (size_t i = 0; i < FRAMES; i++)
        pages_check(&rig.pages, i);
    g_assert_cmpuint(rig.pages.bad, ==, 0);
    g_assert_true(session_remove_store(g_get_user_data_dir(), rig.tiers, NULL));
    pager_shared_free(rig.shared);
    courtesy_free(rig.courtesy);
    tiers_free(rig.tiers);
    fd_clear(&rig.listener);
    fd_clear(&rig.bell);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, G_TEST_OPTION_ISOLATE_DIRS, NULL);
    g_test_add_func("/pager/keeps-a-busy-vm", test_keeps_every_page_of_a_busy_vm);
    return g_test_run();
}
