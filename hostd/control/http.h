/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Serves one page, /metrics, over HTTP from the main loop, with bounds on clients and time. */
#pragma once

#include <glib.h>

typedef struct HttpServer HttpServer;

/* Returns the page, for the server to free. */
typedef char *(*HttpRender)(void *data);

/* address is "IP:PORT", with an IPv6 address in brackets. */
HttpServer *http_server_new(const char *address, HttpRender render, void *data, GError **error);
void http_server_free(HttpServer *server);

const char *http_server_address(const HttpServer *server);
