/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "control/protocol.h"

#include <string.h>
#include <sys/socket.h>

#include "util/error.h"

/* The value of the \uXXXX that text starts with, or -1. */
static int unicode_escape(const char *text)
{
    int value = 0;

    if (text[0] != '\\' || text[1] != 'u')
        return -1;
    for (int i = 2; i < 6; i++) {
        if (!g_ascii_isxdigit(text[i]))
            return -1;
        value = value * 16 + g_ascii_xdigit_value(text[i]);
    }
    return value;
}

/* The length of the escape that text starts with; 0 if it is malformed or stands for NUL. */
static size_t escape_length(const char *text)
{
    int value = unicode_escape(text);

    if (text[1] != 'u')
        return text[1] && strchr("\"\\/bfnrt", text[1]) ? 2 : 0;
    if (value >= 0xd800 && value < 0xdc00) {
        int low = unicode_escape(text + 6);
        return low >= 0xdc00 && low < 0xe000 ? 12 : 0;
    }
    return value > 0 && (value < 0xdc00 || value >= 0xe000) ? 6 : 0;
}

/* Returns the closing quote of the string that starts after text, or NULL. */
static const char *skip_string(const char *text)
{
    for (text++; *text != '"';) {
        size_t length = *text == '\\' ? escape_length(text) : (unsigned char)*text >= ' ';

        if (!length)
            return NULL;
        text += length;
    }
    return text;
}

/*
 * json-glib recurses without limit, mishandles bad escapes, and takes comments, single quotes and
 * further values after the first. Only text with none of these reaches it.
 */
static bool screen(const char *text, GError **error)
{
    int depth = 0;
    const char *at = text + strspn(text, " \t\r");

    if (*at != '{')
        return fail(error, VMTIER_ERROR_INVALID, "the message is not a JSON object");
    do {
        if (*at == '"')
            at = skip_string(at);
        else if (*at == '{' || *at == '[')
            depth++;
        else if (*at == '}' || *at == ']')
            depth--;
        else if (!*at || !strchr(" \t\r:,+-.0123456789Eaeflnrstu", *at))
            at = NULL;
        if (depth > CONTROL_MAX_NESTING)
            return fail(error, VMTIER_ERROR_INVALID, "the message is nested over %d deep",
                        CONTROL_MAX_NESTING);
    } while (at && at++ && depth > 0);

    if (!at || at[strspn(at, " \t\r")])
        return fail(error, VMTIER_ERROR_INVALID, "the message is not valid JSON");
    return true;
}

JsonObject *control_parse(const char *line, size_t length, GError **error)
{
    if (!g_utf8_validate_len(line, length, NULL)) {
        fail(error, VMTIER_ERROR_INVALID, "the message is not valid UTF-8");
        return NULL;
    }

    g_autofree char *text = g_strndup(length ? line : "", length);
    if (!screen(text, error))
        return NULL;

    g_autoptr(JsonNode) root = json_from_string(text, NULL);
    if (!root || !JSON_NODE_HOLDS_OBJECT(root)) {
        fail(error, VMTIER_ERROR_INVALID, "the message is not valid JSON");
        return NULL;
    }
    if (member_uint(json_node_get_object(root), "version") != CONTROL_VERSION) {
        fail(error, VMTIER_ERROR_VERSION,
             "the message is not of control protocol version %d; use a vmtier and a vmtierd of "
             "the same release",
             CONTROL_VERSION);
        return NULL;
    }
    return json_node_dup_object(root);
}

JsonObject *control_parse_request(const char *line, size_t length, GError **error)
{
    g_autoptr(JsonObject) request = control_parse(line, length, error);

    if (!request)
        return NULL;
    if (!json_object_has_member(request, "arguments"))
        json_object_set_object_member(request, "arguments", json_object_new());
    if (!member_string(request, "command") || !member_object(request, "arguments")) {
        fail(error, VMTIER_ERROR_INVALID,
             "a request has the string \"command\", and may have the object \"arguments\"");
        return NULL;
    }
    return g_steal_pointer(&request);
}

JsonObject *control_message_new(void)
{
    JsonObject *message = json_object_new();

    json_object_set_int_member(message, "version", CONTROL_VERSION);
    return message;
}

char *control_format(JsonObject *object, bool pretty)
{
    g_autoptr(JsonNode) root = json_node_init_object(json_node_alloc(), object);
    g_autofree char *text = json_to_string(root, pretty);
    GString *safe = g_string_new(NULL);

    /* json-glib lets U+001F and the C1 controls through. A bare newline is only layout. */
    for (const char *at = text; *at; at = g_utf8_next_char(at)) {
        gunichar c = g_utf8_get_char(at);

        if (c != '\n' && g_unichar_iscntrl(c))
            g_string_append_printf(safe, "\\u%04x", c);
        else
            g_string_append_unichar(safe, c);
    }
    return g_string_free(safe, FALSE);
}

static JsonNode *member_of_type(JsonObject *object, const char *name, GType type)
{
    JsonNode *node = object ? json_object_get_member(object, name) : NULL;

    return node && json_node_get_value_type(node) == type ? node : NULL;
}

const char *member_string(JsonObject *object, const char *name)
{
    JsonNode *node = member_of_type(object, name, G_TYPE_STRING);

    return node ? json_node_get_string(node) : NULL;
}

uint64_t member_uint(JsonObject *object, const char *name)
{
    JsonNode *node = member_of_type(object, name, G_TYPE_INT64);

    return node && json_node_get_int(node) > 0 ? (uint64_t)json_node_get_int(node) : 0;
}

double member_double(JsonObject *object, const char *name)
{
    JsonNode *node = member_of_type(object, name, G_TYPE_DOUBLE);

    if (!node)
        node = member_of_type(object, name, G_TYPE_INT64);
    return node ? json_node_get_double(node) : 0;
}

bool member_bool(JsonObject *object, const char *name)
{
    JsonNode *node = member_of_type(object, name, G_TYPE_BOOLEAN);

    return node && json_node_get_boolean(node);
}

JsonObject *member_object(JsonObject *object, const char *name)
{
    JsonNode *node = member_of_type(object, name, JSON_TYPE_OBJECT);

    return node ? json_node_get_object(node) : NULL;
}

JsonArray *member_array(JsonObject *object, const char *name)
{
    JsonNode *node = member_of_type(object, name, JSON_TYPE_ARRAY);

    return node ? json_node_get_array(node) : NULL;
}

GPtrArray *member_objects(JsonObject *object, const char *name)
{
    JsonArray *array = member_array(object, name);
    GPtrArray *objects = g_ptr_array_new();

    for (unsigned i = 0; array && i < json_array_get_length(array); i++) {
        JsonNode *node = json_array_get_element(array, i);

        if (JSON_NODE_HOLDS_OBJECT(node))
            g_ptr_array_add(objects, json_node_get_object(node));
    }
    return objects;
}

void member_set_string(JsonObject *object, const char *name, const char *value)
{
    g_autofree char *valid = value ? g_utf8_make_valid(value, -1) : NULL;

    if (valid)
        json_object_set_string_member(object, name, valid);
    else
        json_object_set_null_member(object, name);
}

void member_set_uint(JsonObject *object, const char *name, uint64_t value)
{
    json_object_set_int_member(object, name, (int64_t)MIN(value, (uint64_t)INT64_MAX));
}
