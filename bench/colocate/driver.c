/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Sends requests at the times that a schedule gives, and writes each one's latency in nanoseconds.
 * A latency counts from the scheduled time, so a stall shows in every request that it holds up.
 * schedule.py makes the files.
 */
#include <err.h>
#include <glib.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "server.h"
#include "util/clock.h"

#define CONNECTIONS 8
/* In place of a value's number. */
#define READ       UINT32_MAX
#define READ_FRESH (UINT32_MAX - 1) /* of a key whose insert may still be on its way */
/* A value is a JSON object that starts with its own number. */
#define VALUE_PREFIX "{\"id\": "

typedef struct {
    uint64_t at_ns;
    uint32_t key;
    uint32_t value;
} Request;

typedef struct {
    const Server *server;
    const char *values;
    size_t value_count;
    const Request *requests;
    size_t count;
    uint64_t *latencies_ns;
    uint64_t start_ns;
    _Atomic size_t next;
} Run;

typedef struct {
    Run *run;
    void *link;
    GThread *thread;
} Connection;

static const char *value_of(const Run *run, size_t number)
{
    if (number >= run->value_count)
        errx(1, "there is no value %zu", number);
    return run->values + number * VALUE_BYTES;
}

static void read_and_check(const Connection *connection, const Request *request)
{
    const Run *run = connection->run;
    char value[VALUE_BYTES + 1] = "";

    if (!run->server->get(connection->link, request->key, value)) {
        if (request->value != READ_FRESH)
            errx(1, "key %u is lost", request->key);
        return;
    }

    size_t number = strtoul(value + strlen(VALUE_PREFIX), NULL, 10);

    if (memcmp(value, value_of(run, number), VALUE_BYTES) != 0)
        errx(1, "the value of key %u has changed", request->key);
}

static void *send_requests(void *data)
{
    const Connection *connection = data;
    Run *run = connection->run;

    for (size_t i = run->next++; i < run->count; i = run->next++) {
        const Request *request = &run->requests[i];
        uint64_t due_ns = run->start_ns + request->at_ns;
        struct timespec due = {(time_t)(due_ns / NS_PER_SECOND), (long)(due_ns % NS_PER_SECOND)};

        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &due, NULL);
        if (request->value >= READ_FRESH)
            read_and_check(connection, request);
        else
            run->server->put(connection->link, request->key, value_of(run, request->value));
        run->latencies_ns[i] = clock_now_ns() - due_ns;
    }
    return NULL;
}

static void *load(const char *path, size_t item_bytes, size_t *count)
{
    g_autoptr(GError) error = NULL;
    char *contents;

    if (!g_file_get_contents(path, &contents, count, &error))
        errx(1, "%s", error->message);
    *count /= item_bytes;
    return contents;
}

static const Server *server_named(const char *name)
{
    static const Server *const servers[] = {&redis_server, &memcached_server, &mariadb_server};

    for (size_t i = 0; i < G_N_ELEMENTS(servers); i++)
        if (strcmp(servers[i]->name, name) == 0)
            return servers[i];
    errx(2, "%s is not redis, memcached or mariadb", name);
}

int main(int argc, char **argv)
{
    if (argc != 6)
        errx(2, "usage: driver SERVER PORT VALUES SCHEDULE LATENCIES");

    Run run = {.server = server_named(argv[1])};
    Connection connections[CONNECTIONS];

    run.values = load(argv[3], VALUE_BYTES, &run.value_count);
    run.requests = load(argv[4], sizeof(Request), &run.count);
    run.latencies_ns = g_new0(uint64_t, run.count);
    for (size_t i = 0; i < CONNECTIONS; i++)
        connections[i] =
            (Connection){&run, run.server->connect((uint16_t)strtoul(argv[2], NULL, 10)), NULL};
    puts("started");
    fflush(stdout);
    run.start_ns = clock_now_ns();
    for (size_t i = 0; i < CONNECTIONS; i++)
        connections[i].thread = g_thread_new("connection", send_requests, &connections[i]);
    for (size_t i = 0; i < CONNECTIONS; i++)
        g_thread_join(connections[i].thread);
    if (!g_file_set_contents(argv[5], (const char *)run.latencies_ns,
                             (gssize)(run.count * sizeof(uint64_t)), NULL))
        errx(1, "cannot write %s", argv[5]);
    return 0;
}
