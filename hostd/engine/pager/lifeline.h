/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Lets a killed QEMU end. A signal does not wake a kernel thread that waits in one of its faults,
 * as KVM's and vhost-net's workers do, and QEMU's own threads may wait for that one for ever. Only
 * the userfaultfd can wake it, and a dying QEMU cannot hand that over. So the daemon keeps a copy,
 * and gives systemd one for the next daemon. Main loop only.
 */
#pragma once

#include <glib.h>
#include <stdint.h>
#include <sys/types.h>

typedef struct Lifelines Lifelines;

/* Takes the copies that systemd has kept. */
Lifelines *lifelines_new(void);
/* Closes ours, and leaves systemd's. */
void lifelines_free(Lifelines *lifelines);

/* Keeps a duplicate of the process's userfaultfd, in place of an earlier one. */
void lifelines_keep(Lifelines *lifelines, pid_t pid, int uffd);
/* For a process that has ended, or no longer depends on the pager. */
void lifelines_drop(Lifelines *lifelines, pid_t pid);
/* Drops those of processes for which this returns false. */
void lifelines_prune(Lifelines *lifelines, gboolean (*is_known)(pid_t pid, void *data), void *data);

/*
 * Ends the faults that wait now; call it again until the process has ended. They get zeros, so the
 * process must be dying. Returns how many there were, or -1 if there is no way to reach them.
 */
int lifelines_unblock(Lifelines *lifelines, pid_t pid);
