/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A native stand-in for a VM, holding a copy of real guests' memory. It answers each command on
 * standard input with one line of JSON.
 */
#include <err.h>
#include <glib.h>
#include <stdio.h>
#include <stdlib.h>

#include "client.h"
#include "util/clock.h"
#include "util/frame.h"

/* Each of two streams reads this many pages, then skips as many. No run ends with a slab. */
#define STREAM_RUN 500U
/* In the hotspot pattern, this share of the touches goes to the remaining share of the pages. */
#define HOT_SHARE 0.8

typedef struct {
    char *memory;
    const char *data;
    FrameCount pages;
    FrameIndex *order; /* shuffled */
    GRand *random;
} Reader;

static void touch(const Reader *reader, FrameIndex page)
{
    uint64_t offset = frames_to_bytes(page);

    if (*(volatile uint64_t *)(reader->memory + offset) != *(uint64_t *)(reader->data + offset))
        errx(1, "page %u has changed", page);
}

/* Each pattern returns how many pages it has touched. */
static uint64_t read_in_order(const Reader *reader)
{
    for (FrameIndex page = 0; page < reader->pages; page++)
        touch(reader, page);
    return reader->pages;
}

/* Few enough that what is prefetched is hardly ever wanted. */
static uint64_t read_at_random(const Reader *reader)
{
    for (FrameIndex i = 0; i < reader->pages / 8; i++)
        touch(reader, reader->order[i]);
    return reader->pages / 8;
}

static uint64_t read_two_streams(const Reader *reader)
{
    uint64_t touched = 0;

    for (FrameIndex page = 0; page < reader->pages / 2; page++) {
        if (page / STREAM_RUN % 2)
            continue;
        touch(reader, page);
        touch(reader, reader->pages / 2 + page);
        touched += 2;
    }
    return touched;
}

static uint64_t read_hotspot(const Reader *reader)
{
    int hot = (int)(reader->pages * (1 - HOT_SHARE));

    for (FrameIndex i = 0; i < reader->pages; i++) {
        bool is_hot = g_rand_double(reader->random) < HOT_SHARE;

        touch(reader, reader->order[g_rand_int_range(reader->random, is_hot ? 0 : hot,
                                                     is_hot ? hot : (int)reader->pages)]);
    }
    return reader->pages;
}

static void answer(const Reader *reader, const char *command)
{
    static const struct {
        const char *name;
        uint64_t (*read)(const Reader *reader);
    } patterns[] = {{"sequential", read_in_order},
                    {"random", read_at_random},
                    {"streams", read_two_streams},
                    {"hotspot", read_hotspot}};
    uint64_t start_ns = clock_now_ns(), touched = 0;

    if (g_str_equal(command, "load")) {
        memcpy(reader->memory, reader->data, frames_to_bytes(touched = reader->pages));
    } else if (g_str_equal(command, "verify")) {
        if (memcmp(reader->memory, reader->data, frames_to_bytes(touched = reader->pages)) != 0)
            errx(1, "the memory has changed");
    }
    for (size_t i = 0; i < G_N_ELEMENTS(patterns); i++) {
        if (g_str_equal(command, patterns[i].name))
            touched = patterns[i].read(reader);
    }
    if (!touched)
        errx(2, "unknown command: %s", command);
    printf("{\"seconds\": %f, \"touched\": %" G_GUINT64_FORMAT "}\n",
           (double)(clock_now_ns() - start_ns) / NS_PER_SECOND, touched);
}

int main(int argc, char **argv)
{
    g_autoptr(GError) error = NULL;
    Reader reader = {.random = g_rand_new_with_seed(1)};
    char line[64], *data;
    size_t size_bytes;

    if (argc != 4)
        errx(2, "usage: reader SOCKET CLASS FILE");
    if (!g_file_get_contents(argv[3], &data, &size_bytes, &error))
        errx(1, "%s", error->message);
    Client *client = client_new(&(ClientOptions){
        .socket_path = argv[1], .name = "reader", .vm_class = argv[2], .size_bytes = size_bytes});
    client_attach(client);

    reader.memory = client_memory(client);
    reader.data = data;
    reader.pages = size_bytes / frame_size_bytes();
    reader.order = g_new0(FrameIndex, reader.pages);
    for (FrameIndex page = 0; page < reader.pages; page++) {
        int other = g_rand_int_range(reader.random, 0, (int)page + 1);

        reader.order[page] = reader.order[other];
        reader.order[other] = page;
    }
    setlinebuf(stdout);
    while (fgets(line, sizeof(line), stdin))
        answer(&reader, g_strchomp(line));
    return 0;
}
