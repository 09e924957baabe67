/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <glib.h>
#include <pthread.h>
#include <stdatomic.h>

#include "util/helpers.h"

#define HELPERS 3U
#define PARTS   64U
#define TASKS   300U

static void meet(void *barrier)
{
    pthread_barrier_wait(barrier);
}

static void test_all_work_at_once(void)
{
    Courtesy *courtesy = courtesy_new();
    Helpers *helpers = helpers_new(courtesy);
    pthread_barrier_t barrier;

    pthread_barrier_init(&barrier, NULL, HELPERS + 1);
    /* With one too few, or one too many, this never returns. */
    for (unsigned task = 0; task < 10; task++)
        helpers_run(helpers, HELPERS, meet, &barrier);
    g_assert_cmpint(pthread_barrier_destroy(&barrier), ==, 0);
    helpers_free(helpers);
    courtesy_free(courtesy);
}

typedef struct {
    _Atomic unsigned next;
    unsigned done[PARTS];
} Parts;

static void do_parts(void *data)
{
    Parts *parts = data;

    for (unsigned part; (part = parts->next++) < PARTS;) {
        if (part % 16 == 15)
            g_usleep(20);
        parts->done[part]++;
    }
}

/* A helper that came late would use freed memory, which the sanitizers report. */
static void *give_tasks(void *helpers)
{
    for (unsigned task = 0; task < TASKS; task++) {
        g_autofree Parts *parts = g_new0(Parts, 1);

        helpers_run(helpers, task % (HELPERS + 1), do_parts, parts);
        for (unsigned part = 0; part < PARTS; part++)
            g_assert_cmpuint(parts->done[part], ==, 1);
    }
    return NULL;
}

static void test_each_part_is_done_once_before_the_return(void)
{
    Courtesy *courtesy = courtesy_new();
    Helpers *helpers = helpers_new(courtesy);
    GThread *other = g_thread_new("caller", give_tasks, helpers);

    give_tasks(helpers);
    g_thread_join(other);
    helpers_free(helpers);
    courtesy_free(courtesy);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/helpers/all-work-at-once", test_all_work_at_once);
    g_test_add_func("/helpers/each-part-once", test_each_part_is_done_once_before_the_return);
    return g_test_run();
}
