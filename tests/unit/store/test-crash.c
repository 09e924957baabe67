/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Kills a process at each step that changes a store, and checks what its successor finds. */
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "loop.h"
#include "rig.h"

#define SMALL 768U
#define LARGE 4608U /* enough for a dictionary */

typedef struct {
    const char *point;
    void (*prepare)(Rig *rig); /* or NULL */
    void (*act)(Rig *rig);
    unsigned hits; /* about how often act passes the point */
} Case;

static const char *fatal_point;
static unsigned hits_left;

static void die_at_point(const char *name)
{
    if (g_str_equal(name, fatal_point) && --hits_left == 0)
        raise(SIGKILL);
}

static void evict_all_ways(Rig *rig)
{
    for (FrameIndex first = 0; first < SMALL; first += SMALL / 6)
        rig_fill(rig, FRAMES(first, SMALL / 6), PAGE_ANY,
                 first % 256 ? STORE_TO_DISK : STORE_TO_POOL);
}

/* Leaves copies behind, some of them stale, and some with a pooled page. */
static void evict_and_return(Rig *rig)
{
    rig_fill(rig, FRAMES(0, SMALL), PAGE_ANY, STORE_TO_DISK);
    rig_restore(rig, FRAMES(0, SMALL));
    rig_write(rig, FRAMES(SMALL / 3, SMALL / 3), PAGE_ANY);
    rig_evict(rig, FRAMES(0, SMALL / 2), STORE_TO_POOL, STORE_STAGE_FORCE);
}

static void evict_again(Rig *rig)
{
    rig_evict(rig, FRAMES(0, SMALL), STORE_TO_DISK, 0);
}

static void restore_all(Rig *rig)
{
    rig_restore(rig, FRAMES(0, SMALL));
}

static void write_back_with_copies(Rig *rig)
{
    evict_and_return(rig);
    rig_evict(rig, FRAMES(0, SMALL), STORE_TO_POOL, STORE_STAGE_FORCE);
    store_write_back(rig->store, rig->context, UINT64_MAX);
}

static void fill_pool(Rig *rig)
{
    rig_fill(rig, FRAMES(0, SMALL), PAGE_ANY, STORE_TO_POOL);
}

static void write_back(Rig *rig)
{
    store_write_back(rig->store, rig->context, UINT64_MAX);
}

static void thin_out_pool(Rig *rig)
{
    fill_pool(rig);
    for (FrameIndex frame = 0; frame < SMALL; frame += 4)
        rig_restore(rig, FRAMES(frame, 3));
}

static void fill_large_pool(Rig *rig)
{
    rig_fill(rig, FRAMES(0, LARGE), PAGE_TEXT, STORE_TO_POOL);
}

static void maintain(Rig *rig)
{
    rig_settle(rig, 100);
}

static void drain(Rig *rig)
{
    rig_add_tier(rig, 1, 0);
    g_assert_true(tiers_drain(rig->tiers, rig->tier_paths[0], NULL));
    rig_settle(rig, 0);
}

static void fill_tier(Rig *rig)
{
    rig_fill(rig, FRAMES(0, SMALL), PAGE_TEXT, STORE_TO_DISK);
}

static void demote(Rig *rig)
{
    rig_add_tier(rig, 0, 3 * MIB);
    rig_add_tier(rig, 1, 0);
    rig_settle(rig, 11);
}

static void promote(Rig *rig)
{
    demote(rig);
    rig_add_tier(rig, 0, 0);
    rig_restore(rig, FRAMES(0, 1));
    rig_settle(rig, 0);
}

static void grow(Rig *rig)
{
    store_grow(rig->store, 2 * RIG_FRAMES, NULL);
}

static void restart_with_pooled_copies(Rig *rig)
{
    evict_and_return(rig);
    rig_restart(rig);
}

static const Case cases[] = {
    {"store-grow-filled", fill_pool, grow, 1},
    {"store-span-added", NULL, evict_all_ways, 10},
    {"store-object-half-written", NULL, evict_all_ways, 200},
    {"store-volume-recorded", NULL, evict_all_ways, 1},
    {"store-slab-allocated", NULL, evict_all_ways, 2},
    {"store-slab-recorded", NULL, evict_all_ways, 2},
    {"store-slots-taken", NULL, evict_all_ways, 3},
    {"store-staged", NULL, evict_all_ways, 6},
    {"store-staged", evict_and_return, evict_again, 1},
    {"store-index-before", NULL, evict_all_ways, 700},
    {"store-index-after", NULL, evict_all_ways, 700},
    {"store-index-after", evict_all_ways, restore_all, 700},
    {"store-write-back-written", fill_pool, write_back, 3},
    {"store-index-after", fill_pool, write_back, 500},
    {"store-write-back-written", NULL, write_back_with_copies, 3},
    {"store-compact-copied", thin_out_pool, maintain, 30},
    {"store-index-after", thin_out_pool, maintain, 100},
    {"store-span-trimmed", thin_out_pool, maintain, 10},
    {"store-recompress-copied", fill_pool, maintain, 150},
    {"store-dictionary-saved", fill_large_pool, maintain, 1},
    {"store-move-written", fill_tier, drain, 6},
    {"store-index-after", fill_tier, drain, 700},
    {"store-slab-forgotten", fill_tier, drain, 3},
    {"store-volume-erased", fill_tier, drain, 1},
    {"store-move-written", fill_tier, demote, 4},
    {"store-move-written", fill_tier, promote, 8},
    {"store-recovering", NULL, restart_with_pooled_copies, 1},
};

static void run_and_die(Rig *rig, void (*act)(Rig *), const char *point, unsigned hit)
{
    int status;

    rig_stop(rig);
    pid_t child = fork();
    g_assert_no_errno(child);
    if (child == 0) {
        /* The parent's ring must not be shared. */
        rig->context = store_context_new(STORE_CONTEXT_WORKER);
        rig_add_tier(rig, 0, 0);
        rig_open(rig);
        fatal_point = point;
        hits_left = hit;
        rig_hook = die_at_point;
        act(rig);
        _exit(0);
    }
    g_assert_cmpint(waitpid(child, &status, 0), ==, child);
    if (!WIFSIGNALED(status) || WTERMSIG(status) != SIGKILL)
        g_error("%s was not passed %u times", point, hit);
}

static void crash_once(const Case *test, unsigned hit, Rig *rig)
{
    rig_add_tier(rig, 0, 0);
    rig_create(rig);
    if (test->prepare)
        test->prepare(rig);
    run_and_die(rig, test->act, test->point, hit);

    rig_add_tier(rig, 0, 0);
    rig_open(rig);
    rig_verify(rig);
    /* New pages must not land on the recovered ones. */
    rig_fill(rig, FRAMES(LARGE, 300), PAGE_ANY, STORE_TO_DISK);
    rig_fill(rig, FRAMES(LARGE + 300, 300), PAGE_ANY, STORE_TO_POOL);
    rig_settle(rig, 100);
    rig_verify(rig);
    rig_verify_empties(rig);
}

static void test_crash(const void *data)
{
    const Case *test = data;

    for (unsigned hit = 1;; hit = MIN(hit + test->hits / 2, test->hits)) {
        g_autoptr(Rig) rig = rig_new();

        crash_once(test, hit, rig);
        if (hit == test->hits)
            break;
    }
}

static void test_crash_on_device(const void *point)
{
    g_autoptr(Rig) rig = rig_new();
    g_autoptr(Loop) loop = loop_new(rig->disk_root, 16 * MIB);

    if (!loop)
        return;
    g_free(rig->tier_paths[0]);
    rig->tier_paths[0] = g_strdup(loop->path);
    bool draining = !g_str_has_prefix(point, "store-slab-");
    crash_once(&(Case){point, draining ? fill_tier : NULL, draining ? drain : fill_tier, 2}, 2,
               rig);
}

static void destroy(Rig *rig)
{
    store_destroy(rig->store);
}

static void test_removal_finishes_a_destruction(const void *point)
{
    g_autoptr(Rig) rig = rig_new_started();

    evict_all_ways(rig);
    run_and_die(rig, destroy, point, 1);
    g_assert_null(store_open(rig->dir, rig->tiers, &rig->options, NULL));
    g_assert_true(store_remove(rig->dir, rig->tiers, NULL));
    g_assert_no_errno(rmdir(rig->dir));
    g_assert_no_errno(rmdir(rig->tier_paths[0]));
}

static void add(const char *group, const char *point, const void *data, GTestDataFunc test)
{
    g_autofree char *name = g_strdup_printf("/store/crash/%s/%s", group, point);

    g_test_add_data_func(name, data, test);
}

int main(int argc, char **argv)
{
    static const char *const device_points[] = {"store-slab-allocated", "store-slab-recorded",
                                                "store-move-written", "store-extent-discarded"};
    static const char *const removal_points[] = {"store-index-removed", "store-volume-erased"};

    g_test_init(&argc, &argv, NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *number = g_strdup_printf("%zu", i);

        add(number, cases[i].point, &cases[i], test_crash);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(device_points); i++)
        add("device", device_points[i], device_points[i], test_crash_on_device);
    for (size_t i = 0; i < G_N_ELEMENTS(removal_points); i++)
        add("removal", removal_points[i], removal_points[i], test_removal_finishes_a_destruction);
    return g_test_run();
}
