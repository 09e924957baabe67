/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <err.h>
#include <libmemcached/memcached.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "server.h"

/* A stall is a result, not a failure. */
#define TIMEOUT_MS 600000

static void check(const memcached_st *link, memcached_return_t result)
{
    if (result != MEMCACHED_SUCCESS && result != MEMCACHED_NOTFOUND)
        errx(1, "memcached: %s", memcached_strerror(link, result));
}

static void *memcached_open(uint16_t port)
{
    memcached_st *link = memcached_create(NULL);

    check(link, memcached_server_add(link, SERVER_HOST, port));
    check(link, memcached_behavior_set(link, MEMCACHED_BEHAVIOR_TCP_NODELAY, 1));
    check(link, memcached_behavior_set(link, MEMCACHED_BEHAVIOR_POLL_TIMEOUT, TIMEOUT_MS));
    check(link, memcached_version(link)); /* connects */
    return link;
}

static void memcached_put(void *link, uint32_t key, const char *value)
{
    char name[KEY_BYTES + 1];

    snprintf(name, sizeof name, KEY_FORMAT, key);
    check(link, memcached_set(link, name, KEY_BYTES, value, VALUE_BYTES, 0, 0));
}

static bool memcached_look_up(void *link, uint32_t key, char *value)
{
    char name[KEY_BYTES + 1];
    size_t size_bytes = 0;
    uint32_t flags;
    memcached_return_t result;

    snprintf(name, sizeof name, KEY_FORMAT, key);

    char *reply = memcached_get(link, name, KEY_BYTES, &size_bytes, &flags, &result);
    bool found = reply && size_bytes == VALUE_BYTES;

    check(link, result);
    if (found)
        memcpy(value, reply, VALUE_BYTES);
    free(reply);
    return found;
}

const Server memcached_server = {"memcached", memcached_open, memcached_put, memcached_look_up};
