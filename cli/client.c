/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The client's side of the control protocol. */
#include <poll.h>
#include <string.h>
#include <sys/socket.h>

#include "cli.h"
#include "daemon/runtime.h"
#include "util/error.h"
#include "util/fd.h"

/* Longer than libvirt waits for a busy domain, so that its own error gets through. */
#define PATIENCE_SECONDS 45

static int connect_to_daemon(const Cli *cli, GError **error)
{
    struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
    struct sockaddr_un address;

    if (!control_address(cli->runtime_dir, &address, error))
        return -1;

    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) == 0 &&
        connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0)
        return fd;

    if (errno == ENOENT || errno == ECONNREFUSED)
        fail(error, VMTIER_ERROR_FAILED,
             "vmtierd is not running on %s; start it, or name its directory with --runtime-dir",
             address.sun_path);
    else if (errno == EACCES)
        fail(error, VMTIER_ERROR_FAILED,
             "permission denied on %s: only root and vmtierd's own user may control it; use sudo",
             address.sun_path);
    else
        fail_errno(error, "cannot connect to %s", address.sun_path);
    fd_clear(&fd);
    return -1;
}

/* A daemon that turns a client away closes first, and its reason is still there to be read. */
static void send_request(int fd, const CliCall *call)
{
    g_autoptr(JsonObject) request = control_message_new();

    member_set_string(request, "command", call->command);
    if (call->arguments)
        json_object_set_object_member(request, "arguments", json_object_ref(call->arguments));

    g_autofree char *text = control_format(request, false);
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {0};
    struct iovec parts[] = {{text, strlen(text)}, {"\n", 1}};
    struct msghdr header = {.msg_iov = parts, .msg_iovlen = G_N_ELEMENTS(parts)};

    if (call->fd) {
        header.msg_control = control;
        header.msg_controllen = sizeof(control);
        *CMSG_FIRSTHDR(&header) = (struct cmsghdr){
            .cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
        memcpy(CMSG_DATA(CMSG_FIRSTHDR(&header)), call->fd, sizeof(int));
    }
    while (sendmsg(fd, &header, MSG_NOSIGNAL) < 0 && errno == EINTR)
        continue;
}

static bool receive_more(int fd, bool is_long, GString *input, GError **error)
{
    char chunk[65536];
    int ready = poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1,
                     is_long ? -1 : PATIENCE_SECONDS * 1000);
    ssize_t length = ready > 0 ? read(fd, chunk, sizeof(chunk)) : -1;

    if (ready == 0)
        return fail(error, VMTIER_ERROR_FAILED,
                    "no answer in %d s: vmtierd or libvirt is stuck; see vmtierd's log",
                    PATIENCE_SECONDS);
    if (length < 0 && errno == EINTR)
        return true;
    if (length <= 0)
        return fail(error, VMTIER_ERROR_FAILED,
                    "vmtierd went away before it answered; see its log, then 'vmtier status'");
    g_string_append_len(input, chunk, length);
    return input->len <= CONTROL_MAX_REPLY_BYTES ||
           fail(error, VMTIER_ERROR_FAILED, "vmtierd's reply is too long; ask for one VM");
}

static JsonObject *receive_message(int fd, bool is_long, GString *input, GError **error)
{
    const char *newline;

    while (!(newline = memchr(input->str, '\n', input->len))) {
        if (!receive_more(fd, is_long, input, error))
            return NULL;
    }

    size_t length = (size_t)(newline - input->str);
    JsonObject *message = control_parse(input->str, length, error);
    g_string_erase(input, 0, (gssize)length + 1);
    return message;
}

JsonObject *cli_call(const Cli *cli, const CliCall *call, GError **error)
{
    auto_fd fd = connect_to_daemon(cli, error);
    g_autoptr(GString) input = g_string_new(NULL);

    if (fd < 0)
        return NULL;
    send_request(fd, call);
    for (;;) {
        g_autoptr(JsonObject) message = receive_message(fd, call->is_long, input, error);
        const char *refusal = member_string(member_object(message, "error"), "message");

        if (refusal)
            fail(error, VMTIER_ERROR_FAILED, "%s", refusal);
        if (refusal || !message)
            return NULL;
        if (member_object(message, "result"))
            return json_object_ref(member_object(message, "result"));
        if (call->progress && member_object(message, "progress"))
            call->progress(member_object(message, "progress"), call->data);
    }
}

JsonObject *cli_ask(const Cli *cli, const char *command, GError **error, ...)
{
    g_autoptr(JsonObject) arguments = json_object_new();
    va_list pairs;

    va_start(pairs, error);
    for (const char *name; (name = va_arg(pairs, const char *));) {
        const char *value = va_arg(pairs, const char *);

        if (value)
            member_set_string(arguments, name, value);
    }
    va_end(pairs);
    return cli_call(cli, &(CliCall){.command = command, .arguments = arguments}, error);
}
