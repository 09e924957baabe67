/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <fcntl.h>
#include <sys/eventfd.h>

#include "util/fd.h"
#include "util/rare-watch.h"

typedef struct {
    RareWatch *watches[2];
    unsigned calls;
} Pair;

static void free_both(void *data)
{
    Pair *pair = data;

    pair->calls++;
    g_clear_pointer(&pair->watches[0], rare_watch_free);
    g_clear_pointer(&pair->watches[1], rare_watch_free);
}

static void drain_main_loop(void)
{
    while (g_main_context_iteration(NULL, FALSE))
        continue;
}

static void test_a_freed_watch_is_not_called(void)
{
    auto_fd first = eventfd(0, 0);
    auto_fd second = eventfd(0, 0);
    Pair pair = {0};

    pair.watches[0] = rare_watch_new(first, free_both, &pair);
    pair.watches[1] = rare_watch_new(second, free_both, &pair);
    drain_main_loop();
    g_assert_cmpuint(pair.calls, ==, 0);
    eventfd_write(first, 1);
    eventfd_write(second, 1);
    drain_main_loop();
    g_assert_cmpuint(pair.calls, ==, 1);
}

static void test_one_that_epoll_refuses_works_too(void)
{
    auto_fd fd = open("/dev/null", O_RDONLY);
    Pair pair = {0};

    pair.watches[0] = rare_watch_new(fd, free_both, &pair);
    drain_main_loop();
    g_assert_cmpuint(pair.calls, ==, 1);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/rare-watch/a-freed-watch-is-not-called", test_a_freed_watch_is_not_called);
    g_test_add_func("/rare-watch/one-that-epoll-refuses", test_one_that_epoll_refuses_works_too);
    return g_test_run();
}
