/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The edit behind `vmtier set --prepare`. */
#include "virt/xml.h"

static xmlNode *add_child(xmlNode *parent, const char *name)
{
    return xmlNewChild(parent, NULL, (const xmlChar *)name, NULL);
}

static xmlNode *ensure_child(xmlNode *parent, const char *name)
{
    xmlNode *child = xml_first(parent, name);

    return child ? child : add_child(parent, name);
}

static void set(xmlNode *element, const char *attribute, const char *value)
{
    xmlSetProp(element, (const xmlChar *)attribute, (const xmlChar *)value);
}

static void set_each(xmlNode *root, const char *path, const char *attribute, const char *value)
{
    g_autoptr(GPtrArray) elements = xml_select(root, path);

    for (unsigned i = 0; i < elements->len; i++)
        set(elements->pdata[i], attribute, value);
}

static void share_memory(xmlNode *root)
{
    xmlNode *backing = ensure_child(root, "memoryBacking");

    set(ensure_child(backing, "source"), "type", "memfd");
    set(ensure_child(backing, "access"), "mode", "shared");
    set_each(root, "cpu/numa/cell[@memAccess='private']", "memAccess", "shared");
    set_each(root, "devices/memory[@model='dimm' or @model='virtio-mem'][@access='private']",
             "access", "shared");
}

/* libvirt picks the socket's path, and adds a controller if there is none. */
static void add_agent_channel(xmlNode *root)
{
    if (xml_first(root, XPATH_AGENT_CHANNEL))
        return;

    xmlNode *channel = add_child(ensure_child(root, "devices"), "channel");
    xmlNode *target = add_child(channel, "target");

    set(channel, "type", "unix");
    set(target, "type", "virtio");
    set(target, "name", DOMAIN_AGENT_CHANNEL);
}

/* A balloon of model 'none' is the operator's choice, and stays. */
static void report_free_pages(xmlNode *root)
{
    if (!xml_first(root, "devices/memballoon"))
        set(add_child(ensure_child(root, "devices"), "memballoon"), "model", "virtio");
    set_each(root, "devices/memballoon[starts-with(@model, 'virtio')]", "freePageReporting", "on");
}

char *virt_domain_prepare(GBytes *xml, const char *source, GError **error)
{
    g_autoptr(xmlDoc) doc = xml_read_domain(xml, source, error);
    if (!doc)
        return NULL;

    xmlNode *root = xmlDocGetRootElement(doc);
    share_memory(root);
    add_agent_channel(root);
    report_free_pages(root);

    xmlChar *dump;
    int length;
    xmlDocDumpMemoryEnc(doc, &dump, &length, "UTF-8");
    char *text = g_strndup((const char *)dump, (size_t)length);
    xmlFree(dump);
    return text;
}
