/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <err.h>
#include <hiredis.h>
#include <string.h>

#include "server.h"

static void *redis_connect(uint16_t port)
{
    redisContext *link = redisConnect(SERVER_HOST, port);

    if (!link || link->err)
        errx(1, "cannot connect to Redis: %s", link ? link->errstr : "no memory");
    return link;
}

static redisReply *checked(const redisContext *link, redisReply *reply)
{
    if (!reply || reply->type == REDIS_REPLY_ERROR)
        errx(1, "Redis: %s", reply ? reply->str : link->errstr);
    return reply;
}

static void redis_put(void *link, uint32_t key, const char *value)
{
    freeReplyObject(checked(
        link, redisCommand(link, "SET " KEY_FORMAT " %b", key, value, (size_t)VALUE_BYTES)));
}

static bool redis_get(void *link, uint32_t key, char *value)
{
    redisReply *reply = checked(link, redisCommand(link, "GET " KEY_FORMAT, key));
    bool found = reply->type == REDIS_REPLY_STRING && reply->len == VALUE_BYTES;

    if (found)
        memcpy(value, reply->str, VALUE_BYTES);
    freeReplyObject(reply);
    return found;
}

const Server redis_server = {"redis", redis_connect, redis_put, redis_get};
