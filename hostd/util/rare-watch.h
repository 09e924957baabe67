/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Watches descriptors that are seldom ready. The main loop polls one for all of them. */
#pragma once

#include <glib.h>

typedef struct RareWatch RareWatch;

/* Calls back from the main loop while fd is readable. Free the watch before closing fd. */
RareWatch *rare_watch_new(int fd, void (*ready)(void *data), void *data);
void rare_watch_free(RareWatch *watch);
