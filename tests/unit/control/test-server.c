/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <gio/gunixfdmessage.h>
#include <gio/gunixsocketaddress.h>
#include <glib/gstdio.h>
#include <string.h>
#include <sys/stat.h>

#include "control/server.h"
#include "daemon/runtime.h"

#define REQUEST "{\"version\": 1, \"command\": \"go\", \"arguments\": {\"vm\": \"db\"}}\n"
#define NOBODY  65534

typedef struct {
    char *directory;
    char *path;
    ControlServer *server;
    GQueue requests;
} Fixture;

static void on_request(ControlRequest *request, void *fixture)
{
    g_queue_push_tail(&((Fixture *)fixture)->requests, request);
}

static void set_up(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    f->directory = g_dir_make_tmp("vmtier-XXXXXX", NULL);
    f->path = g_build_filename(f->directory, CONTROL_SOCKET_NAME, NULL);
    f->server = control_server_new(f->directory, on_request, f, NULL);
    g_assert_nonnull(f->server);
}

static void tear_down(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    g_assert_cmpuint(f->requests.length, ==, 0);
    g_clear_pointer(&f->server, control_server_free);
    g_assert_cmpint(g_rmdir(f->directory), ==, 0);
    g_free(f->directory);
    g_free(f->path);
}

static void say(GSocket *client, const char *text)
{
    g_assert_cmpint(g_socket_send(client, text, strlen(text), NULL, NULL), ==, strlen(text));
}

static GSocket *connect_client(const Fixture *f)
{
    GSocket *client = g_socket_new(G_SOCKET_FAMILY_UNIX, G_SOCKET_TYPE_STREAM, 0, NULL);
    g_autoptr(GSocketAddress) address = g_unix_socket_address_new(f->path);

    g_assert_true(g_socket_connect(client, address, NULL, NULL));
    return client;
}

static ControlRequest *next_request(Fixture *f)
{
    while (!f->requests.length)
        g_main_context_iteration(NULL, TRUE);
    return g_queue_pop_head(&f->requests);
}

/* Runs the server until it hangs up, and returns all that it sent. */
static char *hear(GSocket *client)
{
    GString *heard = g_string_new(NULL);

    for (;;) {
        char chunk[65536];

        while (!g_socket_condition_check(client, G_IO_IN))
            g_main_context_iteration(NULL, TRUE);
        ssize_t length = g_socket_receive(client, chunk, sizeof(chunk), NULL, NULL);
        if (length <= 0)
            return g_string_free(heard, FALSE);
        g_string_append_len(heard, chunk, length);
    }
}

static void assert_hears(GSocket *client, const char *pattern)
{
    g_autofree char *heard = hear(client);

    if (!g_pattern_match_simple(pattern, heard))
        g_assert_cmpstr(heard, ==, pattern);
}

static JsonObject *object_with(const char *text)
{
    JsonObject *object = json_object_new();

    member_set_string(object, "text", text);
    return object;
}

static void test_replies_later(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    g_autoptr(GSocket) client = connect_client(f);

    for (const char *at = REQUEST; *at; at++) {
        say(client, (char[]){*at, '\0'});
        g_main_context_iteration(NULL, FALSE);
    }
    g_socket_shutdown(client, FALSE, TRUE, NULL);

    ControlRequest *request = next_request(f);
    g_assert_cmpstr(control_request_command(request), ==, "go");
    g_assert_cmpstr(member_string(control_request_arguments(request), "vm"), ==, "db");
    g_assert_cmpint(control_request_take_fd(request), ==, -1);
    control_progress(request, object_with("half"));
    g_assert_false(g_main_context_iteration(NULL, FALSE));
    g_assert_false(g_cancellable_is_cancelled(control_request_cancellable(request)));
    control_reply(request, object_with("\037\xc2\x9b\xff"));
    assert_hears(client, "{\"version\":1,\"progress\":{\"text\":\"half\"}}\n"
                         "{\"version\":1,\"result\":{\"text\":\"\\u001f\\u009b\ufffd\"}}\n");
}

static void test_notices_a_client_that_left(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    GSocket *client = connect_client(f);

    say(client, REQUEST);
    ControlRequest *request = next_request(f);
    g_object_unref(client);
    while (!g_cancellable_is_cancelled(control_request_cancellable(request)))
        g_main_context_iteration(NULL, TRUE);
    control_progress(request, object_with("unheard"));
    control_fail(request, "unheard");
}

static void test_request_outlives_the_server(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    g_autoptr(GSocket) client = connect_client(f);

    say(client, REQUEST);
    ControlRequest *request = next_request(f);
    g_clear_pointer(&f->server, control_server_free);
    g_assert_true(g_cancellable_is_cancelled(control_request_cancellable(request)));
    control_reply(request, object_with("unheard"));
    assert_hears(client, "");
}

static void test_passes_a_descriptor(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    g_autoptr(GSocket) client = connect_client(f);
    g_autoptr(GSocketControlMessage) message = g_unix_fd_message_new();
    GOutputVector text = {REQUEST, strlen(REQUEST)};
    int ends[2];
    char byte = 0;

    g_assert_cmpint(pipe(ends), ==, 0);
    for (int i = 0; i < 5; i++)
        g_unix_fd_message_append_fd(G_UNIX_FD_MESSAGE(message), ends[1], NULL);
    g_assert_cmpint(g_socket_send_message(client, NULL, &text, 1, &message, 1, 0, NULL, NULL), >,
                    0);
    g_clear_object(&message);
    close(ends[1]);

    ControlRequest *request = next_request(f);
    int fd = control_request_take_fd(request);
    g_assert_cmpint(write(fd, "x", 1), ==, 1);
    close(fd);
    g_assert_cmpint(read(ends[0], &byte, 1), ==, 1);
    g_assert_cmpint(read(ends[0], &byte, 1), ==, 0); /* so the server kept none of the others */
    close(ends[0]);
    control_fail(request, "done");
}

static void test_explains_bad_requests(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    g_autofree char *endless = g_strnfill(2 * CONTROL_MAX_REQUEST_BYTES, ' ');
    const char *const cases[][2] = {
        {"status\n", "*not a JSON object*"},
        {"{\"version\": 1\n", "*not valid JSON*"},
        {"{\"version\": 2, \"command\": \"go\"}\n", "*version 1*"},
        {"{\"version\": 1, \"command\": 7}\n", "*the string*command*"},
        {endless, "*over the limit of 16384 bytes*"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GSocket) client = connect_client(f);

        say(client, cases[i][0]);
        assert_hears(client, cases[i][1]);
    }
}

static void test_stalled_reader_delays_nobody(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    g_autofree char *large = g_strnfill(1 << 20, 'x');
    g_autoptr(GSocket) stalled = connect_client(f);
    g_autoptr(GSocket) other = connect_client(f);

    say(stalled, REQUEST);
    ControlRequest *request = next_request(f);
    for (int i = 0; i < 4; i++)
        control_progress(request, object_with(large));
    say(other, REQUEST);
    control_fail(next_request(f), "served");
    assert_hears(other, "*served*");

    control_reply(request, object_with("last"));
    g_autofree char *heard = hear(stalled);
    g_assert_cmpuint(strlen(heard) >> 20, ==, 1); /* progress did not pile up */
    g_assert_true(g_str_has_suffix(heard, "\"last\"}}\n"));
}

static void test_bounds_its_clients(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    g_autoptr(GPtrArray) clients = g_ptr_array_new_with_free_func(g_object_unref);

    for (int i = 0; i <= CONTROL_MAX_CLIENTS; i++) {
        g_ptr_array_add(clients, connect_client(f));
        g_main_context_iteration(NULL, TRUE);
    }
    assert_hears(clients->pdata[CONTROL_MAX_CLIENTS], "*too many clients*");
}

static void test_refuses_other_users(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    struct stat status;

    g_assert_cmpint(stat(f->path, &status), ==, 0);
    g_assert_cmpuint(status.st_mode & 0777, ==, 0600);
    if (geteuid() != 0) {
        g_test_skip("needs root, to connect as another user");
        return;
    }
    /* The peer is checked even where the modes have been opened up. */
    g_assert_cmpint(chmod(f->directory, 0755) | chmod(f->path, 0666) | seteuid(NOBODY), ==, 0);
    g_autoptr(GSocket) client = connect_client(f);
    g_assert_cmpint(seteuid(0), ==, 0);
    say(client, REQUEST);
    while (g_main_context_iteration(NULL, FALSE))
        g_assert_cmpuint(f->requests.length, ==, 0);
    assert_hears(client, "*permission denied*");
}

#define ADD(NAME, TEST) g_test_add("/control/server/" NAME, Fixture, NULL, set_up, TEST, tear_down)

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD("replies-later", test_replies_later);
    ADD("notices-a-client-that-left", test_notices_a_client_that_left);
    ADD("request-outlives-the-server", test_request_outlives_the_server);
    ADD("passes-a-descriptor", test_passes_a_descriptor);
    ADD("explains-bad-requests", test_explains_bad_requests);
    ADD("stalled-reader-delays-nobody", test_stalled_reader_delays_nobody);
    ADD("bounds-its-clients", test_bounds_its_clients);
    ADD("refuses-other-users", test_refuses_other_users);
    return g_test_run();
}
