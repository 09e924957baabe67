/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "control/server.h"

#include <glib-unix.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "daemon/runtime.h"
#include "util/error.h"
#include "util/fd.h"

/* How long a client may take to send its request, or to read the last reply. */
#define PATIENCE_SECONDS 10
#define ACCEPT_PAUSE_MS  200

struct ControlServer {
    char *path;
    int fd;
    unsigned source;
    GPtrArray *clients; /* ControlRequest */
    ControlHandler handler;
    void *data;
};

/* One connection. Reference-counted: the server holds it while connected, the handler until done.
 */
struct ControlRequest {
    ControlServer *server; /* NULL once disconnected */
    int fd;
    unsigned watch;
    unsigned timer;
    GString *input;
    GString *output;
    int passed_fd;
    JsonObject *message; /* NULL until it has been read */
    bool answered;
    GCancellable *cancellable;
};

static gboolean on_client(int fd, GIOCondition condition, void *data);
static gboolean on_listener(int fd, GIOCondition condition, void *data);

static void request_clear(void *data)
{
    ControlRequest *request = data;

    g_string_free(request->input, TRUE);
    g_string_free(request->output, TRUE);
    fd_clear(&request->passed_fd);
    g_clear_pointer(&request->message, json_object_unref);
    g_object_unref(request->cancellable);
}

static void request_unref(ControlRequest *request)
{
    g_rc_box_release_full(request, request_clear);
}

static void disconnect(ControlRequest *request)
{
    g_ptr_array_remove_fast(request->server->clients, request);
    request->server = NULL;
    g_clear_handle_id(&request->watch, g_source_remove);
    g_clear_handle_id(&request->timer, g_source_remove);
    fd_clear(&request->fd);
    if (!request->answered)
        g_cancellable_cancel(request->cancellable);
    request_unref(request);
}

static gboolean on_impatience(void *request)
{
    disconnect(request);
    return G_SOURCE_REMOVE;
}

/* A client that only shuts down its sending side has not left, and raises no G_IO_HUP. */
static void watch_client(ControlRequest *request)
{
    GIOCondition condition = G_IO_HUP | G_IO_ERR;

    if (!request->message && !request->answered)
        condition |= G_IO_IN;
    if (request->output->len || request->answered)
        condition |= G_IO_OUT;
    g_clear_handle_id(&request->watch, g_source_remove);
    request->watch = g_unix_fd_add(request->fd, condition, on_client, request);
}

/* Sends what the socket takes. Returns false if the client is gone. */
static bool flush(ControlRequest *request)
{
    ssize_t sent = send(request->fd, request->output->str, request->output->len, MSG_NOSIGNAL);

    if (sent > 0)
        g_string_erase(request->output, 0, sent);
    return sent >= 0 || errno == EAGAIN || errno == EINTR;
}

static char *format_line(const char *kind, JsonObject *content)
{
    g_autoptr(JsonObject) message = control_message_new();

    json_object_set_object_member(message, kind, content);
    g_autofree char *text = control_format(message, false);
    return g_strconcat(text, "\n", NULL);
}

static JsonObject *error_new(const char *text)
{
    JsonObject *error = json_object_new();

    member_set_string(error, "message", text);
    return error;
}

/* Leaves disconnecting to the watch, so that no handler is called back from its own call. */
static void send_message(ControlRequest *request, const char *kind, JsonObject *content)
{
    g_autofree char *line = format_line(kind, content);

    if (!request->server)
        return;
    g_string_append(request->output, line);
    flush(request);
    watch_client(request);
}

static void answer(ControlRequest *request, const char *kind, JsonObject *content)
{
    request->answered = true;
    send_message(request, kind, content);
    g_clear_handle_id(&request->timer, g_source_remove);
    if (request->server)
        request->timer = g_timeout_add_seconds(PATIENCE_SECONDS, on_impatience, request);
}

static void dispatch(ControlRequest *request, size_t length)
{
    g_autoptr(GError) error = NULL;

    if (length >= CONTROL_MAX_REQUEST_BYTES)
        fail(&error, VMTIER_ERROR_INVALID, "the request is over the limit of %zu bytes",
             CONTROL_MAX_REQUEST_BYTES);
    else
        request->message = control_parse_request(request->input->str, length, &error);
    if (error) {
        answer(request, "error", error_new(error->message));
        return;
    }
    g_clear_handle_id(&request->timer, g_source_remove);
    watch_client(request);
    request->server->handler(g_rc_box_acquire(request), request->server->data);
}

/* The last descriptor that a client sends is the one that counts. */
static void keep_descriptor(ControlRequest *request, struct msghdr *header)
{
    struct cmsghdr *control = CMSG_FIRSTHDR(header);

    if (!control || control->cmsg_level != SOL_SOCKET || control->cmsg_type != SCM_RIGHTS)
        return;
    for (size_t i = 0; CMSG_LEN((i + 1) * sizeof(int)) <= control->cmsg_len; i++) {
        fd_clear(&request->passed_fd);
        memcpy(&request->passed_fd, CMSG_DATA(control) + i * sizeof(int), sizeof(int));
    }
}

static void receive(ControlRequest *request)
{
    char chunk[4096];
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
    struct iovec part = {chunk, sizeof(chunk)};
    struct msghdr header = {.msg_iov = &part,
                            .msg_iovlen = 1,
                            .msg_control = control,
                            .msg_controllen = sizeof(control)};
    ssize_t length = recvmsg(request->fd, &header, MSG_CMSG_CLOEXEC);

    if (length < 0) {
        if (errno != EAGAIN && errno != EINTR)
            disconnect(request);
        return;
    }
    keep_descriptor(request, &header);

    const char *newline = memchr(chunk, '\n', (size_t)length);
    g_string_append_len(request->input, chunk, newline ? newline - chunk : length);
    if (newline || !length || request->input->len >= CONTROL_MAX_REQUEST_BYTES)
        dispatch(request, request->input->len);
}

/* Each path replaces or removes this watch when it must, so it always asks to go on. */
static gboolean on_client(int fd G_GNUC_UNUSED, GIOCondition condition, void *data)
{
    ControlRequest *request = data;

    if (condition & G_IO_IN)
        receive(request);
    else if ((condition & (G_IO_HUP | G_IO_ERR)) || !flush(request) ||
             (request->answered && !request->output->len))
        disconnect(request);
    else
        watch_client(request);
    return G_SOURCE_CONTINUE;
}

/* Why this client is turned away, or NULL. */
static const char *refusal(const ControlServer *server, int fd)
{
    struct ucred peer;
    socklen_t size = sizeof(peer);

    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) < 0 ||
        (peer.uid != 0 && peer.uid != geteuid()))
        return "permission denied: only root and vmtierd's own user may control it; use sudo";
    if (server->clients->len >= CONTROL_MAX_CLIENTS)
        return "vmtierd has too many clients; end some, or try again later";
    return NULL;
}

static void admit(ControlServer *server, int fd)
{
    const char *reason = refusal(server, fd);

    if (reason) {
        g_autofree char *line = format_line("error", error_new(reason));

        send(fd, line, strlen(line), MSG_NOSIGNAL);
        close(fd);
        return;
    }

    ControlRequest *request = g_rc_box_new0(ControlRequest);
    request->server = server;
    request->fd = fd;
    request->passed_fd = -1;
    request->input = g_string_new(NULL);
    request->output = g_string_new(NULL);
    request->cancellable = g_cancellable_new();
    request->timer = g_timeout_add_seconds(PATIENCE_SECONDS, on_impatience, request);
    g_ptr_array_add(server->clients, request);
    watch_client(request);
}

static gboolean watch_listener(void *data)
{
    ControlServer *server = data;

    server->source = g_unix_fd_add(server->fd, G_IO_IN, on_listener, server);
    return G_SOURCE_REMOVE;
}

static gboolean on_listener(int fd, GIOCondition condition G_GNUC_UNUSED, void *data)
{
    ControlServer *server = data;
    int client = accept4(fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);

    if (client >= 0) {
        admit(server, client);
    } else if (errno != EAGAIN && errno != EINTR) {
        /* Out of descriptors or memory: the socket stays readable, and would spin the loop. */
        server->source = g_timeout_add(ACCEPT_PAUSE_MS, watch_listener, server);
        return G_SOURCE_REMOVE;
    }
    return G_SOURCE_CONTINUE;
}

ControlServer *control_server_new(const char *runtime_dir, ControlHandler handler, void *data,
                                  GError **error)
{
    struct sockaddr_un address;

    if (!control_address(runtime_dir, &address, error))
        return NULL;
    unlink(address.sun_path);

    /* Nobody can connect before listen(), by when the mode is set. */
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || bind(fd, (struct sockaddr *)&address, sizeof(address)) < 0 ||
        chmod(address.sun_path, 0600) < 0 || listen(fd, CONTROL_MAX_CLIENTS) < 0) {
        fail_errno(error, "cannot listen on %s", address.sun_path);
        fd_clear(&fd);
        return NULL;
    }

    ControlServer *server = g_new(ControlServer, 1);
    *server = (ControlServer){.path = g_strdup(address.sun_path),
                              .fd = fd,
                              .clients = g_ptr_array_new(),
                              .handler = handler,
                              .data = data};
    watch_listener(server);
    return server;
}

void control_server_free(ControlServer *server)
{
    while (server->clients->len)
        disconnect(server->clients->pdata[0]);
    g_ptr_array_unref(server->clients);
    g_source_remove(server->source);
    unlink(server->path);
    close(server->fd);
    g_free(server->path);
    g_free(server);
}

const char *control_request_command(const ControlRequest *request)
{
    return member_string(request->message, "command");
}

JsonObject *control_request_arguments(const ControlRequest *request)
{
    return member_object(request->message, "arguments");
}

int control_request_take_fd(ControlRequest *request)
{
    int fd = request->passed_fd;

    request->passed_fd = -1;
    return fd;
}

GCancellable *control_request_cancellable(const ControlRequest *request)
{
    return request->cancellable;
}

void control_progress(ControlRequest *request, JsonObject *progress)
{
    if (request->output->len)
        json_object_unref(progress);
    else
        send_message(request, "progress", progress);
}

void control_reply(ControlRequest *request, JsonObject *result)
{
    answer(request, "result", result);
    request_unref(request);
}

void control_fail(ControlRequest *request, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    answer(request, "error", error_new(text));
    request_unref(request);
}
