/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A native stand-in for an LC guest that does nothing but touch all its pages. For each line on
 * standard input it runs for that many seconds, and answers with a line of JSON.
 */
#include <err.h>
#include <glib.h>
#include <stdio.h>
#include <sys/resource.h>

#include "client.h"
#include "util/clock.h"
#include "util/frame.h"

#define SIZE_BYTES (64 * MIB)
/* A group of touches takes a few tenths of this without a fault, and more with one. */
#define GROUP_PAGES 4U
#define STALL_NS    700U

static long minor_faults(void)
{
    struct rusage usage;

    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_minflt;
}

/* The time that this thread has waited for a CPU, which is the doing of the machine's other work.
 */
static double queued_seconds(void)
{
    g_autofree char *text = NULL;

    if (!g_file_get_contents("/proc/thread-self/schedstat", &text, NULL, NULL) ||
        !strchr(text, ' '))
        errx(1, "cannot read /proc/thread-self/schedstat");
    return g_ascii_strtod(strchr(text, ' '), NULL) / NS_PER_SECOND;
}

static void run(const volatile char *memory, double seconds)
{
    size_t page_bytes = frame_size_bytes();
    long faults_before = minor_faults();
    double queued = -queued_seconds();
    uint64_t now_ns = clock_now_ns();
    uint64_t end_ns = now_ns + (uint64_t)(seconds * NS_PER_SECOND);
    uint64_t touches = 0;
    uint64_t stalled_ns = 0;

    while (now_ns < end_ns) {
        uint64_t before_ns = now_ns;

        for (unsigned i = 0; i < GROUP_PAGES; i++)
            (void)memory[touches++ * page_bytes % SIZE_BYTES];
        now_ns = clock_now_ns();
        if (now_ns - before_ns > STALL_NS)
            stalled_ns += now_ns - before_ns;
    }
    queued += queued_seconds();
    printf("{\"touches_per_second\": %f, \"faults_per_second\": %f, \"running_share\": %f}\n",
           (double)touches / (seconds - queued), (double)(minor_faults() - faults_before) / seconds,
           (seconds - (double)stalled_ns / NS_PER_SECOND) / (seconds - queued));
}

int main(int argc, char **argv)
{
    char line[64];

    if (argc != 2)
        errx(2, "usage: toucher SOCKET");

    Client *client = client_new(&(ClientOptions){
        .socket_path = argv[1], .name = "toucher", .vm_class = "lc", .size_bytes = SIZE_BYTES});
    client_attach(client);
    memset(client_memory(client), 1, SIZE_BYTES);
    setlinebuf(stdout);
    while (fgets(line, sizeof line, stdin))
        run(client_memory(client), g_ascii_strtod(line, NULL));
    return 0;
}
