/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The baselines keep their lists in two bytes a frame. That must not make them any worse. */
#include <math.h>

#include "rig.h"

#define FRAMES   4096U
#define CAPACITY 2048U
#define ROUNDS   400U
#define TOUCHES  200U

/* Two linked lists, and accessed bits that are always exact. */
typedef struct {
    GQueue active, inactive;
    bool resident[FRAMES], accessed[FRAMES], seen[FRAMES];
    uint64_t swap_ins;
} TextbookClock;

static bool second_chance(TextbookClock *clock, void *frame)
{
    if (!clock->accessed[GPOINTER_TO_UINT(frame)])
        return false;
    clock->accessed[GPOINTER_TO_UINT(frame)] = false;
    g_queue_push_head(&clock->active, frame);
    return true;
}

static void textbook_touch(TextbookClock *clock, FrameIndex frame)
{
    if (clock->resident[frame]) {
        clock->accessed[frame] = true;
        return;
    }
    while (clock->active.length + clock->inactive.length == CAPACITY) {
        bool refill = clock->inactive.length * 3 < clock->active.length * 2;
        void *oldest = g_queue_pop_tail(refill ? &clock->active : &clock->inactive);

        if (second_chance(clock, oldest))
            continue;
        if (refill)
            g_queue_push_head(&clock->inactive, oldest);
        else
            clock->resident[GPOINTER_TO_UINT(oldest)] = false;
    }
    clock->swap_ins += clock->seen[frame];
    clock->seen[frame] = clock->resident[frame] = true;
    g_queue_push_head(&clock->inactive, GUINT_TO_POINTER(frame));
}

/* Zipf's law, scattered over the frames. */
static FrameIndex skewed_frame(GRand *random)
{
    return (FrameIndex)pow(FRAMES, g_rand_double(random)) * 2654435761U % FRAMES;
}

static double swap_ins_of(const char *settings)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, settings);
    g_autoptr(GRand) random = g_rand_new_with_seed(1);

    rig->capacity = CAPACITY;
    for (unsigned i = 1; i <= ROUNDS * TOUCHES; i++) {
        rig_touch(rig, skewed_frame(random), 1, 1);
        if (i % TOUCHES == 0)
            rig_tick(rig);
    }
    g_test_message("%s: %" G_GUINT64_FORMAT, settings, rig->vm->stats.swap_ins_pool);
    return (double)rig->vm->stats.swap_ins_pool;
}

static void test_clock(void)
{
    g_autofree TextbookClock *clock = g_new0(TextbookClock, 1);
    g_autoptr(GRand) random = g_rand_new_with_seed(1);

    for (unsigned i = 0; i < ROUNDS * TOUCHES; i++)
        textbook_touch(clock, skewed_frame(random));
    g_assert_cmpfloat_with_epsilon(swap_ins_of("replacement=clock") / (double)clock->swap_ins, 1,
                                   0.03);
    g_queue_clear(&clock->active);
    g_queue_clear(&clock->inactive);
}

static uint64_t lru_swap_ins(void)
{
    g_autofree GList *links = g_new0(GList, FRAMES);
    g_autofree bool *seen = g_new0(bool, FRAMES);
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    GQueue list = G_QUEUE_INIT;
    uint64_t swap_ins = 0;

    for (unsigned i = 0; i < ROUNDS * TOUCHES; i++) {
        FrameIndex frame = skewed_frame(random);

        if (links[frame].data)
            g_queue_unlink(&list, &links[frame]);
        else
            swap_ins += seen[frame];
        if (list.length == CAPACITY)
            g_queue_pop_tail_link(&list)->data = NULL;
        seen[frame] = true;
        links[frame].data = &list;
        g_queue_push_head_link(&list, &links[frame]);
    }
    return swap_ins;
}

static void test_mglru(void)
{
    static const char *const modes[] = {"scan=filter", "scan=all", "scan=none", "scan=random",
                                        "generations=16384"};
    double lru = (double)lru_swap_ins();
    double previous = 0;

    for (size_t i = 0; i < G_N_ELEMENTS(modes); i++) {
        g_autofree char *settings = g_strconcat("replacement=mglru mglru-", modes[i], NULL);
        double swap_ins = swap_ins_of(settings);

        g_test_message("%.3f of LRU's", swap_ins / lru);
        g_assert_cmpfloat(swap_ins / lru, <, 1.15);
        /* Every region is dense here, so the filter passes them all. */
        g_assert_true(i == 1 || swap_ins != previous);
        previous = swap_ins;
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/baselines/clock-matches-linked-lists", test_clock);
    g_test_add_func("/baselines/mglru-is-close-to-lru-in-every-mode", test_mglru);
    return g_test_run();
}
