/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Changes a domain's tag and its definition, and tells what its next start will bring. */
#include <stdlib.h>
#include <string.h>

#include "util/error.h"
#include "virt/calls.h"
#include "virt/emulator.h"
#include "virt/prepare.h"
#include "virt/rule.h"

/* Without SECURE the XML lacks the graphics passwords, and defining it would erase them. */
#define DEFINITION (VIR_DOMAIN_XML_INACTIVE | VIR_DOMAIN_XML_SECURE)

static bool define(virDomain *handle, const char *xml, GError **error)
{
    g_autoptr(virDomain) defined = virDomainDefineXML(virDomainGetConnect(handle), xml);

    return defined || fail_libvirt(error, "libvirt refuses the edited XML");
}

static bool has_command_line(virDomain *handle, const char *xml, GError **error)
{
    char *line = virConnectDomainXMLToNative(virDomainGetConnect(handle), "qemu-argv", xml, 0);

    free(line);
    return line != NULL || fail_libvirt(error, "libvirt could not start it with the edits");
}

/*
 * Much is refused only at a start, as libvirt makes QEMU's command line. It can rehearse that for
 * most domains, so a failure counts only if the present definition passes.
 */
static bool would_start(virDomain *handle, GBytes *present, const char *edited, GError **error)
{
    g_autoptr(GError) failure = NULL;

    if (has_command_line(handle, edited, &failure) ||
        !has_command_line(handle, g_bytes_get_data(present, NULL), NULL))
        return true;
    g_propagate_error(error, g_steal_pointer(&failure));
    return false;
}

/* Returns why it has changed nothing, or NULL. */
static char *define_for_pager(virDomain *handle, GBytes *xml, const VirtDomain *next,
                              const char *emulator, GPtrArray *edits)
{
    VirtHost host = virt_host_read(emulator);
    char *obstacle = outlook_obstacle(next, &host);
    g_autoptr(GError) error = NULL;

    if (obstacle)
        return obstacle;

    g_autofree char *edited = prepare_for_pager(
        xml, emulator_is_patched(next->emulator) ? next->emulator : emulator, edits, &error);

    if (edited && would_start(handle, xml, edited, &error) && define(handle, edited, &error))
        return NULL;
    g_ptr_array_set_size(edits, 0);
    return g_strdup(error->message);
}

static bool prepare(virDomain *handle, const VmTag *tag, const char *emulator, Outlook *outlook,
                    GError **error)
{
    g_autoptr(GBytes) xml = call_get_xml(handle, DEFINITION, error);
    g_autoptr(VirtDomain) next = xml ? virt_domain_parse(xml, DOMAIN_XML_SOURCE, error) : NULL;
    if (!next)
        return false;

    next->tag = *tag;
    outlook->refusal = define_for_pager(handle, xml, next, emulator, outlook->edits);
    if (!outlook->refusal)
        return true;

    g_autofree char *edited = prepare_for_agent(xml, outlook->edits, error);

    return edited && (outlook->edits->len == 0 || define(handle, edited, error));
}

static bool unprepare(virDomain *handle, Outlook *outlook, GError **error)
{
    g_autoptr(GBytes) xml = call_get_xml(handle, DEFINITION, error);
    g_autofree char *edited = xml ? prepare_undo(xml, outlook->edits, error) : NULL;

    return edited && define(handle, edited, error);
}

static bool require_class(VirtDomain *domain, const GPtrArray *rules, GError **error)
{
    virt_rules_apply(rules, domain);
    if (domain->tag_error)
        return fail(error, VMTIER_ERROR_INVALID, "%s; give --class to write a new tag",
                    domain->tag_error);
    return domain->tagged ||
           fail(error, VMTIER_ERROR_INVALID, "it has no class yet; give --class lc, be or off");
}

static bool write_tag(virDomain *handle, const VmTag *tag, unsigned flags, GError **error)
{
    g_autofree char *xml = vm_tag_to_xml(tag);

    return virDomainSetMetadata(handle, VIR_DOMAIN_METADATA_ELEMENT, xml, "vmtier",
                                VM_TAG_NAMESPACE, flags) == 0 ||
           fail_libvirt(error, "cannot write the tag");
}

bool call_set(virDomain *handle, const VmTagText *text, VirtEdit edit, const VirtSettings *settings,
              Outlook *outlook, GError **error)
{
    g_autoptr(VirtDomain) domain = call_read_domain(handle, error);
    bool has_class = text->vm_class && *text->vm_class;
    bool only_undoes = edit == VIRT_EDIT_UNPREPARE && vm_tag_text_is_empty(text);
    if (!domain || (!has_class && !only_undoes && !require_class(domain, settings->rules, error)))
        return false;

    VmTag tag = domain->tag;
    VmBounds bounds;
    if (!vm_tag_update(&tag, text, error) ||
        !vm_tag_resolve(&tag, domain->ram_bytes, &bounds, error))
        return false;

    int active = virDomainIsActive(handle);
    int persistent = active < 0 ? -1 : virDomainIsPersistent(handle);
    if (persistent < 0)
        return fail_libvirt(error, "cannot read the domain's state");
    if (edit != VIRT_EDIT_NONE && !persistent)
        return fail(error, VMTIER_ERROR_INVALID,
                    "a transient domain has no next boot to prepare; define it first, "
                    "or leave out --prepare and --unprepare");
    if ((edit == VIRT_EDIT_PREPARE && !prepare(handle, &tag, settings->emulator, outlook, error)) ||
        (edit == VIRT_EDIT_UNPREPARE && !unprepare(handle, outlook, error)))
        return false;
    /* A tag would take the domain out of its rule. */
    if (only_undoes || (domain->rule && vm_tag_text_is_empty(text)))
        return true;
    return write_tag(
        handle, &tag,
        (active ? VIR_DOMAIN_AFFECT_LIVE : 0) | (persistent ? VIR_DOMAIN_AFFECT_CONFIG : 0), error);
}

/* A saved domain comes back as it was, whatever its definition says by now. */
static VirtDomain *read_next(virDomain *handle, GError **error)
{
    char *saved = virDomainHasManagedSaveImage(handle, 0) > 0
                      ? virDomainManagedSaveGetXMLDesc(handle, VIR_DOMAIN_SAVE_IMAGE_XML_SECURE)
                      : NULL;
    g_autoptr(GBytes) xml = saved ? g_bytes_new_with_free_func(saved, strlen(saved), free, saved)
                                  : call_get_xml(handle, DEFINITION, error);

    return xml ? virt_domain_parse(xml, DOMAIN_XML_SOURCE, error) : NULL;
}

bool call_judge(virDomain *handle, const VirtSettings *settings, Outlook *outlook, GError **error)
{
    g_autoptr(VirtDomain) next = read_next(handle, error);
    VirtHost host = virt_host_read(settings->emulator);

    if (!next)
        return false;
    virt_rules_apply(settings->rules, next);
    outlook_judge(outlook, next, &host);
    return true;
}
