/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/domain.h"

#include <string.h>

#include "util/error.h"
#include "util/text.h"
#include "virt/xml.h"

#define NOVA_NAMESPACES        "http://openstack.org/xmlns/libvirt/nova/"
#define OVIRT_NAMESPACES       "http://ovirt.org/vm/"
#define XPATH_METADATA(PREFIX) "metadata/*[starts-with(namespace-uri(), '" PREFIX "')]"

/* Whatever its writer meant as a tag, so that a slip is reported rather than passed over. */
#define XPATH_TAGS                                                                                 \
    "(* | */*)[contains(namespace-uri(), 'vmtier') or starts-with(name(), 'vmtier:')]"             \
    "[namespace-uri() != '" PREPARED_NAMESPACE "'] | "                                             \
    "metadata/policy[@class]"

static const char *const tag_attributes[] = {"class", "min", "max", "shares", "engine", NULL};

static void domain_clear(void *data)
{
    VirtDomain *domain = data;

    g_free(domain->uuid);
    g_free(domain->name);
    g_free(domain->tag_error);
    g_free(domain->agent_path);
    g_free(domain->emulator);
    g_clear_pointer(&domain->needs, g_array_unref);
    g_free(domain->rule);
    g_free(domain->flavor);
    g_free(domain->partition);
}

VirtDomain *virt_domain_ref(const VirtDomain *domain)
{
    return g_atomic_rc_box_acquire((VirtDomain *)domain);
}

void virt_domain_unref(VirtDomain *domain)
{
    g_atomic_rc_box_release_full(domain, domain_clear);
}

static bool is_ours(const xmlNs *ns)
{
    return ns && xmlStrEqual(ns->href, (const xmlChar *)VM_TAG_NAMESPACE);
}

static bool check_tag_element(xmlNode *element, GError **error)
{
    if (!is_ours(element->ns))
        return fail(error, VMTIER_ERROR_VERSION,
                    "the tag is not in a namespace that this vmtier reads; write "
                    "<vmtier:policy xmlns:vmtier=\"" VM_TAG_NAMESPACE "\" .../>");
    if (!xmlStrEqual(element->name, (const xmlChar *)"policy"))
        return fail(error, VMTIER_ERROR_INVALID, "the tag has the wrong name; call it policy");
    if (!xml_first(element, "parent::metadata"))
        return fail(error, VMTIER_ERROR_INVALID,
                    "libvirt would drop the tag from here; move it into <metadata>");
    if (xml_first(element, "* | text()[normalize-space()]"))
        return fail(error, VMTIER_ERROR_INVALID,
                    "the tag has content; give its values as attributes, as in class=\"lc\"");
    return true;
}

static bool check_tag_attributes(const xmlNode *element, GError **error)
{
    for (const xmlAttr *attribute = element->properties; attribute; attribute = attribute->next) {
        const char *name = (const char *)attribute->name;

        if (g_strv_contains(tag_attributes, name) || (attribute->ns && !is_ours(attribute->ns)))
            continue;
        g_autofree char *quoted = text_quote(name);
        const char *nearest = text_nearest(name, tag_attributes);
        if (nearest)
            return fail(error, VMTIER_ERROR_INVALID,
                        "the tag has the unknown attribute %s; did you mean '%s'?", quoted,
                        nearest);
        return fail(
            error, VMTIER_ERROR_INVALID,
            "the tag has the unknown attribute %s; it takes class, min, max, shares and engine",
            quoted);
    }
    return true;
}

static char *tag_attribute(xmlNode *element, const char *name)
{
    g_autofree char *path = g_strdup_printf(
        "@%s | @*[local-name()='%s' and namespace-uri()='" VM_TAG_NAMESPACE "']", name, name);

    return xml_text(element, path);
}

static bool read_tag_element(xmlNode *element, uint64_t ram_bytes, VmTag *tag, GError **error)
{
    g_autofree char *vm_class = tag_attribute(element, "class");
    g_autofree char *min = tag_attribute(element, "min");
    g_autofree char *max = tag_attribute(element, "max");
    g_autofree char *shares = tag_attribute(element, "shares");
    g_autofree char *engine = tag_attribute(element, "engine");
    VmBounds bounds;

    return check_tag_element(element, error) && check_tag_attributes(element, error) &&
           vm_tag_parse(&(VmTagText){vm_class, min, max, shares, engine}, tag, error) &&
           vm_tag_resolve(tag, ram_bytes, &bounds, error);
}

static void read_tag(xmlNode *root, VirtDomain *domain)
{
    g_autoptr(GPtrArray) elements = xml_select(root, XPATH_TAGS);
    g_autoptr(GError) error = NULL;
    VmTag tag;

    domain->tag = vm_tag_default(VM_CLASS_OFF);
    domain->tagged = elements->len > 0;
    if (!domain->tagged)
        return;

    /* libvirt keeps one element per namespace, so a proper tag can stand beside a slip. */
    xmlNode *element = elements->pdata[0];
    for (unsigned i = 1; i < elements->len && !error; i++) {
        xmlNode *other = elements->pdata[i];

        if (is_ours(other->ns) && is_ours(element->ns))
            fail(&error, VMTIER_ERROR_INVALID, "there is a tag on line %ld already; keep one",
                 xmlGetLineNo(element));
        if (is_ours(other->ns))
            element = other;
    }
    if (!error && read_tag_element(element, domain->ram_bytes, &tag, &error)) {
        domain->tag = tag;
        return;
    }
    xml_blame(element, &error);
    domain->tag_error = g_steal_pointer(&error->message);
}

/* Adds the amounts of all selected elements, each rounded up to KiB as libvirt does. */
static bool add_memory(xmlNode *root, const char *path, const char *amount_path,
                       uint64_t *total_bytes, GError **error)
{
    g_autoptr(GPtrArray) elements = xml_select(root, path);

    for (unsigned i = 0; i < elements->len; i++) {
        g_autofree char *amount = xml_text(elements->pdata[i], amount_path);
        g_autofree char *unit = xml_text(elements->pdata[i], "@unit");
        uint64_t unit_bytes = unit ? size_unit_bytes(unit) : KIB;
        guint64 count;

        if (!unit_bytes) {
            g_autofree char *quoted = text_quote(unit);
            fail(error, VMTIER_ERROR_INVALID, "%s is not a unit; use KiB, MiB or GiB", quoted);
            return xml_blame(elements->pdata[i], error);
        }
        uint64_t room = (INT64_MAX - KIB - MIN(*total_bytes, INT64_MAX - KIB)) / unit_bytes;
        if (!amount || !g_ascii_string_to_unsigned(amount, 10, 0, room, &count, NULL)) {
            g_autofree char *quoted = text_quote(amount ? amount : "");
            fail(error, VMTIER_ERROR_INVALID,
                 "%s is not an amount of memory; write a whole number, as in "
                 "<memory unit='MiB'>2048</memory>",
                 quoted);
            return xml_blame(elements->pdata[i], error);
        }
        *total_bytes += (count * unit_bytes + KIB - 1) / KIB * KIB;
    }
    return true;
}

static bool read_ram(xmlNode *root, uint64_t *ram_bytes, GError **error)
{
    if (!add_memory(root, "memory[1]", ".", ram_bytes, error))
        return false;
    if (!*ram_bytes && (!add_memory(root, "cpu/numa/cell", "@memory", ram_bytes, error) ||
                        !add_memory(root, "devices/memory/target/size", ".", ram_bytes, error)))
        return false;
    if (*ram_bytes)
        return true;
    fail(error, VMTIER_ERROR_INVALID,
         "the domain has no memory; add a line like <memory unit='MiB'>2048</memory>");
    return xml_blame(root, error);
}

VirtDomain *virt_domain_parse(GBytes *xml, const char *source, GError **error)
{
    g_autoptr(xmlDoc) doc = xml_read_domain(xml, source, error);
    if (!doc)
        return NULL;

    xmlNode *root = xmlDocGetRootElement(doc);
    g_autoptr(VirtDomain) domain = g_atomic_rc_box_new0(VirtDomain);

    domain->name = xml_text(root, "name");
    if (!domain->name) {
        fail(error, VMTIER_ERROR_INVALID, "the domain has no name; add <name>");
        xml_blame(root, error);
        return NULL;
    }
    if (!read_ram(root, &domain->ram_bytes, error))
        return NULL;
    read_tag(root, domain);
    domain->uuid = xml_text(root, "uuid");
    domain->blockers = xml_blockers(root);
    domain->may_nest = xml_may_nest(root);
    domain->agent_path = xml_text(root, XPATH_AGENT_CHANNEL "[@type='unix']/source/@path");
    domain->partition = xml_text(root, "resource/partition");
    domain->flavor =
        xml_text(root, XPATH_METADATA(NOVA_NAMESPACES) "/*[local-name()='flavor']/@name");
    domain->emulator = xml_text(root, "devices/emulator");
    domain->needs = xml_needs(root);
    if (xml_first(root, XPATH_METADATA(NOVA_NAMESPACES)))
        domain->platform = "OpenStack Nova";
    else if (xml_first(root, XPATH_METADATA(OVIRT_NAMESPACES)))
        domain->platform = "oVirt";
    return g_steal_pointer(&domain);
}
