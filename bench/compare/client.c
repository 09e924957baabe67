/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * An open-loop Redis client: YCSB's mix B with Poisson arrivals, timed from when each request was
 * due. It shares the server's CPU and spins there at the lowest priority, since waking an idle CPU
 * takes longer than a request. It answers each command on standard input with one line of JSON:
 *
 *   fill                      sets every key, and reads it back
 *   serve RATE                requests a second, from now on
 *   send COUNT                so many requests as fast as they go, untimed, in place of `serve`
 *   keys FIRST COUNT PERCENT  zipfian over so much of the keys, in COUNT orders from number FIRST
 *   report                    the latencies since the last report
 */
#include <err.h>
#include <fcntl.h>
#include <glib.h>
#include <hiredis.h>
#include <math.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../../tests/guest/pages.h"
#include "../colocate/server.h"
#include "util/clock.h"

#define ZIPF_EXPONENT  0.99
#define SCATTER_PRIME  2654435761U
#define WRITE_SHARE    0.05
#define BATCH_REQUESTS 250U
/* Latencies are counted in 16 steps for each doubling, from 1 µs. */
#define STEPS_PER_DOUBLING 16
#define STEPS              (26UL * STEPS_PER_DOUBLING)

typedef struct {
    uint64_t random;
    uint64_t due_ns;
} Arrivals;

typedef struct {
    redisContext *link;
    char *values;
    uint32_t value_count;
    uint32_t key_count;
    uint64_t random;
    double rate;
    _Atomic uint32_t first_order, order_count, percent;
    _Atomic uint64_t unanswered;
    _Atomic uint64_t latencies[STEPS];
} Client;

static double random_share(uint64_t *state)
{
    return (double)(next_random(state) >> 11) * 0x1p-53;
}

static void arrive(Arrivals *arrivals, double rate)
{
    arrivals->due_ns +=
        (uint64_t)(-log1p(-random_share(&arrivals->random)) * (double)NS_PER_SECOND / rate);
}

static uint32_t next_key(Client *client)
{
    double top = pow(client->key_count / 100.0 * client->percent, 1 - ZIPF_EXPONENT);
    double rank = pow((top - 1) * random_share(&client->random) + 1, 1 / (1 - ZIPF_EXPONENT)) - 1;
    uint64_t order = client->first_order + next_random(&client->random) % client->order_count;

    return (uint32_t)(((uint64_t)rank + order * client->key_count / 7) * SCATTER_PRIME %
                      client->key_count);
}

static const char *value_at(const Client *client, uint64_t number)
{
    return client->values + number % client->value_count * VALUE_BYTES;
}

static void append_set(Client *client, uint32_t key)
{
    redisAppendCommand(client->link, "SET " KEY_FORMAT " %b", key,
                       value_at(client, next_random(&client->random)), (size_t)VALUE_BYTES);
}

static void append_get(Client *client, uint32_t key)
{
    redisAppendCommand(client->link, "GET " KEY_FORMAT, key);
}

/* A value holds its own number, as its first. */
static void check_and_free(const Client *client, redisReply *reply)
{
    if (reply->type != REDIS_REPLY_STATUS &&
        (reply->type != REDIS_REPLY_STRING || reply->len != VALUE_BYTES ||
         memcmp(
             reply->str,
             value_at(client, strtoull(reply->str + strcspn(reply->str, "0123456789"), NULL, 10)),
             VALUE_BYTES) != 0))
        errx(1, "a key is lost or changed: %.60s", reply->str ? reply->str : "nil");
    freeReplyObject(reply);
}

static void require(const Client *client, int status)
{
    if (status != REDIS_OK)
        errx(1, "Redis: %s", client->link->errstr);
}

static void append_request(Client *client, G_GNUC_UNUSED uint32_t number)
{
    if (random_share(&client->random) < WRITE_SHARE)
        append_set(client, next_key(client));
    else
        append_get(client, next_key(client));
}

static void send_all(Client *client, uint32_t total,
                     void (*append)(Client *client, uint32_t number))
{
    for (uint32_t first = 0; first < total; first += BATCH_REQUESTS) {
        uint32_t count = MIN(BATCH_REQUESTS, total - first);
        void *reply;

        for (uint32_t i = 0; i < count; i++)
            append(client, first + i);
        for (uint32_t i = 0; i < count; i++) {
            require(client, redisGetReply(client->link, &reply));
            check_and_free(client, reply);
        }
    }
}

/* Replies come in order, so a second copy of the arrivals says when each was due. */
static void take_replies(Client *client, Arrivals *answered)
{
    void *reply;

    require(client, redisBufferRead(client->link));

    uint64_t now_ns = clock_now_ns();

    while (require(client, redisGetReplyFromReader(client->link, &reply)), reply) {
        double step = STEPS_PER_DOUBLING * log2((double)(now_ns - answered->due_ns) / NS_PER_US);

        client->latencies[(size_t)CLAMP(step, 0, STEPS - 1)]++;
        client->unanswered--;
        arrive(answered, client->rate);
        check_and_free(client, reply);
    }
}

static void *serve(void *data)
{
    Client *client = data;
    Arrivals sent = {next_random(&client->random), clock_now_ns()}, answered = sent;
    int is_written = true;

    if (sched_setscheduler(0, SCHED_IDLE, &(struct sched_param){0}) < 0 ||
        fcntl(client->link->fd, F_SETFL, O_NONBLOCK) < 0)
        err(1, "cannot prepare to serve");
    client->link->flags &= ~REDIS_BLOCK;
    for (;;) {
        for (; sent.due_ns <= clock_now_ns(); arrive(&sent, client->rate)) {
            append_request(client, 0);
            client->unanswered++;
            is_written = false;
        }
        if (!is_written)
            require(client, redisBufferWrite(client->link, &is_written));
        if (client->unanswered > 0)
            take_replies(client, &answered);
        /* Even this priority gets a turn now and then, and the server would wait until a tick. */
        if (client->unanswered > 0)
            sched_yield();
    }
    return NULL;
}

static void report(Client *client)
{
    printf("\"unanswered\": %lu", (unsigned long)client->unanswered);
    for (size_t step = 0; step < STEPS; step++) {
        uint64_t count = atomic_exchange(&client->latencies[step], 0);

        if (count > 0)
            printf(", \"%zu\": %lu", step, (unsigned long)count);
    }
}

static uint32_t number_at(char **words, unsigned index)
{
    return index < g_strv_length(words) ? (uint32_t)strtoul(words[index], NULL, 10) : 0;
}

int main(int argc, char **argv)
{
    Client client = {.order_count = 1, .percent = 100};
    size_t size_bytes;
    char line[64];

    if (argc != 5 || !g_file_get_contents(argv[2], &client.values, &size_bytes, NULL))
        errx(2, "usage: client SOCKET VALUES KEYS SEED");
    client.value_count = (uint32_t)(size_bytes / VALUE_BYTES);
    client.key_count = number_at(argv, 3);
    if (client.value_count == 0 || client.key_count == 0)
        errx(2, "there must be a whole value in %s, and one key or more", argv[2]);
    client.random = number_at(argv, 4);
    client.link = redisConnectUnix(argv[1]);
    require(&client, client.link->err ? REDIS_ERR : REDIS_OK);
    setlinebuf(stdout);
    while (fgets(line, sizeof line, stdin)) {
        g_auto(GStrv) words = g_strsplit(line, " ", 0);

        putchar('{');
        if (g_str_has_prefix(line, "report")) {
            report(&client);
        } else if (g_str_has_prefix(line, "send ") && client.rate == 0) {
            send_all(&client, number_at(words, 1), append_request);
        } else if (g_str_has_prefix(line, "fill")) {
            send_all(&client, client.key_count, append_set);
            /* Or Redis would still be growing its table, in pauses of a millisecond. */
            send_all(&client, client.key_count, append_get);
        } else if (g_str_has_prefix(line, "serve ") && client.rate == 0) {
            client.rate = number_at(words, 1);
            g_thread_unref(g_thread_new("client", serve, &client));
        } else if (g_str_has_prefix(line, "keys ")) {
            client.first_order = number_at(words, 1);
            client.order_count = MAX(number_at(words, 2), 1);
            client.percent = number_at(words, 3);
        }
        puts("}");
    }
    _exit(0);
}
