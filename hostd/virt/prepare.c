/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/prepare.h"

#include <string.h>

#include "util/error.h"
#include "util/text.h"
#include "virt/xml.h"

#define XPATH_RECORD        "metadata/*[namespace-uri()='" PREPARED_NAMESPACE "']"
#define XPATH_FEATURE(NAME) "cpu/feature[@name='" NAME "'][@policy='disable']"

typedef enum {
    EDIT_EMULATOR,
    EDIT_SOURCE,
    EDIT_ACCESS,
    EDIT_CELL,
    EDIT_DIMM,
    EDIT_REPORTING,
    EDIT_BALLOON,
    EDIT_CHANNEL,
    EDIT_VMX,
    EDIT_SVM,
    EDIT_CONTROLLER,
    EDIT_KINDS,
} EditKind;

/* The record names an edit and holds no XPath, so that it cannot be made to change anything else.
 */
static const struct {
    const char *name;
    const char *path;      /* of all such elements; the record gives a position among them */
    const char *attribute; /* NULL for the text, or for an element that is added whole */
    const char *label;
} kinds[EDIT_KINDS] = {
    [EDIT_EMULATOR] = {"emulator", "devices/emulator", NULL, "emulator"},
    [EDIT_SOURCE] = {"source", "memoryBacking/source", "type", "memory source"},
    [EDIT_ACCESS] = {"access", "memoryBacking/access", "mode", "memory access"},
    [EDIT_CELL] = {"cell", "cpu/numa/cell", "memAccess", "memory access of a NUMA cell"},
    [EDIT_DIMM] = {"dimm", "devices/memory[@model='dimm' or @model='virtio-mem']", "access",
                   "memory access of a memory device"},
    [EDIT_REPORTING] = {"reporting", "devices/memballoon[starts-with(@model, 'virtio')]",
                        "freePageReporting", "free page reporting"},
    [EDIT_BALLOON] = {"balloon", "devices/memballoon", NULL, "a virtio balloon"},
    [EDIT_CHANNEL] = {"channel", XPATH_AGENT_CHANNEL, NULL, "the agent's channel"},
    [EDIT_VMX] = {"vmx", XPATH_FEATURE("vmx"), NULL, "the CPU feature vmx, as disabled"},
    [EDIT_SVM] = {"svm", XPATH_FEATURE("svm"), NULL, "the CPU feature svm, as disabled"},
    [EDIT_CONTROLLER] = {"controller", "devices/controller[@type='virtio-serial']", NULL,
                         "a virtio-serial controller"},
};

typedef struct {
    xmlNode *root;
    GPtrArray *edits;
} Editor;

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
    if (value)
        xmlSetProp(element, (const xmlChar *)attribute, (const xmlChar *)value);
    else
        xmlUnsetProp(element, (const xmlChar *)attribute);
}

static void drop(xmlNode *element)
{
    xmlUnlinkNode(element);
    xmlFreeNode(element);
}

static void drop_if_empty(xmlNode *root, const char *path)
{
    xmlNode *element = xml_first(root, path);

    if (element && !xml_first(element, "@* | * | text()[normalize-space()]"))
        drop(element);
}

static char *get_value(EditKind kind, xmlNode *element)
{
    g_autofree char *path =
        kinds[kind].attribute ? g_strconcat("@", kinds[kind].attribute, NULL) : g_strdup(".");

    return xml_text(element, path);
}

static void put_value(const Editor *editor, EditKind kind, xmlNode *element, const char *value)
{
    g_autofree char *was = get_value(kind, element);
    g_autofree char *line = g_strdup_printf("%s: %s -> %s", kinds[kind].label,
                                            was ? was : "not given", value ? value : "not given");

    g_ptr_array_add(editor->edits, text_sanitize(line));
    if (kinds[kind].attribute) {
        set(element, kinds[kind].attribute, value);
    } else {
        xmlNodeSetContent(element, NULL);
        xmlNodeAddContent(element, (const xmlChar *)value);
    }
}

static xmlNode *ensure_record(xmlNode *root)
{
    xmlNode *record = xml_first(root, XPATH_RECORD);

    if (!record) {
        record = add_child(ensure_child(root, "metadata"), "edits");
        xmlSetNs(record, xmlNewNs(record, (const xmlChar *)PREPARED_NAMESPACE,
                                  (const xmlChar *)"prepared"));
    }
    return record;
}

/* An edit that is made again, over the operator's change, goes back to that change. */
static xmlNode *record_edit(xmlNode *root, EditKind kind, unsigned position)
{
    xmlNode *record = ensure_record(root);
    g_autofree char *at = g_strdup_printf("%u", position);
    g_autofree char *path = g_strdup_printf("*[local-name()='%s'][@at=%s]", kinds[kind].name, at);
    xmlNode *entry = xml_first(record, path);

    if (!entry)
        entry = add_child(record, kinds[kind].name);
    set(entry, "at", at);
    return entry;
}

/* Of each such element; or with `only`, of each that has that value. */
static void change(const Editor *editor, EditKind kind, const char *only, const char *value)
{
    g_autoptr(GPtrArray) elements = xml_select(editor->root, kinds[kind].path);

    for (unsigned i = 0; i < elements->len; i++) {
        g_autofree char *was = get_value(kind, elements->pdata[i]);

        if (!g_strcmp0(was, value) || (only && g_strcmp0(was, only) != 0))
            continue;

        xmlNode *entry = record_edit(editor->root, kind, i);

        set(entry, "was", was);
        set(entry, "now", value);
        put_value(editor, kind, elements->pdata[i], value);
    }
}

static unsigned number_at(xmlNode *node, const char *path)
{
    g_autofree char *text = xml_text(node, path);

    return text ? (unsigned)MIN(g_ascii_strtoull(text, NULL, 0), G_MAXUINT) : 0;
}

/* libvirt adds a PCI controller for a device that finds no free slot, and numbers them upwards. */
static xmlNode *add(const Editor *editor, EditKind kind, const char *parent, const char *name)
{
    g_autofree char *last_bus =
        xml_text(editor->root, "devices/controller[@type='pci'][last()]/@index");

    set(record_edit(editor->root, kind, 0), "last-bus", last_bus);
    g_ptr_array_add(editor->edits, g_strconcat("added ", kinds[kind].label, NULL));
    return add_child(ensure_child(editor->root, parent), name);
}

static void share_memory(const Editor *editor)
{
    xmlNode *backing = ensure_child(editor->root, "memoryBacking");

    ensure_child(backing, "source");
    ensure_child(backing, "access");
    change(editor, EDIT_SOURCE, NULL, "memfd");
    change(editor, EDIT_ACCESS, NULL, "shared");
    change(editor, EDIT_CELL, "private", "shared");
    change(editor, EDIT_DIMM, "private", "shared");
}

/* libvirt picks the socket's path. */
static void add_agent_channel(const Editor *editor)
{
    if (xml_first(editor->root, XPATH_AGENT_CHANNEL))
        return;
    if (!xml_first(editor->root, kinds[EDIT_CONTROLLER].path))
        set(add(editor, EDIT_CONTROLLER, "devices", "controller"), "type", "virtio-serial");

    xmlNode *channel = add(editor, EDIT_CHANNEL, "devices", "channel");
    xmlNode *target = add_child(channel, "target");

    set(channel, "type", "unix");
    set(target, "type", "virtio");
    set(target, "name", DOMAIN_AGENT_CHANNEL);
}

/* A balloon of model 'none' is the operator's choice, and stays. */
static void report_free_pages(const Editor *editor)
{
    if (!xml_first(editor->root, "devices/memballoon"))
        set(add(editor, EDIT_BALLOON, "devices", "memballoon"), "model", "virtio");
    change(editor, EDIT_REPORTING, NULL, "on");
}

/* Both, whatever this host has: the domain may move to another. */
static void hide_nesting(const Editor *editor)
{
    NestingSet passed_on = xml_may_nest(editor->root);

    for (EditKind kind = EDIT_VMX; kind <= EDIT_SVM; kind++) {
        if (!(passed_on & (kind == EDIT_VMX ? NESTING_VMX : NESTING_SVM)))
            continue;

        xmlNode *feature = add(editor, kind, "cpu", "feature");

        set(feature, "policy", "disable");
        set(feature, "name", kinds[kind].name);
    }
    if (passed_on)
        g_ptr_array_add(editor->edits,
                        g_strdup("so guests that are nested in this one will stop working"));
}

static char *dump(xmlDoc *doc)
{
    xmlChar *bytes;
    int length;

    xmlDocDumpMemoryEnc(doc, &bytes, &length, "UTF-8");

    char *text = g_strndup((const char *)bytes, (size_t)length);

    xmlFree(bytes);
    return text;
}

char *prepare_for_pager(GBytes *xml, const char *emulator, GPtrArray *edits, GError **error)
{
    g_autoptr(xmlDoc) doc = xml_read_domain(xml, DOMAIN_XML_SOURCE, error);
    if (!doc)
        return NULL;

    Editor editor = {xmlDocGetRootElement(doc), edits};

    ensure_child(ensure_child(editor.root, "devices"), "emulator");
    change(&editor, EDIT_EMULATOR, NULL, emulator);
    share_memory(&editor);
    add_agent_channel(&editor);
    report_free_pages(&editor);
    hide_nesting(&editor);
    return dump(doc);
}

char *prepare_for_agent(GBytes *xml, GPtrArray *edits, GError **error)
{
    g_autoptr(xmlDoc) doc = xml_read_domain(xml, DOMAIN_XML_SOURCE, error);
    if (!doc)
        return NULL;

    add_agent_channel(&(Editor){xmlDocGetRootElement(doc), edits});
    return dump(doc);
}

static bool is_bus_in_use(xmlNode *root, unsigned bus)
{
    g_autoptr(GPtrArray) addresses = xml_select(root, "devices/*/address[@type='pci']");

    for (unsigned i = 0; i < addresses->len; i++)
        if (number_at(addresses->pdata[i], "@bus") == bus)
            return true;
    return false;
}

static void undo_addition(const Editor *editor, EditKind kind, xmlNode *entry, xmlNode *element)
{
    unsigned bus = number_at(element, "address[@type='pci']/@bus");
    g_autofree char *last_controller =
        g_strdup_printf("devices/controller[@type='pci'][last()][@index=%u]", bus);

    if (kind == EDIT_CONTROLLER &&
        xml_first(editor->root, "devices/*[self::channel or self::console]/target[@type='virtio']"))
        return;
    drop(element);
    g_ptr_array_add(editor->edits, g_strconcat("removed ", kinds[kind].label, NULL));
    if (bus > number_at(entry, "@last-bus") && !is_bus_in_use(editor->root, bus) &&
        (element = xml_first(editor->root, last_controller)))
        drop(element);
}

static void undo(const Editor *editor, EditKind kind, xmlNode *entry)
{
    g_autoptr(GPtrArray) elements = xml_select(editor->root, kinds[kind].path);
    unsigned position = number_at(entry, "@at");

    if (position >= elements->len)
        return;
    if (kind >= EDIT_BALLOON) {
        undo_addition(editor, kind, entry, elements->pdata[position]);
        return;
    }

    g_autofree char *was = xml_text(entry, "@was"), *now = xml_text(entry, "@now");
    g_autofree char *value = get_value(kind, elements->pdata[position]);

    if (!g_strcmp0(value, now))
        put_value(editor, kind, elements->pdata[position], was);
}

char *prepare_undo(GBytes *xml, GPtrArray *edits, GError **error)
{
    static const char *const made_on_demand[] = {"devices/emulator", "memoryBacking/source",
                                                 "memoryBacking/access", "memoryBacking"};
    g_autoptr(xmlDoc) doc = xml_read_domain(xml, DOMAIN_XML_SOURCE, error);
    if (!doc)
        return NULL;

    Editor editor = {xmlDocGetRootElement(doc), edits};
    xmlNode *record = xml_first(editor.root, XPATH_RECORD);

    if (!record) {
        fail(error, VMTIER_ERROR_INVALID,
             "its XML has no record of edits by --prepare; change it with 'virsh edit'");
        return NULL;
    }
    for (EditKind kind = 0; kind < EDIT_KINDS; kind++) {
        g_autofree char *path = g_strdup_printf("*[local-name()='%s']", kinds[kind].name);
        g_autoptr(GPtrArray) entries = xml_select(record, path);

        for (unsigned i = 0; i < entries->len; i++)
            undo(&editor, kind, entries->pdata[i]);
    }
    drop(record);
    drop_if_empty(editor.root, "metadata");
    for (size_t i = 0; i < G_N_ELEMENTS(made_on_demand); i++)
        drop_if_empty(editor.root, made_on_demand[i]);
    return dump(doc);
}
