/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the operator wants for one VM. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#include "util/frame.h"
#include "util/size.h"

#define VM_TAG_NAMESPACE      "urn:vmtier:policy:1"
#define VM_TAG_DEFAULT_SHARES 1000U
#define VM_TAG_MAX_SHARES     1000000U

typedef enum {
    VM_ENGINE_AUTO, /* the pager where that is possible, and else the kernel engine */
    VM_ENGINE_PAGER,
    VM_ENGINE_KERNEL,
} VmEngine;

/* A plain value: copy it freely. */
typedef struct {
    VmClass vm_class;
    SizeSpec min;
    SizeSpec max;
    bool has_max;
    unsigned shares;
    VmEngine engine;
} VmTag;

/* A tag as text. NULL or "" is a value that was not given. */
typedef struct {
    const char *vm_class;
    const char *min;
    const char *max; /* or "none" */
    const char *shares;
    const char *engine;
} VmTagText;

/* A tag for a VM of a known size. */
typedef struct {
    uint64_t min_bytes; /* at most the VM's RAM, and at most max_bytes */
    uint64_t max_bytes; /* at most the VM's RAM, which is also what no max means */
} VmBounds;

/* "lc", "be" or "off". */
const char *vm_class_name(VmClass vm_class);
bool vm_class_parse(const char *text, VmClass *vm_class, GError **error);

/* "auto", "pager" or "kernel". */
const char *vm_engine_name(VmEngine engine);

/* A tag of this class with no min, no max and the default shares. */
VmTag vm_tag_default(VmClass vm_class);
/* Whether the text gives no value at all. */
bool vm_tag_text_is_empty(const VmTagText *text);
/* Checks the values that are given, as far as that needs no VM. */
bool vm_tag_text_check(const VmTagText *text, GError **error);
/* The class is required. A failure leaves *tag as it was. */
bool vm_tag_parse(const VmTagText *text, VmTag *tag, GError **error);
/* Changes the values that are given and keeps the others. A failure leaves *tag as it was. */
bool vm_tag_update(VmTag *tag, const VmTagText *text, GError **error);
bool vm_tag_equal(const VmTag *a, const VmTag *b);

/* Fails if min exceeds max on a VM of this size; *bounds is usable even then, with min lowered. */
bool vm_tag_resolve(const VmTag *tag, uint64_t ram_bytes, VmBounds *bounds, GError **error);

/* The element without its namespace, as virDomainSetMetadata() takes it. */
char *vm_tag_to_xml(const VmTag *tag);
