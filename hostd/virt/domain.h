/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What vmtier reads from libvirt's domain XML. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <sys/types.h>

#include "virt/tag.h"

#define DOMAIN_MAX_XML_BYTES (4 * MIB)    /* libvirt sends none larger */
#define DOMAIN_XML_SOURCE    "domain XML" /* in messages, for what comes from libvirt */
#define DOMAIN_AGENT_CHANNEL "org.vmtier.agent.0"

typedef enum {
    BLOCKER_PRIVATE_MEMORY,
    BLOCKER_HUGEPAGES,
    BLOCKER_LOCKED,
    BLOCKER_VHOST_USER,
    BLOCKER_PASSTHROUGH,
    BLOCKER_NESTED,
    BLOCKER_ENCRYPTED,
    BLOCKER_COUNT,
} Blocker;

/* Bit n stands for Blocker n. */
typedef unsigned BlockerSet;

/* These rule out the kernel engine too. */
#define BLOCKERS_IMMOVABLE                                                                         \
    (1U << BLOCKER_HUGEPAGES | 1U << BLOCKER_LOCKED | 1U << BLOCKER_PASSTHROUGH |                  \
     1U << BLOCKER_ENCRYPTED)

enum {
    NESTING_VMX = 1,
    NESTING_SVM = 2,
};
typedef unsigned NestingSet;

/* Where a QEMU shows what it has been built with. */
typedef enum {
    LISTING_MACHINES,
    LISTING_DEVICES,
    LISTING_BLOCK,
    LISTING_CHARDEVS,
    LISTING_TPM,
    LISTING_DISPLAYS,
    LISTING_AUDIO,
    LISTING_LIBRARIES,
} Listing;

/* A QEMU can start the domain only if that list has this word. */
typedef struct {
    Listing listing;
    char *word;
    char *label; /* safe to show */
} Need;

typedef enum {
    VIRT_DOMAIN_INACTIVE, /* shut off, or read from a file */
    VIRT_DOMAIN_RUNNING,
    VIRT_DOMAIN_PAUSED,
    VIRT_DOMAIN_INCOMING, /* starting, or still receiving its RAM: do not attach yet */
    VIRT_DOMAIN_POSTCOPY, /* the same, with its guest running already */
} VirtDomainState;

/* Reference-counted, and never changed once it has been handed out. */
typedef struct {
    char *uuid; /* NULL if a file has none */
    char *name;
    pid_t pid; /* QEMU's, or 0 if it cannot be found */
    VirtDomainState state;
    uint64_t ram_bytes;
    bool tagged;     /* it has a tag, good or bad */
    char *tag_error; /* what is wrong with the tag, or NULL */
    VmTag tag;       /* class off unless it has a good tag */
    char *rule;      /* where the rule that stands in for a tag was written, or NULL */
    BlockerSet blockers;
    NestingSet may_nest;  /* what its CPU mode passes on, if the host allows nesting */
    char *emulator;       /* or NULL */
    GArray *needs;        /* Need */
    const char *platform; /* that writes its XML anew for each start, or NULL */
    char *agent_path;     /* the host's end of the agent channel, or NULL */
    char *flavor;         /* OpenStack Nova's, or NULL */
    char *partition;      /* the resource partition, or NULL */
} VirtDomain;

VirtDomain *virt_domain_ref(const VirtDomain *domain);
void virt_domain_unref(VirtDomain *domain);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(VirtDomain, virt_domain_unref)

static inline bool virt_domain_is_incoming(const VirtDomain *domain)
{
    return domain->state == VIRT_DOMAIN_INCOMING || domain->state == VIRT_DOMAIN_POSTCOPY;
}

/* A bad tag is no failure: see tag_error. Messages start with "SOURCE:LINE: ". */
VirtDomain *virt_domain_parse(GBytes *xml, const char *source, GError **error);

/* "private-memory", "hugepages" and so on. */
const char *blocker_name(Blocker blocker);
/* What it means, and how to be rid of it. */
const char *blocker_advice(Blocker blocker);
/* One line for a set that is not empty, to show why a VM is not managed. */
char *blockers_describe(BlockerSet blockers);
