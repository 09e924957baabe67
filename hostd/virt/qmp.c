/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Adds and removes QEMU's vmtier object, and finds its RAM, through libvirt's QMP passthrough. */
#include <json-glib/json-glib.h>
#include <libvirt/libvirt-qemu.h>
#include <stdlib.h>
#include <string.h>

#include "util/error.h"
#include "util/process.h"
#include "util/text.h"
#include "virt/calls.h"
#include "virt/ram.h"

#define QMP(COMMAND, ARGUMENTS) "{\"execute\": \"" COMMAND "\", \"arguments\": {" ARGUMENTS "}}"

#define OBJECT_ID "\"id\": \"vmtier\""
#define FD_NAME   "\"vmtier-listen\""

/* QEMU is not trusted, and the JSON parser recurses. None of our commands has a long reply. */
#define MAX_REPLY_BYTES 2048

typedef struct {
    char *refusal;      /* QEMU's error, or NULL */
    bool is_empty_list; /* the result is [] */
} Reply;

static void reply_clear(Reply *reply)
{
    g_clear_pointer(&reply->refusal, g_free);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Reply, reply_clear)

static bool parse_reply(const char *text, Reply *reply, GError **error)
{
    g_autoptr(JsonNode) root =
        strlen(text) <= MAX_REPLY_BYTES ? json_from_string(text, NULL) : NULL;
    if (!root)
        return fail(error, VMTIER_ERROR_FAILED, "QEMU's monitor gave an unreadable reply");

    g_autoptr(JsonReader) reader = json_reader_new(root);
    if (json_reader_read_member(reader, "return")) {
        reply->is_empty_list = json_reader_is_array(reader) && !json_reader_count_elements(reader);
        return true;
    }
    json_reader_end_member(reader);

    const char *description = NULL;
    if (json_reader_read_member(reader, "error") && json_reader_read_member(reader, "desc"))
        description = json_reader_get_string_value(reader);
    reply->refusal = text_sanitize(description ? description : "no reason given");
    return true;
}

/* Fails only if QEMU cannot be asked. fd is -1 for none. */
static bool execute(virDomain *handle, const char *command, int fd, Reply *reply, GError **error)
{
    char *text = NULL;
    int result = fd < 0 ? virDomainQemuMonitorCommand(handle, command, &text, 0)
                        : virDomainQemuMonitorCommandWithFiles(handle, command, 1, &fd, NULL, NULL,
                                                               &text, 0);

    reply_clear(reply);
    if (result < 0)
        return fail_libvirt(error, "cannot reach QEMU's monitor through libvirt");
    bool parsed = parse_reply(text, reply, error);
    free(text);
    return parsed;
}

bool call_hot_remove(virDomain *handle, GError **error)
{
    g_auto(Reply) reply = {0};

    if (!execute(handle, QMP("object-del", OBJECT_ID), -1, &reply, error))
        return false;
    if (!reply.refusal || strstr(reply.refusal, "not found"))
        return true;
    g_set_error(error, VIRT_ERROR, VIRT_ERROR_IN_USE, "QEMU keeps its vmtier object: %s",
                reply.refusal);
    return false;
}

/* The program is looked at first, since a monitor command marks the domain as tainted. */
static bool check_patched(virDomain *handle, pid_t pid, GError **error)
{
    g_auto(Reply) reply = {0};
    bool is_stock = process_program_lacks(pid, "vmtier");

    if (!is_stock &&
        !execute(handle, QMP("qom-list-types", "\"implements\": \"vmtier\""), -1, &reply, error))
        return false;
    if (!is_stock && !reply.is_empty_list)
        return true;
    g_set_error_literal(error, VIRT_ERROR, VIRT_ERROR_STOCK_QEMU,
                        "it runs on a stock QEMU, which has no vmtier object; run "
                        "'vmtier set' with --prepare, then shut the VM down and start it");
    return false;
}

static bool pass_descriptor(virDomain *handle, int fd, GError **error)
{
    g_auto(Reply) reply = {0};

    if (!execute(handle, QMP("getfd", "\"fdname\": " FD_NAME), fd, &reply, error))
        return false;
    if (!reply.refusal)
        return true;
    /* The kernel delivers the command and drops a descriptor that the receiver may not have. */
    if (strstr(reply.refusal, "No file descriptor supplied"))
        g_set_error(error, VIRT_ERROR, VIRT_ERROR_REFUSED,
                    "vmtierd's socket was dropped on its way to QEMU: SELinux or AppArmor forbids "
                    "it, or QEMU is out of descriptors; look for a denial in the audit log");
    else
        fail(error, VMTIER_ERROR_FAILED, "QEMU refuses vmtierd's socket: %s", reply.refusal);
    return false;
}

bool call_hot_add(virDomain *handle, pid_t pid, int listen_fd, GError **error)
{
    static const char add[] =
        QMP("object-add", "\"qom-type\": \"vmtier\", " OBJECT_ID ", \"fd\": " FD_NAME);
    g_auto(Reply) reply = {0};

    if (!check_patched(handle, pid, error) || !call_hot_remove(handle, error) ||
        !pass_descriptor(handle, listen_fd, error) || !execute(handle, add, -1, &reply, error))
        return false;
    if (!reply.refusal)
        return true;

    g_set_error(error, VIRT_ERROR, VIRT_ERROR_REFUSED, "QEMU refuses the pager: %s", reply.refusal);
    execute(handle, QMP("closefd", "\"fdname\": " FD_NAME), -1, &reply, NULL);
    return false;
}

static char *ask_human_monitor(void *handle, const char *command, GError **error)
{
    char *text = NULL;

    if (virDomainQemuMonitorCommand(handle, command, &text, VIR_DOMAIN_QEMU_MONITOR_COMMAND_HMP) <
        0)
        fail_libvirt(error, "cannot reach QEMU's monitor through libvirt");
    return text;
}

bool call_find_ram(virDomain *handle, GArray *ranges, GError **error)
{
    return ram_find(ask_human_monitor, handle, ranges, error);
}
