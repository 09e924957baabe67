/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Keeps pages that the host has evicted out of this guest's swap.
 *
 *   device.c    /dev/vmtier
 *   frames.c    which frames are evicted, and which of them are hidden
 *   folio.c     hides and releases one folio
 *   cgroups.c   keeps cgroups with a memory limit out of it
 *   relief.c    lets go when the guest needs its memory
 *
 * vmtier_lock covers all state. Reclaim and the OOM killer take it, so whoever holds it must not
 * enter reclaim: no allocation that may sleep, and no access to user memory.
 */
#ifndef VMTIER_GUEST_H
#define VMTIER_GUEST_H

#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/mm.h>
#include <linux/mutex.h>

extern struct mutex vmtier_lock;

/* frames.c. Ranges are page frame numbers, end excluded. */

/* Makes room to record the range. Called without the lock. */
int frames_prepare(unsigned long pfn, unsigned long end);
void frames_mark(unsigned long pfn, unsigned long end, bool evicted);
/* Looks again at the next part of memory, or at all of it. */
void frames_sweep_some(void);
void frames_sweep_all(void);
/*
 * Releases about this many pages and returns how many. With forget, they are not hidden again
 * until the host evicts them anew.
 */
unsigned long frames_release(unsigned long pages, bool forget);
void frames_reset(void);
/* Follows frames_reset(), once nothing else can run. */
void frames_free(void);
unsigned long frames_hidden(void);

/* folio.c */

/* Returns a reference, NULL if the frame is of no interest, or ERR_PTR(-EAGAIN). */
struct folio *vmtier_folio_get(unsigned long pfn);
/* Whether the guest would have to write it to swap in order to reclaim it. */
bool vmtier_folio_needs_swap(struct folio *folio);
bool vmtier_folio_hide(struct folio *folio);
/* False if it must be called again later. */
bool vmtier_folio_release(struct folio *folio);

/* cgroups.c */

int cgroups_init(void);
void cgroups_exit(void);
/* Whether the folio's cgroup lets it be hidden. If so, a later limit releases it in time. */
bool cgroups_admit(struct folio *folio);
void cgroups_drop_dead(void);
void cgroups_drop_all(void);

/* relief.c */

/* These two are called without the lock. */
int relief_start(void);
void relief_stop(void);
/* How many more pages may be hidden now; negative while all must be released. */
long relief_allowance(void);
void relief_count_evictions(unsigned long pages);

#endif
