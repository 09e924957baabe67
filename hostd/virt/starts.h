/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Notices a domain as soon as libvirt starts its QEMU, by the pid file. For a restore, libvirt's
 * own event comes only once all the RAM is loaded. Main loop only.
 */
#pragma once

typedef struct StartWatch StartWatch;

/* The folders must exist by now. */
StartWatch *start_watch_new(const char *uri, void (*started)(const char *name, void *data),
                            void *data);
void start_watch_free(StartWatch *watch);
