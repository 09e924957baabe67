/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The fuzz target on seeded input, so that it runs without libFuzzer too. */
#include <glib.h>

#include "fuzz.h"

static void test_random_input(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(6);
    uint8_t input[2048];

    for (int round = 0; round < 2000; round++) {
        /* Small numbers make valid versions, sessions and states likely. */
        for (size_t i = 0; i < sizeof(input); i++)
            input[i] = (uint8_t)(g_rand_int(random) % (g_rand_int(random) % 3 ? 3 : 256));
        LLVMFuzzerTestOneInput(input, (size_t)g_rand_int_range(random, 0, sizeof(input)));
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/agent-fuzz/both-ends-recover-from-any-input", test_random_input);
    return g_test_run();
}
