/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A guest program that does its work in steps, each at the host's word. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Reports the last step as done and waits. Returns false if the host wants no more. */
bool next_step(void);

uint64_t random_bits(void);
/* From 0 to just under 1. */
double random_unit(void);
unsigned parse_number(const char *text);
void *allocate(uint64_t count, uint64_t size_bytes);

/* Each takes the words after its name. */
void run_fill(char **words);
void run_requests(char **words);
void run_pagerank(char **words);
void run_kmeans(char **words);
