/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Which engine a domain gets at its next start, going by its XML and by this host. */
#pragma once

#include "virt/domain.h"

typedef struct {
    const char *emulator; /* the pager's QEMU */
    NestingSet nesting;   /* what KVM passes on to guests */
    bool has_swap;
} VirtHost;

/* What `vmtier check` and `vmtier set` tell besides the domain's policy. */
typedef struct {
    const char *engine; /* "pager", "kernel", or NULL for none */
    char *reason;
    GPtrArray *lacks; /* what the domain needs, and the pager's QEMU lacks */
    GPtrArray *edits; /* that --prepare or --unprepare has made, as text */
    char *refusal;    /* why --prepare has added the agent's channel and no more, or NULL */
} Outlook;

/* Borrows the path. */
VirtHost virt_host_read(const char *emulator);

Outlook *outlook_new(void);
void outlook_free(Outlook *outlook);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Outlook, outlook_free)

/* These two block, since they ask the pager's QEMU. */
/* Fills in the first three members. `next` is the definition that the next start will use. */
void outlook_judge(Outlook *outlook, const VirtDomain *next, const VirtHost *host);
/* What would keep it from the pager even after the edits of --prepare; NULL if nothing would. */
char *outlook_obstacle(const VirtDomain *next, const VirtHost *host);
