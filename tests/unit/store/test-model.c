/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Random calls against a model, alone and from many threads. */
#include "rig.h"

#define SEEDS   6U
#define STEPS   700U
#define GUESTS  3U
#define WORKING 3072U

static void start_with_three_tiers(Rig *rig)
{
    rig_add_tier(rig, 0, 2 * MIB);
    rig_add_tier(rig, 1, 4 * MIB);
    rig_add_tier(rig, 2, 8 * MIB);
    rig_create(rig);
}

static void drain_or_add(Rig *rig, GRand *random)
{
    unsigned number = g_rand_int(random) % RIG_TIERS;

    if (g_rand_int(random) % 3 == 0)
        tiers_drain(rig->tiers, rig->tier_paths[number], NULL);
    else
        g_assert_true(tiers_add(rig->tiers, rig->tier_paths[number], 2 * MIB << number, 0, NULL));
}

static void random_options(StoreOptions *options, GRand *random)
{
    for (const OptionSpec *spec = store_option_specs; spec->key; spec++) {
        if (spec->type == OPTION_BOOL)
            G_STRUCT_MEMBER(bool, options, spec->offset) = g_rand_int(random) % 4;
    }
    options->replacement = g_rand_int(random) % 2;
}

static void test_matches_model(const void *data)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(GPOINTER_TO_UINT(data));
    g_autoptr(Rig) rig = rig_new();

    start_with_three_tiers(rig);
    for (unsigned step = 1; step <= STEPS; step++) {
        rig_random_step(rig, rig->context, random, FRAMES(0, WORKING));
        if (step % 3 == 0)
            rig_random_background(rig, rig->context, random);
        if (step % 50 == 0)
            drain_or_add(rig, random);
        if (step % 240 == 0) {
            rig_verify(rig);
            random_options(&rig->options, random);
            rig_restart(rig);
        }
    }
    rig_verify(rig);
    rig_verify_empties(rig);
}

typedef struct {
    Rig *rig;
    unsigned number;
    _Atomic unsigned *guests_left;
    pthread_t thread;
} Actor;

/* Each has its own frames, as the pager's lock per frame ensures. */
static void *run_guest(void *data)
{
    const Actor *actor = data;
    g_autoptr(StoreContext) context = store_context_new(STORE_CONTEXT_WORKER);
    g_autoptr(GRand) random = g_rand_new_with_seed(actor->number);

    for (unsigned step = 0; step < STEPS; step++)
        rig_random_step(actor->rig, context, random,
                        FRAMES(actor->number * WORKING / GUESTS, WORKING / GUESTS));
    --*actor->guests_left;
    return NULL;
}

static void *run_maintenance(void *data)
{
    const Actor *actor = data;
    g_autoptr(GRand) random = g_rand_new_with_seed(actor->number);

    while (*actor->guests_left) {
        if (g_rand_boolean(random))
            store_hurry_recompression(actor->rig->store);
        rig_random_background(actor->rig, actor->rig->context, random);
    }
    return NULL;
}

static void *run_operator(void *data)
{
    const Actor *actor = data;
    Rig *rig = actor->rig;
    g_autoptr(StoreContext) context = store_context_new(STORE_CONTEXT_WORKER);
    g_autoptr(GRand) random = g_rand_new_with_seed(actor->number);

    for (unsigned round = 0; *actor->guests_left; round++) {
        drain_or_add(rig, random);
        store_write_back(rig->store, context, 1);
        g_assert_true(store_grow(rig->store, RIG_FRAMES + MIN(round, 64) * FRAME_ALIGNMENT, NULL));
        g_assert_cmpuint(rig_stats(rig).bad_checksums, ==, 0);
        g_ptr_array_unref(tiers_list(rig->tiers));
        g_usleep(20 * G_TIME_SPAN_MILLISECOND);
    }
    return NULL;
}

static void test_threads(void)
{
    g_autoptr(Rig) rig = rig_new();
    _Atomic unsigned guests_left = GUESTS;
    Actor actors[GUESTS + 2];

    start_with_three_tiers(rig);
    /* For a dictionary, with which the guests' evictions pack too. */
    rig_fill(rig, FRAMES(WORKING, 4200), PAGE_TEXT, STORE_TO_POOL);
    rig_settle(rig, 61);
    rig_settle(rig, 61);
    rig_forget(rig, FRAMES(WORKING + 100, 4100));
    for (unsigned i = 0; i < G_N_ELEMENTS(actors); i++) {
        actors[i] = (Actor){.rig = rig, .number = i, .guests_left = &guests_left};
        pthread_create(&actors[i].thread, NULL,
                       i < GUESTS    ? run_guest
                       : i == GUESTS ? run_maintenance
                                     : run_operator,
                       &actors[i]);
    }
    for (unsigned i = 0; i < G_N_ELEMENTS(actors); i++)
        pthread_join(actors[i].thread, NULL);
    g_assert_cmpuint(rig_stats(rig).written_back, >, 0);
    rig_verify(rig);
    /* The dictionary stays for as long as the hurry lasts. */
    rig_settle(rig, 61);
    rig_verify_empties(rig);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    for (unsigned seed = 1; seed <= (g_test_slow() ? 50 * SEEDS : SEEDS); seed++) {
        g_autofree char *name = g_strdup_printf("/store/model/seed-%u", seed);

        g_test_add_data_func(name, GUINT_TO_POINTER(seed), test_matches_model);
    }
    g_test_add_func("/store/threads/match-the-model", test_threads);
    return g_test_run();
}
