/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A key-value server on loopback. Any failure ends the program. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define VALUE_BYTES 1000U /* as YCSB's ten fields of 100 */
#define KEY_FORMAT  "user%010u"
#define KEY_BYTES   14U
#define SERVER_HOST "127.0.0.1"

typedef struct {
    const char *name;
    void *(*connect)(uint16_t port);
    void (*put)(void *link, uint32_t key, const char *value);
    /* Returns false if the key has no value of VALUE_BYTES. */
    bool (*get)(void *link, uint32_t key, char *value);
} Server;

extern const Server mariadb_server;
extern const Server memcached_server;
extern const Server redis_server;
