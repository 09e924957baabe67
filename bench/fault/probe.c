/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The process whose faults `./run bench fault` times. Its memory is attached to vmtierd, or is
 * private memory for the kernel to swap, or is a plain memfd, which a bare handler can serve. It
 * answers each command on standard input with one line of JSON.
 */
#include <err.h>
#include <fcntl.h>
#include <glib.h>
#include <linux/userfaultfd.h>
#include <lz4.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "client.h"
#include "util/clock.h"
#include "util/frame.h"

#define SEED 1

typedef struct {
    char *memory;
    size_t pages;
    const char *data; /* what the memory is to hold */
} Probe;

static double seconds_since(clockid_t clock, uint64_t start_ns)
{
    return (double)(clock_read_ns(clock) - start_ns) / NS_PER_SECOND;
}

static size_t count_resident(const Probe *probe)
{
    g_autofree unsigned char *states = g_malloc(probe->pages);
    size_t count = 0;

    if (mincore(probe->memory, frames_to_bytes(probe->pages), states) < 0)
        err(1, "mincore");
    for (size_t i = 0; i < probe->pages; i++)
        count += states[i] & 1;
    return count;
}

static uint32_t *shuffled_pages(const Probe *probe)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(SEED);
    uint32_t *order = g_new0(uint32_t, probe->pages);

    for (uint32_t i = 0; i < probe->pages; i++) {
        int other = g_rand_int_range(random, 0, (int)i + 1);

        order[i] = order[other];
        order[other] = i;
    }
    return order;
}

static void first_touch(const Probe *probe, bool in_order)
{
    g_autofree uint32_t *order = shuffled_pages(probe);
    uint64_t start_ns = clock_now_ns();

    for (size_t i = 0; i < probe->pages; i++)
        ((volatile char *)probe->memory)[frames_to_bytes(in_order ? i : order[i])] = 1;
    printf("{\"seconds\": %f}\n", seconds_since(CLOCK_MONOTONIC, start_ns));
}

static void load(Probe *probe, const char *path)
{
    size_t size_bytes = frames_to_bytes(probe->pages);
    int fd = open(path, O_RDONLY);

    probe->data = fd < 0 ? MAP_FAILED : mmap(NULL, size_bytes, PROT_READ, MAP_PRIVATE, fd, 0);
    if (probe->data == MAP_FAILED)
        err(1, "%s", path);
    close(fd);
    memcpy(probe->memory, probe->data, size_bytes);
    puts("{}");
}

static void page_out(const Probe *probe)
{
    uint64_t start_ns = clock_read_ns(CLOCK_PROCESS_CPUTIME_ID);

    if (madvise(probe->memory, frames_to_bytes(probe->pages), MADV_PAGEOUT) < 0)
        err(1, "MADV_PAGEOUT");
    printf("{\"cpu_seconds\": %f}\n", seconds_since(CLOCK_PROCESS_CPUTIME_ID, start_ns));
}

/* In a process of its own, as a daemon is, and at a fault thread's priority. */
static void handle_faults(const Probe *probe, int uffd, bool unpacks, int ready)
{
    size_t size = frame_size_bytes(), room = (size_t)LZ4_compressBound((int)size);
    char *stored = g_malloc(probe->pages * room), *page = aligned_alloc(size, size);
    int *lengths = g_new(int, probe->pages);
    struct uffd_msg fault;

    for (size_t i = 0; i < probe->pages; i++) {
        if (unpacks)
            lengths[i] = LZ4_compress_default(probe->data + i * size, stored + i * room, (int)size,
                                              (int)room);
        else
            memcpy(stored + i * size, probe->data + i * size, size);
    }
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){2});
    close(ready);
    while (read(uffd, &fault, sizeof fault) == sizeof fault) {
        size_t i = (fault.arg.pagefault.address - (uintptr_t)probe->memory) / size;
        const char *source = unpacks ? page : stored + i * size;

        if (unpacks)
            LZ4_decompress_safe(stored + i * room, page, lengths[i], (int)size);
        ioctl(uffd, UFFDIO_COPY,
              &(struct uffdio_copy){fault.arg.pagefault.address, (uintptr_t)source, .len = size});
    }
    _exit(1);
}

/* The least that a pager can do: it waits in read(), and copies a page or unpacks one. */
static void start_bare_handler(const Probe *probe, bool unpacks)
{
    int uffd = (int)syscall(SYS_userfaultfd, 0), ready[2];
    struct uffdio_register range = {{(uintptr_t)probe->memory, frames_to_bytes(probe->pages)},
                                    .mode = UFFDIO_REGISTER_MODE_MISSING};

    if (!probe->data || ioctl(uffd, UFFDIO_API, &(struct uffdio_api){.api = UFFD_API}) < 0 ||
        madvise(probe->memory, range.range.len, MADV_REMOVE) < 0 ||
        ioctl(uffd, UFFDIO_REGISTER, &range) < 0 || pipe(ready) < 0)
        err(1, "cannot start a handler");
    if (fork() == 0)
        handle_faults(probe, uffd, unpacks, ready[1]);
    close(ready[1]);
    if (read(ready[0], &uffd, 1) != 0)
        errx(1, "the handler has not started");
    puts("{}");
}

static int compare_times(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left;
    uint64_t b = *(const uint64_t *)right;

    return (a > b) - (a < b);
}

static void time_faults(const Probe *probe)
{
    g_autofree uint32_t *order = shuffled_pages(probe);
    g_autofree uint64_t *times_ns = g_new(uint64_t, probe->pages);
    size_t resident = count_resident(probe);

    /* Its own first touches are not to be timed. */
    memset(times_ns, 1, probe->pages * sizeof *times_ns);
    for (size_t i = 0; i < probe->pages; i++) {
        uint64_t start_ns = clock_now_ns();

        (void)((volatile char *)probe->memory)[frames_to_bytes(order[i])];
        times_ns[i] = clock_now_ns() - start_ns;
    }
    if (!probe->data || memcmp(probe->memory, probe->data, frames_to_bytes(probe->pages)) != 0)
        errx(1, "the memory has changed");
    qsort(times_ns, probe->pages, sizeof *times_ns, compare_times);

    uint64_t p50_ns = times_ns[probe->pages / 2];
    uint64_t p99_ns = times_ns[probe->pages * 99 / 100];

    printf("{\"p50_us\": %f, \"p99_us\": %f, \"resident_before\": %zu}\n",
           (double)p50_ns / NS_PER_US, (double)p99_ns / NS_PER_US, resident);
}

static char *make_memory(const char *kind, uint64_t size_bytes)
{
    if (strcmp(kind, "private") == 0) {
        char *memory =
            mmap(NULL, size_bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

        /* A whole huge page would bypass zswap. */
        if (memory == MAP_FAILED || madvise(memory, size_bytes, MADV_NOHUGEPAGE) < 0)
            err(1, "mmap");
        return memory;
    }

    Client *client = client_new(&(ClientOptions){
        .socket_path = kind, .name = "probe", .vm_class = "lc", .size_bytes = size_bytes});

    if (strcmp(kind, "memfd") != 0)
        client_attach(client);
    return client_memory(client);
}

int main(int argc, char **argv)
{
    char line[4096];

    if (argc != 3)
        errx(2, "usage: probe private|memfd|SOCKET MIB");

    uint64_t size_bytes = strtoull(argv[2], NULL, 10) * MIB;
    Probe probe = {make_memory(argv[1], size_bytes), size_bytes / frame_size_bytes(), NULL};

    setlinebuf(stdout);
    while (fgets(line, sizeof line, stdin)) {
        g_strchomp(line);
        if (g_str_has_prefix(line, "load "))
            load(&probe, line + strlen("load "));
        else if (g_str_has_prefix(line, "first-touch "))
            first_touch(&probe, g_str_has_suffix(line, " in-order"));
        else if (strcmp(line, "page-out") == 0)
            page_out(&probe);
        else if (g_str_has_prefix(line, "bare "))
            start_bare_handler(&probe, g_str_has_suffix(line, " lz4"));
        else if (strcmp(line, "time-faults") == 0)
            time_faults(&probe);
        else
            errx(2, "unknown command: %s", line);
    }
    return 0;
}
