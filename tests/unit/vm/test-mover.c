/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The mover's two threads, between a real tracker and a fake engine. */
#include "vm/mover.h"

#include <errno.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "fake-engine.h"

#define RAM_BYTES (32 * MIB)

typedef struct {
    FakeEngine *fake;
    Tracker *tracker;
    Courtesy *courtesy;
    Mover *mover;
    int attention;
    int changed;
} Fixture;

static void set_up(Fixture *f, const void *picks_victims)
{
    TrackerOptions options = {0};

    options_init(tracker_option_table, &options);
    f->fake = fake_engine_new(RAM_BYTES, picks_victims != NULL);
    f->tracker = tracker_new_with_sampler(&f->fake->engine, NULL, VM_CLASS_BE, &options, NULL);
    f->attention = eventfd(0, EFD_NONBLOCK);
    f->changed = eventfd(0, EFD_NONBLOCK);
    f->courtesy = courtesy_new();
    f->mover = mover_new(&f->fake->engine, f->tracker, f->courtesy, f->attention, f->changed);
}

static void tear_down(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    g_clear_pointer(&f->mover, mover_free);
    courtesy_free(f->courtesy);
    tracker_free(f->tracker);
    fake_engine_free(f->fake);
    close(f->attention);
    close(f->changed);
}

static bool has_rung(int bell)
{
    eventfd_t rings;

    return eventfd_read(bell, &rings) == 0;
}

static MoverStatus status_of(const Fixture *f)
{
    MoverStatus status;

    mover_status(f->mover, &status);
    return status;
}

static void order_eviction(const Fixture *f, uint64_t size_bytes, uint64_t min_bytes)
{
    ArbiterOrder order = {.evict_bytes = size_bytes,
                          .warmth = WARMTH_ANY,
                          .destination = DESTINATION_DISK,
                          .demand = DEMAND_SHORT};

    mover_order(f->mover, &order, min_bytes);
}

static MoverStatus finish_job(const Fixture *f)
{
    WAIT_FOR(has_rung(f->changed));

    MoverStatus status = status_of(f);

    g_assert_true(status.job_finished);
    mover_collect_job(f->mover);
    g_assert_cmpint(status_of(f).job, ==, JOB_NONE);
    return status;
}

static MoverStatus reclaim_all(const Fixture *f, uint64_t min_bytes)
{
    mover_reclaim(f->mover, UINT64_MAX, min_bytes, EVICT_TO_POOL_ALWAYS);
    return finish_job(f);
}

static void test_order(Fixture *f, const void *picks_victims)
{
    order_eviction(f, 5 * MIB, 0);
    WAIT_FOR(has_rung(f->attention));
    g_assert_cmpuint(fake_engine_resident_bytes(f->fake), ==, RAM_BYTES - 5 * MIB);
    g_assert_cmpint(f->fake->target, ==, EVICT_TO_DISK);
    g_assert_cmpuint(f->fake->reclaim_calls, ==, picks_victims ? f->fake->calls : 0);
    g_assert_false(status_of(f).stalled);
}

static void test_order_stops_at_min(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    order_eviction(f, RAM_BYTES, 9 * MIB);
    WAIT_FOR(fake_engine_resident_bytes(f->fake) <= 9 * MIB);
    g_clear_pointer(&f->mover, mover_free);
    g_assert_cmpuint(fake_engine_resident_bytes(f->fake), ==, 9 * MIB);
}

/* The budget loop repeats its order too. */
static bool stalls_on_order(const Fixture *f)
{
    order_eviction(f, MIB, 0);
    return status_of(f).stalled;
}

static void test_failure_stalls(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    f->fake->evict_error = -ENOSPC;
    WAIT_FOR(stalls_on_order(f));
    g_assert_false(has_rung(f->attention));
    f->fake->evict_error = 0;
    WAIT_FOR(!stalls_on_order(f) && f->fake->evicted_frames > 0);
}

static void test_fruitless_batches_stall(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    f->fake->pinned = true;
    WAIT_FOR(stalls_on_order(f));
    g_assert_cmpuint(f->fake->evicted_frames, ==, 0);
}

static void test_write_back_passes_a_hung_eviction(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    f->fake->pool_bytes = 8 * MIB;
    f->fake->hung = true;
    order_eviction(f, MIB, 0);
    WAIT_FOR(f->fake->calls > 0);
    mover_order(f->mover, &(ArbiterOrder){.write_back_bytes = 5 * MIB}, 0);
    WAIT_FOR(has_rung(f->attention));
    g_assert_cmpuint(f->fake->pool_bytes, ==, 3 * MIB);
    f->fake->hung = false;
}

static void test_reclaim_stops_at_min(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    MoverStatus status = reclaim_all(f, 7 * MIB);

    g_assert_cmpint(status.job, ==, JOB_RECLAIM);
    g_assert_cmpint(status.job_failure, ==, 0);
    g_assert_cmpuint(status.job_done_bytes, ==, RAM_BYTES - 7 * MIB);
    g_assert_cmpuint(fake_engine_resident_bytes(f->fake), ==, 7 * MIB);
    g_assert_cmpint(f->fake->target, ==, EVICT_TO_POOL_ALWAYS);
}

static void test_reclaim_of_all_leaves_no_cold_frame(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    /* This makes the policy rank them all after any that has just come back. */
    f->fake->pinned = true;
    reclaim_all(f, 0);
    f->fake->pinned = false;
    f->fake->hot_frames = 4 * MIB / frame_size_bytes();
    g_assert_cmpuint(reclaim_all(f, 0).job_done_bytes, ==, RAM_BYTES);
    g_assert_cmpuint(fake_engine_resident_bytes(f->fake), ==, 4 * MIB);
}

static void test_reclaim_ends_if_nothing_goes(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    f->fake->pinned = true;

    MoverStatus status = reclaim_all(f, 0);

    g_assert_cmpint(status.job_failure, ==, 0);
    g_assert_cmpuint(status.job_done_bytes, ==, 0);
}

static void test_reclaim_reports_failure(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    f->fake->evict_error = -EIO;
    g_assert_cmpint(reclaim_all(f, 0).job_failure, ==, -EIO);
}

static void test_reclaim_can_be_cancelled(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    f->fake->hung = true;
    mover_reclaim(f->mover, UINT64_MAX, 0, EVICT_TO_DISK);
    WAIT_FOR(f->fake->calls > 0);
    mover_cancel_job(f->mover);
    f->fake->hung = false;
    g_assert_cmpint(finish_job(f).job_failure, ==, -ECANCELED);
    g_assert_cmpuint(f->fake->calls, ==, 1);
}

static void test_nothing_goes_after_a_release(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    reclaim_all(f, 0);
    f->fake->hung = true;
    mover_release(f->mover);
    /* It is in place before the release ends, so the evictor would take it up next. */
    order_eviction(f, MIB, 0);
    f->fake->hung = false;

    MoverStatus status = finish_job(f);

    g_assert_cmpint(status.job_failure, ==, 0);
    g_assert_cmpuint(status.job_done_bytes, ==, RAM_BYTES);
    g_clear_pointer(&f->mover, mover_free);
    g_assert_cmpuint(f->fake->evicted_frames, ==, 0);
}

static void test_failed_release_restores_the_rest(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    reclaim_all(f, 0);
    f->fake->restore_error = -EBADMSG;
    mover_release(f->mover);
    g_assert_cmpint(finish_job(f).job_failure, ==, -EBADMSG);
    g_assert_cmpuint(f->fake->evicted_frames, ==, 1);
    f->fake->restore_error = 0;
    mover_release(f->mover);
    g_assert_cmpint(finish_job(f).job_failure, ==, 0);
    g_assert_cmpuint(f->fake->evicted_frames, ==, 0);
}

static void add(const char *name, void (*test)(Fixture *, const void *))
{
    g_autofree char *told = g_strconcat("/mover/our-victims/", name, NULL);
    g_autofree char *picking = g_strconcat("/mover/engines-victims/", name, NULL);

    g_test_add(told, Fixture, NULL, set_up, test, tear_down);
    g_test_add(picking, Fixture, "picks", set_up, test, tear_down);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    add("carries-out-an-order", test_order);
    add("stops-an-order-at-min", test_order_stops_at_min);
    add("stalls-on-a-failure-and-recovers", test_failure_stalls);
    add("stalls-if-nothing-goes", test_fruitless_batches_stall);
    add("writes-back-while-an-eviction-hangs", test_write_back_passes_a_hung_eviction);
    add("stops-a-reclaim-at-min", test_reclaim_stops_at_min);
    g_test_add("/mover/our-victims/reclaims-all-although-some-come-back", Fixture, NULL, set_up,
               test_reclaim_of_all_leaves_no_cold_frame, tear_down);
    add("ends-a-reclaim-if-nothing-goes", test_reclaim_ends_if_nothing_goes);
    add("reports-why-a-reclaim-fails", test_reclaim_reports_failure);
    add("cancels-a-reclaim", test_reclaim_can_be_cancelled);
    add("evicts-nothing-after-a-release", test_nothing_goes_after_a_release);
    add("restores-the-rest-if-a-page-fails", test_failed_release_restores_the_rest);
    return g_test_run();
}
