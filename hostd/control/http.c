/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "control/http.h"

#include <gio/gio.h>
#include <string.h>

#include "util/error.h"

#define MAX_CLIENTS       16
#define MAX_REQUEST_BYTES 8192
#define PATIENCE_SECONDS  10
/* Anyone who can connect may ask, so the page is made at most this often. */
#define PAGE_LIFE_US (G_USEC_PER_SEC / 2)

struct HttpServer {
    char *address;
    GSocketService *service;
    GQueue clients; /* Client, oldest first */
    HttpRender render;
    void *data;
    GBytes *page;
    int64_t page_time_us;
};

/* One read or write is always pending, and its callback alone frees the client. */
typedef struct {
    HttpServer *server; /* NULL once the client is dropped */
    GIOStream *connection;
    GCancellable *cancellable;
    unsigned timer;
    char request[MAX_REQUEST_BYTES + 1];
    size_t length;
    char *head;
    GBytes *body;
    GOutputVector parts[2];
} Client;

static void client_drop(Client *client)
{
    if (client->server)
        g_queue_remove(&client->server->clients, client);
    client->server = NULL;
    g_clear_handle_id(&client->timer, g_source_remove);
    g_cancellable_cancel(client->cancellable);
}

static void client_free(Client *client)
{
    client_drop(client);
    g_object_unref(client->connection);
    g_object_unref(client->cancellable);
    g_free(client->head);
    g_bytes_unref(client->body);
    g_free(client);
}

static gboolean on_impatience(void *client)
{
    client_drop(client);
    return G_SOURCE_REMOVE;
}

static GBytes *current_page(HttpServer *server)
{
    if (!server->page || g_get_monotonic_time() - server->page_time_us > PAGE_LIFE_US) {
        char *text = server->render(server->data);

        g_bytes_unref(server->page);
        server->page = g_bytes_new_take(text, strlen(text));
        server->page_time_us = g_get_monotonic_time();
    }
    return g_bytes_ref(server->page);
}

static void on_written(GObject *stream, GAsyncResult *result, void *client)
{
    g_output_stream_writev_all_finish(G_OUTPUT_STREAM(stream), result, NULL, NULL);
    client_free(client);
}

static void respond(Client *client)
{
    static const char hint[] = "Only GET /metrics is served here.\n";
    bool found = g_str_has_prefix(client->request, "GET /metrics ") ||
                 g_str_has_prefix(client->request, "GET /metrics?");

    client->body = found ? current_page(client->server) : g_bytes_new_static(hint, strlen(hint));
    client->parts[1].buffer = g_bytes_get_data(client->body, &client->parts[1].size);
    client->head = g_strdup_printf("HTTP/1.1 %s\r\n"
                                   "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
                                   "Content-Length: %zu\r\n"
                                   "Connection: close\r\n\r\n",
                                   found ? "200 OK" : "404 Not Found", client->parts[1].size);
    client->parts[0] = (GOutputVector){client->head, strlen(client->head)};
    g_output_stream_writev_all_async(g_io_stream_get_output_stream(client->connection),
                                     client->parts, G_N_ELEMENTS(client->parts), G_PRIORITY_DEFAULT,
                                     client->cancellable, on_written, client);
}

static void read_more(Client *client);

static void on_read(GObject *stream, GAsyncResult *result, void *data)
{
    Client *client = data;
    ssize_t length = g_input_stream_read_finish(G_INPUT_STREAM(stream), result, NULL);

    if (length <= 0 || !client->server) {
        client_free(client);
        return;
    }
    client->length += (size_t)length;
    if (strstr(client->request, "\r\n\r\n") || strstr(client->request, "\n\n"))
        respond(client);
    else
        read_more(client); /* reads 0 bytes once the buffer is full, which ends the client */
}

static void read_more(Client *client)
{
    g_input_stream_read_async(g_io_stream_get_input_stream(client->connection),
                              client->request + client->length, MAX_REQUEST_BYTES - client->length,
                              G_PRIORITY_DEFAULT, client->cancellable, on_read, client);
}

static gboolean on_incoming(GSocketService *service G_GNUC_UNUSED, GSocketConnection *connection,
                            GObject *source G_GNUC_UNUSED, void *data)
{
    HttpServer *server = data;
    Client *client = g_new0(Client, 1);

    /* Dropping the oldest keeps idle connections from locking a scraper out. */
    if (server->clients.length >= MAX_CLIENTS)
        client_drop(g_queue_peek_head(&server->clients));
    client->server = server;
    client->connection = G_IO_STREAM(g_object_ref(connection));
    client->cancellable = g_cancellable_new();
    client->timer = g_timeout_add_seconds(PATIENCE_SECONDS, on_impatience, client);
    g_queue_push_tail(&server->clients, client);
    read_more(client);
    return TRUE;
}

static bool listen_on(GSocketService *service, const char *address, GError **error)
{
    g_autoptr(GError) cause = NULL;
    g_autoptr(GSocketConnectable) parsed = g_network_address_parse(address, 0, NULL);
    g_autoptr(GSocketAddress) where =
        parsed ? g_inet_socket_address_new_from_string(
                     g_network_address_get_hostname(G_NETWORK_ADDRESS(parsed)),
                     g_network_address_get_port(G_NETWORK_ADDRESS(parsed)))
               : NULL;

    if (where &&
        g_socket_listener_add_address(G_SOCKET_LISTENER(service), where, G_SOCKET_TYPE_STREAM,
                                      G_SOCKET_PROTOCOL_TCP, NULL, NULL, &cause))
        return true;
    return fail(error, VMTIER_ERROR_FAILED,
                "cannot serve metrics on %s: %s; change listen under [metrics]", address,
                cause ? cause->message : "it is not an address");
}

HttpServer *http_server_new(const char *address, HttpRender render, void *data, GError **error)
{
    g_autoptr(GSocketService) service = g_socket_service_new();

    if (!listen_on(service, address, error))
        return NULL;

    HttpServer *server = g_new(HttpServer, 1);
    *server = (HttpServer){.address = g_strdup(address),
                           .service = g_steal_pointer(&service),
                           .render = render,
                           .data = data};
    g_signal_connect(server->service, "incoming", G_CALLBACK(on_incoming), server);
    return server;
}

void http_server_free(HttpServer *server)
{
    g_signal_handlers_disconnect_by_data(server->service, server);
    g_socket_service_stop(server->service);
    g_socket_listener_close(G_SOCKET_LISTENER(server->service));
    g_object_unref(server->service);
    while (server->clients.length)
        client_drop(g_queue_peek_head(&server->clients));
    g_bytes_unref(server->page);
    g_free(server->address);
    g_free(server);
}

const char *http_server_address(const HttpServer *server)
{
    return server->address;
}
