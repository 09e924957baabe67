/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The process that `./run bench size` measures: requests of eight touches of random hot pages, on
 * one CPU. Its memory is attached to vmtierd, or is private, in small or in huge pages. It answers
 * each command on standard input with one line of JSON.
 */
#include <err.h>
#include <glib.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "../../tests/guest/pages.h"
#include "client.h"
#include "util/clock.h"
#include "util/frame.h"

#define TOUCHES    8
#define HUGE_BYTES (2 * MIB)
/* Latencies are counted in steps of 0.1 µs up to 1 ms, and of 0.1 ms from there. */
#define FINE_NS   100U
#define COARSE_NS 100000U
#define STEPS     10000U

typedef struct {
    Pages pages;
    uint32_t *hot;
    size_t hot_count;
    uint64_t random;
    int cpu;
    GThread *server;
    _Atomic bool stopping;
    _Atomic uint64_t interval_ns; /* 0 for flat out */
    _Atomic uint64_t requests;
    _Atomic uint32_t latencies[2 * STEPS];
} Load;

static void serve_one(Load *load)
{
    for (unsigned i = 0; i < TOUCHES; i++) {
        uint64_t random = next_random(&load->random);
        const volatile char *page =
            pages_address(&load->pages, load->hot[(random >> 32) * load->hot_count >> 32]);

        (void)page[random % PAGE_BYTES];
    }
}

static void count_latency(Load *load, uint64_t ns)
{
    size_t step = ns / FINE_NS < STEPS ? ns / FINE_NS : STEPS + MIN(ns / COARSE_NS, STEPS - 1);

    atomic_fetch_add_explicit(&load->latencies[step], 1, memory_order_relaxed);
}

/* A request is timed from when it was due. In between, the thread spins, as a polling vCPU does. */
static void *serve(void *data)
{
    Load *load = data;
    uint64_t interval_ns = load->interval_ns, requests = load->requests;
    cpu_set_t cpus;

    CPU_ZERO(&cpus);
    CPU_SET(load->cpu, &cpus);
    if (sched_setaffinity(0, sizeof cpus, &cpus) < 0)
        err(1, "cannot move to CPU %d", load->cpu);
    for (uint64_t due_ns = clock_now_ns(); !load->stopping; due_ns += interval_ns) {
        while (interval_ns > 0 && clock_now_ns() < due_ns)
            continue;
        serve_one(load);
        if (interval_ns > 0)
            count_latency(load, clock_now_ns() - due_ns);
        atomic_store_explicit(&load->requests, ++requests, memory_order_relaxed);
    }
    return NULL;
}

static void rest(Load *load)
{
    load->stopping = true;
    g_clear_pointer(&load->server, g_thread_join);
}

static void start(Load *load, uint64_t rate)
{
    rest(load);
    load->stopping = false;
    load->interval_ns = rate ? NS_PER_SECOND / rate : 0;
    load->server = g_thread_new("vcpu", serve, load);
}

static double quantile_us(const uint32_t *counts, uint64_t total, double share)
{
    size_t step = 0;

    for (uint64_t below = counts[0]; (double)below < share * (double)total; below += counts[step])
        step++;
    return (double)(step < STEPS ? (step + 1) * FINE_NS : (step - STEPS + 1) * COARSE_NS) /
           NS_PER_US;
}

/* The latencies are those since the last report. */
static void report(Load *load)
{
    g_autofree uint32_t *counts = g_new(uint32_t, 2UL * STEPS);
    uint64_t total = 0, stalled = 0;

    for (size_t step = 0; step < 2UL * STEPS; step++) {
        total += counts[step] = atomic_exchange(&load->latencies[step], 0);
        stalled += step >= STEPS ? counts[step] : 0;
    }
    printf("{\"requests\": %lu, \"seconds\": %f, \"p50_us\": %f, \"p99_us\": %f, \"max_us\": %f, "
           "\"over_1ms\": %lu, \"bad\": %lu}\n",
           (unsigned long)load->requests, (double)clock_now_ns() / NS_PER_SECOND,
           quantile_us(counts, total, 0.5), quantile_us(counts, total, 0.99),
           quantile_us(counts, total, 1), (unsigned long)stalled, load->pages.bad);
}

static void choose_hot_pages(Load *load, size_t pages, uint64_t percent, size_t clump)
{
    load->hot = g_new(uint32_t, pages);
    for (size_t first = 0; first < pages; first += clump) {
        bool is_hot = next_random(&load->random) % 100 < percent;

        for (size_t page = first; is_hot && page < MIN(first + clump, pages); page++)
            load->hot[load->hot_count++] = (uint32_t)page;
    }
    if (load->hot_count == 0)
        errx(2, "no page is hot");
}

static char *make_memory(const char *kind, uint64_t size_bytes)
{
    bool huge = strcmp(kind, "huge") == 0;

    if (huge || strcmp(kind, "small") == 0) {
        char *memory = mmap(NULL, size_bytes + HUGE_BYTES, PROT_READ | PROT_WRITE,
                            MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

        if (memory == MAP_FAILED ||
            madvise(memory, size_bytes + HUGE_BYTES, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE) < 0)
            err(1, "mmap");
        return memory + -(uintptr_t)memory % HUGE_BYTES;
    }

    Client *client = client_new(&(ClientOptions){
        .socket_path = kind, .name = "load", .vm_class = "lc", .size_bytes = size_bytes});

    client_attach(client);
    return client_memory(client);
}

int main(int argc, char **argv)
{
    static Load load;
    char line[64];

    if (argc != 7)
        errx(2, "usage: load small|huge|SOCKET MIB HOT_PERCENT CLUMP SEED CPU");

    size_t pages = strtoull(argv[2], NULL, 10) * MIB / PAGE_BYTES;

    load.random = strtoull(argv[5], NULL, 10);
    load.cpu = (int)strtol(argv[6], NULL, 10);
    pages_init(&load.pages);
    load.pages.bytes = make_memory(argv[1], pages * PAGE_BYTES);
    choose_hot_pages(&load, pages, strtoull(argv[3], NULL, 10),
                     MAX(strtoull(argv[4], NULL, 10), 1));
    setlinebuf(stdout);
    while (fgets(line, sizeof line, stdin)) {
        if (g_str_has_prefix(line, "fill"))
            pages_grow(&load.pages, pages, PAGE_TEXT, 1);
        if (g_str_has_prefix(line, "serve "))
            start(&load, strtoull(line + strlen("serve "), NULL, 10));
        if (g_str_has_prefix(line, "rest"))
            rest(&load);
        /* Every 61st page, which leaves the rest where they are. */
        for (size_t page = 0; g_str_has_prefix(line, "check") && page < pages; page += 61)
            pages_check(&load.pages, page);
        report(&load);
    }
    _exit(0);
}
