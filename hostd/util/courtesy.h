/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Keeps the daemon's heavy work out of the way of LC guests: off the CPUs where their threads are
 * busy, and below them in priority. Any thread may call these.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

typedef struct Courtesy Courtesy;

Courtesy *courtesy_new(void);
void courtesy_free(Courtesy *courtesy);

/* Says whether a process is an LC VM. Never blocks for long. */
void courtesy_set(Courtesy *courtesy, pid_t pid, bool is_lc);

/* Moves the calling thread. Call it before each piece of heavy work: it looks twice a second. */
void courtesy_step_aside(Courtesy *courtesy);
/*
 * For a thread whose work is short and urgent, but frequent while pages move. It keeps its
 * priority, and keeps to the CPUs that the heavy work has lately gone to, if there is any.
 */
void courtesy_follow(Courtesy *courtesy);
/* How many more threads could run now on CPUs that would be idle, up to most. */
unsigned courtesy_idle_cpus(Courtesy *courtesy, unsigned most);
