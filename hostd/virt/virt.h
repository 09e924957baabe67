/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Watches libvirt's domains and acts on them. Every libvirt call runs on another thread, in order
 * for each domain, so a hung QEMU delays only its own requests and a hung libvirtd delays no exit.
 * Call these functions from the main loop; the callbacks run there too, never from within a call.
 */
#pragma once

#include "virt/outlook.h"

typedef struct Virt Virt;

/* The codes of errors that callers tell apart. Others are in VMTIER_ERROR. */
#define VIRT_ERROR (virt_error_quark())
typedef enum {
    VIRT_ERROR_STOCK_QEMU, /* it has no vmtier object: trying again is useless */
    VIRT_ERROR_IN_USE,     /* it has a vmtier object already, and that one is engaged */
    VIRT_ERROR_NO_DOMAIN,
    VIRT_ERROR_REFUSED, /* QEMU, or its confinement, rules the pager out as things are */
} VirtError;
GQuark virt_error_quark(void);

typedef struct {
    /*
     * An active domain, tagged or not: when it is first seen, whenever a field changes, and again
     * after each reconnection. Borrowed; virt_domain_ref() keeps it.
     */
    void (*domain)(const VirtDomain *domain, void *data);
    /* A domain reported before has stopped. A lost connection stops none. */
    void (*stopped)(const char *uuid, void *data);
    void *data;
} VirtCallbacks;

/* Connects in the background, and again whenever the connection is lost. */
Virt *virt_new(const char *uri, const VirtCallbacks *callbacks);
/* Returns at once. No callback runs afterwards, not even a request's. */
void virt_free(Virt *virt);

typedef struct {
    GPtrArray *rules; /* VirtRule */
    char *emulator;   /* the pager's QEMU */
} VirtSettings;

/* Keeps a reference to the rules and a copy of the path, and reports the domains that change. */
void virt_configure(Virt *virt, const VirtSettings *settings);

const char *virt_uri(const Virt *virt);
/* Why libvirt cannot be reached now, or NULL if it can. */
const char *virt_problem(const Virt *virt);

/* Each request calls back exactly once; error is NULL on success. */
typedef void (*VirtDone)(const GError *error, void *data);
/* domain and outlook are borrowed, and mean nothing on failure. */
typedef void (*VirtDomainDone)(const VirtDomain *domain, const Outlook *outlook,
                               const GError *error, void *data);

/* Adds the vmtier object to QEMU, in place of an idle leftover. Duplicates listen_fd. */
void virt_hot_add(Virt *virt, const char *uuid, pid_t pid, int listen_fd, VirtDone done,
                  void *data);
/* Succeeds too if there is no such object. done may be NULL. */
void virt_hot_remove(Virt *virt, const char *uuid, VirtDone done, void *data);

/* Fills the array, of RamRange in virt/ram.h, by the time that it calls back. */
void virt_find_ram(Virt *virt, const char *uuid, GArray *ranges, VirtDone done, void *data);

/* Reads one domain, active or not, by name or UUID. */
void virt_lookup(Virt *virt, const char *name, VirtDomainDone done, void *data);

/* Of the persistent XML. */
typedef enum {
    VIRT_EDIT_NONE,
    VIRT_EDIT_PREPARE,
    VIRT_EDIT_UNPREPARE,
} VirtEdit;

/*
 * Changes the given values of a domain's tag, live and persistent. The class may be left out if the
 * domain has one, from a tag or a rule. The result is the domain as it is afterwards.
 */
void virt_set_tag(Virt *virt, const char *name, const VmTagText *text, VirtEdit edit,
                  VirtDomainDone done, void *data);
