/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Steps are asked for and answered with one byte each, on standard input. */
#include "load.h"

#include <err.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

bool next_step(void)
{
    char byte = '.';

    if (write(STDIN_FILENO, &byte, 1) != 1)
        err(1, "cannot answer the host");
    return read(STDIN_FILENO, &byte, 1) == 1 && byte == 's';
}

/* SplitMix64, always from the same seed. */
uint64_t random_bits(void)
{
    static uint64_t state;
    uint64_t bits = state += 0x9e3779b97f4a7c15U;

    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9U;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111ebU;
    return bits ^ (bits >> 31);
}

double random_unit(void)
{
    return (double)(random_bits() >> 11) * 0x1p-53;
}

unsigned parse_number(const char *text)
{
    char *end;
    unsigned long number = strtoul(text, &end, 10);

    if (*end || number == 0 || number > 1UL << 28)
        errx(2, "%s is not a number from 1 to 2^28", text);
    return (unsigned)number;
}

void *allocate(uint64_t count, uint64_t size_bytes)
{
    void *memory = calloc(count, size_bytes);

    if (!memory)
        err(1, "cannot allocate");
    return memory;
}

int main(int argc, char **argv)
{
    if (argc == 5 && strcmp(argv[1], "fill") == 0)
        run_fill(argv + 2);
    else if (argc == 8 && strcmp(argv[1], "requests") == 0)
        run_requests(argv + 2);
    else if (argc == 4 && strcmp(argv[1], "pagerank") == 0)
        run_pagerank(argv + 2);
    else if (argc == 4 && strcmp(argv[1], "kmeans") == 0)
        run_kmeans(argv + 2);
    else
        errx(2, "usage: load fill SERVER KEYS VALUE_BYTES\n"
                "| requests SERVER KEYS VALUE_BYTES DISTRIBUTION SKEW_PERCENT PER_STEP\n"
                "| pagerank LOG2_VERTICES EDGES_PER_STEP | kmeans POINTS POINTS_PER_STEP");
    return 0;
}
