/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Runs calls that may block on threads of their own, and reports their end to the main loop. */
#pragma once

/* It starts zeroed, and must outlive its calls. Main loop only. */
typedef struct {
    unsigned calls; /* under way */
} Background;

/*
 * Calls work on a new thread, so that no call queues behind one that waits for a disk. Then calls
 * done, which may be NULL, from the main loop.
 */
void background_run(Background *background, void (*work)(void *data), void (*done)(void *data),
                    void *data);
