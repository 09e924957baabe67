/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A client of Redis or memcached, with YCSB's key distributions and 95% reads. */
#include <err.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "load.h"

#define SOCKET_PATH   "/tmp/server.sock"
#define PIPELINE      25U
#define WRITE_SHARE   0.05
#define KEY_FORMAT    "user%010u"
#define SCATTER_PRIME 2654435761U

typedef struct {
    bool redis;
    FILE *out, *in;
    unsigned keys;
    unsigned value_bytes;
    char *value;
    unsigned pending;
} Client;

/* Gray et al.'s generator, as in YCSB. */
typedef struct {
    unsigned count;
    double theta, zeta, eta;
} Zipfian;

static Client connect_client(char **words)
{
    struct sockaddr_un address = {AF_UNIX, SOCKET_PATH};
    int fd = socket(AF_UNIX, SOCK_STREAM, 0);

    if (connect(fd, (struct sockaddr *)&address, sizeof address) < 0)
        err(1, "cannot connect to " SOCKET_PATH);

    Client client = {strcmp(words[0], "redis") == 0,
                     fdopen(fd, "w"),
                     fdopen(dup(fd), "r"),
                     parse_number(words[1]),
                     parse_number(words[2]),
                     NULL,
                     0};
    client.value = allocate(client.value_bytes + 2, 1);
    for (unsigned i = 0; i < client.value_bytes; i++)
        client.value[i] = (char)('a' + random_bits() % 26);
    setvbuf(client.out, allocate(1, 1 << 16), _IOFBF, 1 << 16);
    setvbuf(client.in, allocate(1, 1 << 16), _IOFBF, 1 << 16);
    return client;
}

/* A miss is an error: every key asked for has been stored. */
static void read_reply(Client *client)
{
    char line[128] = "";
    char *got = fgets(line, sizeof line, client->in);

    if (got && (strcmp(line, "+OK\r\n") == 0 || strcmp(line, "STORED\r\n") == 0))
        return;
    if (!got || (client->redis ? line[0] != '$' || line[1] == '-' : line[0] != 'V') ||
        fread(client->value, client->value_bytes + 2, 1, client->in) != 1 ||
        (!client->redis && !fgets(line, sizeof line, client->in)))
        errx(1, "unexpected reply: %s", line);
}

static void drain(Client *client)
{
    fflush(client->out);
    for (; client->pending > 0; client->pending--)
        read_reply(client);
}

static void request(Client *client, unsigned key, bool store)
{
    if (!store)
        fprintf(client->out, "get " KEY_FORMAT "\r\n", key);
    else if (client->redis)
        fprintf(client->out, "*3\r\n$3\r\nSET\r\n$14\r\n" KEY_FORMAT "\r\n$%u\r\n", key,
                client->value_bytes);
    else
        fprintf(client->out, "set " KEY_FORMAT " 0 0 %u\r\n", key, client->value_bytes);
    if (store) {
        fwrite(client->value, client->value_bytes, 1, client->out);
        fputs("\r\n", client->out);
    }
    if (++client->pending == PIPELINE)
        drain(client);
}

void run_fill(char **words)
{
    Client client = connect_client(words);

    for (unsigned key = 0; key < client.keys; key++)
        request(&client, key, true);
    drain(&client);
}

static Zipfian zipfian_new(unsigned count, double theta)
{
    Zipfian zipfian = {count, theta, 0, 0};

    for (unsigned rank = 1; rank <= count; rank++)
        zipfian.zeta += pow(rank, -theta);
    zipfian.eta = (1 - pow(2.0 / count, 1 - theta)) / (1 - (1 + pow(0.5, theta)) / zipfian.zeta);
    return zipfian;
}

static unsigned zipfian_rank(const Zipfian *zipfian)
{
    double unit = random_unit();

    if (unit * zipfian->zeta < 1 + pow(0.5, zipfian->theta))
        return unit * zipfian->zeta >= 1;
    return (unsigned)(zipfian->count *
                      pow(zipfian->eta * (unit - 1) + 1, 1 / (1 - zipfian->theta)));
}

/* skew is Zipf's exponent, or for a hotspot the share of requests that go to 1 - skew of the keys.
 */
static unsigned choose_key(Client *client, const char *distribution, const Zipfian *zipfian,
                           bool store)
{
    double skew = zipfian->theta;

    if (strcmp(distribution, "zipfian") == 0)
        return (unsigned)((uint64_t)zipfian_rank(zipfian) * SCATTER_PRIME % client->keys);
    if (strcmp(distribution, "latest") == 0)
        return store ? client->keys++ : client->keys - 1 - zipfian_rank(zipfian) % client->keys;
    if (strcmp(distribution, "uniform") == 0)
        return (unsigned)(random_bits() % client->keys);
    if (strcmp(distribution, "hotspot") != 0)
        errx(2, "%s is not zipfian, latest, hotspot or uniform", distribution);

    bool hot = random_unit() < skew;
    return (unsigned)(client->keys *
                      (hot ? random_unit() * (1 - skew) : 1 - skew + random_unit() * skew));
}

void run_requests(char **words)
{
    Client client = connect_client(words);
    Zipfian zipfian = zipfian_new(client.keys, parse_number(words[4]) / 100.0);
    unsigned per_step = parse_number(words[5]);

    while (next_step()) {
        for (unsigned i = 0; i < per_step; i++) {
            bool store = random_unit() < WRITE_SHARE;

            request(&client, choose_key(&client, words[3], &zipfian, store), store);
        }
        drain(&client);
    }
}
