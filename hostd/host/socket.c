/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vm.sock, where a QEMU without libvirt attaches, and the limits on what it may ask for. */
#include "host/internal.h"

#include <glib-unix.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "util/error.h"
#include "util/fd.h"
#include "util/process.h"
#include "util/text.h"
#include "vm/driver-pager.h"

#define SOCKET_NAME "vm.sock"
/* Connections of unknown processes that have not said HELLO. */
#define MAX_STRANGERS   64
#define ACCEPT_PAUSE_MS 100

typedef struct {
    Session *session;
    pid_t pid;
} Newcomer;

struct VmSocket {
    Host *host;
    char *path;
    int fd;
    unsigned source;
    GArray *newcomers;
    char *last_refusal;
};

static bool has_room_for(const VmSocket *socket, pid_t pid)
{
    const Vm *vm = host_find_process(socket->host, pid);

    for (unsigned i = 0; i < socket->newcomers->len; i++)
        if (g_array_index(socket->newcomers, Newcomer, i).pid == pid)
            return false;
    /* A VM that waits for recovery gets in, whoever else crowds the door. */
    return vm ? !vm_has_session(vm) : socket->newcomers->len < MAX_STRANGERS;
}

static gboolean on_connection(int fd, GIOCondition condition, void *data);

static gboolean resume_accepting(void *data)
{
    VmSocket *socket = data;

    socket->source = g_unix_fd_add(socket->fd, G_IO_IN, on_connection, socket);
    return G_SOURCE_REMOVE;
}

static gboolean on_connection(int fd, G_GNUC_UNUSED GIOCondition condition, void *data)
{
    VmSocket *socket = data;
    int connection = accept4(fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    struct ucred peer;
    socklen_t size = sizeof peer;

    if (connection < 0 && (errno == EMFILE || errno == ENFILE)) {
        socket->source = g_timeout_add(ACCEPT_PAUSE_MS, resume_accepting, socket);
        return G_SOURCE_REMOVE;
    }
    if (getsockopt(connection, SOL_SOCKET, SO_PEERCRED, &peer, &size) < 0 ||
        !has_room_for(socket, peer.pid)) {
        fd_clear(&connection);
        return G_SOURCE_CONTINUE;
    }

    Session *session =
        session_new(socket->host->context.pagers, connection, socket->host->context.changed);

    if (session)
        g_array_append_vals(socket->newcomers, &(Newcomer){session, peer.pid}, 1);
    return G_SOURCE_CONTINUE;
}

/* Its min is a share of a size that is not known yet: vm_bounds() limits that. */
static void take_tag(const Host *host, Vm *vm, const VmtierHello *hello)
{
    const ConfigSocket *limits = &host->settings->config->socket;
    VmTagText text = {hello->vm_class, hello->min, hello->max, hello->shares, NULL};
    g_autoptr(GError) error = NULL;
    VmTag asked;

    if (!vm_tag_parse(&text, &asked, &error)) {
        g_prefix_error(&error, "-object vmtier: ");
        vm_set_tag_problem(vm, error->message);
        return;
    }

    VmTag allowed = asked;

    allowed.vm_class = MIN(asked.vm_class, limits->highest_class);
    allowed.shares = MIN(asked.shares, limits->largest_shares);
    if (!vm_tag_equal(&allowed, &asked) && !vm_tag_equal(&allowed, vm_tag(vm)))
        g_message("%s asks for more than [socket] allows, and gets class %s with %u shares",
                  vm_name(vm), vm_class_name(allowed.vm_class), allowed.shares);
    vm_set_untrusted_tag(vm, &allowed);
}

static unsigned count_socket_vms(const Host *host)
{
    unsigned count = 0;

    for (unsigned i = 0; i < host->vms->len; i++)
        count += !vm_uuid(host->vms->pdata[i]);
    return count;
}

/* The kernel says who a VM is; nothing that QEMU claims leads to another's store. */
static const char *hand_over(Host *host, Session *session, const SessionStatus *status)
{
    Vm *vm = host_find_process(host, status->pid);

    if (vm && vm_uuid(vm))
        return "its libvirt domain is tagged; remove either the tag or -object vmtier";
    if (vm && !vm_can_take_session(vm))
        return "";
    if (!vm && count_socket_vms(host) >= host->settings->config->socket.most_vms)
        return "too many VMs are attached; raise most-vms in the [socket] section";
    if (!vm) {
        g_autofree char *fallback = g_strdup_printf("qemu-%d", status->pid);
        const char *name = *status->hello->name ? status->hello->name : fallback;

        vm = host_add_vm(host, vm_new(&host->context, name, NULL));
        vm_set_process(vm, status->pid, process_start_time(status->pid));
    }
    if (!vm_tag_is_trusted(vm))
        take_tag(host, vm, status->hello);
    vm_take_session(vm, session);
    return NULL;
}

static void dismiss(VmSocket *socket, Session *session, const char *reason)
{
    g_autofree char *text = text_sanitize(reason);

    if (*text && g_strcmp0(text, socket->last_refusal) != 0) {
        g_warning("a VM on %s cannot attach: %s", socket->path, text);
        g_free(socket->last_refusal);
        socket->last_refusal = g_steal_pointer(&text);
    }
    session_stop(session, reason);
    background_run(&socket->host->context.background, (void (*)(void *))session_free, NULL,
                   session);
}

void vm_socket_follow_sessions(VmSocket *socket)
{
    for (unsigned i = socket->newcomers->len; i-- > 0;) {
        Session *session = g_array_index(socket->newcomers, Newcomer, i).session;
        SessionStatus status;

        session_status(session, &status);
        if (status.phase == SESSION_GREETING)
            continue;
        g_array_remove_index(socket->newcomers, i);

        const char *refusal = status.hung_up ? "" : status.reason;

        if (status.phase == SESSION_OFFERED)
            refusal = hand_over(socket->host, session, &status);
        if (refusal)
            dismiss(socket, session, refusal);
    }
}

void vm_socket_set_access(VmSocket *socket)
{
    const ConfigSocket *limits = &socket->host->settings->config->socket;
    bool shared = limits->gid != CONFIG_NO_GROUP;

    if (chown(socket->path, (uid_t)-1, limits->gid) < 0 ||
        chmod(socket->path, shared ? 0660 : 0600) < 0)
        g_warning("cannot set who may use %s: %s", socket->path, g_strerror(errno));
}

VmSocket *vm_socket_new(Host *host, GError **error)
{
    int fd = socket_listen_at(host->context.runtime->dir, SOCKET_NAME);

    if (fd < 0) {
        fail_errno(error, "cannot listen on %s/" SOCKET_NAME, host->context.runtime->dir);
        return NULL;
    }

    VmSocket *socket = g_new0(VmSocket, 1);

    socket->host = host;
    socket->path = g_build_filename(host->context.runtime->dir, SOCKET_NAME, NULL);
    socket->fd = fd;
    socket->newcomers = g_array_new(false, false, sizeof(Newcomer));
    vm_socket_set_access(socket);
    resume_accepting(socket);
    return socket;
}

void vm_socket_free(VmSocket *socket)
{
    unlink(socket->path);
    g_source_remove(socket->source);
    fd_clear(&socket->fd);
    for (unsigned i = 0; i < socket->newcomers->len; i++)
        session_free(g_array_index(socket->newcomers, Newcomer, i).session);
    g_array_unref(socket->newcomers);
    g_free(socket->last_refusal);
    g_free(socket->path);
    g_free(socket);
}
