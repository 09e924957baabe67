/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/calls.h"

#include <stdlib.h>
#include <string.h>

#include "util/error.h"
#include "util/text.h"

GQuark virt_error_quark(void)
{
    return g_quark_from_static_string("vmtier-virt-error");
}

bool fail_libvirt(GError **error, const char *doing)
{
    g_autofree char *cause = text_sanitize(virGetLastErrorMessage());

    if (virGetLastErrorCode() == VIR_ERR_NO_DOMAIN)
        g_set_error(error, VIRT_ERROR, VIRT_ERROR_NO_DOMAIN, "%s: %s", doing, cause);
    else
        fail(error, VMTIER_ERROR_FAILED, "%s: %s", doing, cause);
    return false;
}

virConnect *call_connect(const char *uri, GError **error)
{
    g_autofree char *doing = g_strdup_printf("cannot connect to libvirt at %s", uri);
    virConnect *connection = virConnectOpen(uri);

    if (!connection)
        fail_libvirt(error, doing);
    return connection;
}

virDomain *call_find(virConnect *connection, const char *text, bool is_uuid, GError **error)
{
    virDomain *handle = is_uuid ? NULL : virDomainLookupByName(connection, text);

    if (is_uuid ||
        (!handle && virGetLastErrorCode() == VIR_ERR_NO_DOMAIN && g_uuid_string_is_valid(text)))
        handle = virDomainLookupByUUIDString(connection, text);
    if (handle)
        return handle;

    g_autofree char *quoted = text_quote(text);
    if (virGetLastErrorCode() == VIR_ERR_NO_DOMAIN)
        g_set_error(error, VIRT_ERROR, VIRT_ERROR_NO_DOMAIN,
                    "libvirt has no domain %s; 'virsh list --all' shows their names", quoted);
    else
        fail_libvirt(error, "cannot look the domain up");
    return NULL;
}

GBytes *call_get_xml(virDomain *handle, unsigned flags, GError **error)
{
    char *xml = virDomainGetXMLDesc(handle, flags);

    if (!xml) {
        fail_libvirt(error, "cannot read the domain's XML");
        return NULL;
    }
    return g_bytes_new_with_free_func(xml, strlen(xml), free, xml);
}

VirtDomain *call_read_domain(virDomain *handle, GError **error)
{
    g_autoptr(GBytes) xml = call_get_xml(handle, 0, error);

    return xml ? virt_domain_parse(xml, DOMAIN_XML_SOURCE, error) : NULL;
}

static VirtDomainState translate_state(int state, int reason)
{
    if (state == VIR_DOMAIN_SHUTOFF)
        return VIRT_DOMAIN_INACTIVE;
    if (state == VIR_DOMAIN_RUNNING)
        return reason == VIR_DOMAIN_RUNNING_POSTCOPY ? VIRT_DOMAIN_POSTCOPY : VIRT_DOMAIN_RUNNING;
    if (state == VIR_DOMAIN_PAUSED &&
        (reason == VIR_DOMAIN_PAUSED_STARTING_UP || reason == VIR_DOMAIN_PAUSED_MIGRATION))
        return VIRT_DOMAIN_INCOMING;
    return state == VIR_DOMAIN_BLOCKED || state == VIR_DOMAIN_SHUTDOWN ? VIRT_DOMAIN_RUNNING
                                                                       : VIRT_DOMAIN_PAUSED;
}

/*
 * A domain that was restored paused has the state and the reason of one that is being migrated in.
 * Only the latter has a job, which libvirt refuses to tell of, at once.
 */
static bool is_restored(virDomain *handle)
{
    virDomainControlInfo control;
    virDomainJobInfo job;

    /* Asking for the job would wait behind a monitor command. */
    return virDomainGetControlInfo(handle, &control, 0) == 0 &&
           control.state == VIR_DOMAIN_CONTROL_OK && virDomainGetJobInfo(handle, &job) == 0 &&
           job.type == VIR_DOMAIN_JOB_NONE;
}

/* Where libvirt keeps QEMU's pid files, going by its socket; NULL for another host or driver. */
static char *pid_directory(const char *text)
{
    g_autoptr(GUri) uri = g_uri_parse(text, G_URI_FLAGS_ENCODED_QUERY, NULL);
    if (!uri || !g_str_has_prefix(g_uri_get_scheme(uri), "qemu") ||
        (g_uri_get_host(uri) && *g_uri_get_host(uri)))
        return NULL;

    const char *query = g_uri_get_query(uri) ? g_uri_get_query(uri) : "";
    g_autoptr(GHashTable) parameters = g_uri_parse_params(query, -1, "&;", 0, NULL);
    const char *socket = parameters ? g_hash_table_lookup(parameters, "socket") : NULL;

    if (socket)
        return g_path_get_dirname(socket);
    if (g_str_equal(g_uri_get_path(uri), "/session"))
        return g_build_filename(g_get_user_runtime_dir(), "libvirt", NULL);
    return g_strdup("/run/libvirt");
}

/* The pid in the file, if that process is still this domain's. */
static pid_t read_pid_file(const char *path, const char *uuid)
{
    g_autofree char *content = NULL;
    guint64 pid;

    if (!g_file_get_contents(path, &content, NULL, NULL) ||
        !g_ascii_string_to_unsigned(g_strstrip(content), 10, 1, G_MAXINT, &pid, NULL))
        return 0;

    g_autofree char *proc_path = g_strdup_printf("/proc/%d/cmdline", (int)pid);
    g_autofree char *arguments = NULL;
    size_t length;
    if (!g_file_get_contents(proc_path, &arguments, &length, NULL) ||
        !memmem(arguments, length, uuid, strlen(uuid)))
        return 0;
    return (pid_t)pid;
}

GStrv call_pid_directories(const char *uri)
{
    g_autofree char *directory = pid_directory(uri);
    GStrv paths = g_new0(char *, 3);

    if (directory) {
        paths[0] = g_build_filename(directory, "qemu", NULL);     /* system mode */
        paths[1] = g_build_filename(directory, "qemu/run", NULL); /* session mode */
    }
    return paths;
}

/* libvirt has no call for this. A search of /proc would trust what any user can write. */
static pid_t find_pid(const char *uri, const VirtDomain *domain)
{
    g_auto(GStrv) directories = call_pid_directories(uri);
    pid_t pid = 0;

    for (char **directory = directories; *directory && domain->uuid && !pid; directory++) {
        g_autofree char *path = g_strdup_printf("%s/%s.pid", *directory, domain->name);
        pid = read_pid_file(path, domain->uuid);
    }
    return pid;
}

VirtDomain *call_describe(virDomain *handle, const char *uri, GError **error)
{
    int state, reason;

    /* The state comes first: a domain that was running then has its final XML now. */
    if (virDomainGetState(handle, &state, &reason, 0) < 0) {
        fail_libvirt(error, "cannot read the domain's state");
        return NULL;
    }

    if (state == VIR_DOMAIN_PAUSED && reason == VIR_DOMAIN_PAUSED_MIGRATION && is_restored(handle))
        reason = VIR_DOMAIN_PAUSED_SAVE;

    VirtDomain *domain = call_read_domain(handle, error);
    if (domain)
        domain->state = translate_state(state, reason);
    if (domain && domain->state != VIRT_DOMAIN_INACTIVE)
        domain->pid = find_pid(uri, domain);
    return domain;
}
