/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Runs blocking jobs on threads: in order within a lane, side by side across lanes. */
#pragma once

#include <glib.h>

typedef struct Lanes Lanes;

typedef struct {
    void (*run)(void *job);    /* on a thread of its own */
    void (*finish)(void *job); /* then on the main loop, unless the lanes are gone */
    void (*free)(void *job);   /* last, on any thread */
} LaneOps;

/* max_threads is -1 for as many as there are busy lanes. */
Lanes *lanes_new(const LaneOps *ops, int max_threads);
/* Drops the waiting jobs, and does not wait for the running ones. */
void lanes_free(Lanes *lanes);

void lanes_push(Lanes *lanes, const char *lane, void *job);
/* How many jobs of the lane have not finished. */
unsigned lanes_length(const Lanes *lanes, const char *lane);
