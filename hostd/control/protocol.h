/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The control protocol, version 1: JSON objects, one per line, on a Unix stream socket. A client
 * sends one request, which may carry a descriptor. It gets any number of progress messages, then a
 * result or an error, and the connection ends. docs/control-protocol.md has the commands.
 */
#pragma once

#include <json-glib/json-glib.h>
#include <stdbool.h>
#include <stdint.h>

#define CONTROL_VERSION           1
#define CONTROL_MAX_REQUEST_BYTES ((size_t)16 << 10)
#define CONTROL_MAX_REPLY_BYTES   ((size_t)16 << 20)
#define CONTROL_MAX_NESTING       16

/* Parses one line, without its newline, and checks its version. */
JsonObject *control_parse(const char *line, size_t length, GError **error);
/* Parses a request, which has the string "command" and the object "arguments". */
JsonObject *control_parse_request(const char *line, size_t length, GError **error);
/* An empty message of this version. */
JsonObject *control_message_new(void);
/* JSON text with no final newline. It holds no control character that could steer a terminal. */
char *control_format(JsonObject *object, bool pretty);

/*
 * These read a member of an object that may be NULL. If it is missing or of another type they give
 * NULL, 0 or false; member_uint() gives 0 for a negative number too.
 */
const char *member_string(JsonObject *object, const char *name);
uint64_t member_uint(JsonObject *object, const char *name);
double member_double(JsonObject *object, const char *name);
bool member_bool(JsonObject *object, const char *name);
JsonObject *member_object(JsonObject *object, const char *name);
JsonArray *member_array(JsonObject *object, const char *name);
/* The objects in an array member, borrowed; none if there is no such array. */
GPtrArray *member_objects(JsonObject *object, const char *name);

/* NULL becomes null, and bytes that are not UTF-8 become U+FFFD. */
void member_set_string(JsonObject *object, const char *name, const char *value);
void member_set_uint(JsonObject *object, const char *name, uint64_t value);
