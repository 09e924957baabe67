/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A self-verifying "VM" with no QEMU: it starts at once, faults at native speed, and can misbehave.
 * tests/lib/native.py drives it. Each command on standard input is answered with the counters.
 */
#include <err.h>
#include <fcntl.h>
#include <glib.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "../guest/pages.h"
#include "client.h"
#include "util/frame.h"
#include "vcpus.h"

#define MAX_WORDS   4
#define MAX_DISCARD 8
#define LOOK_PAGES  16
#define PAUSE_US    200
/* Steps of this many pages visit each once, and none after its neighbour. */
#define SCATTER 1000003U

typedef struct {
    Client *client;
    size_t capacity; /* pages */
    Pages pages;
    _Atomic size_t filled; /* pages.count, for other threads */
    GPtrArray *threads;
    _Atomic bool stopping;
    _Atomic unsigned long operations;
    _Atomic unsigned long discards;
    _Atomic uint64_t seed;
    size_t hot_pages;
    size_t pause_ms;
    _Atomic size_t next_visit;
    size_t grow_pages;
    PageKind grow_kind;
} NativeVm;

static void grow(NativeVm *vm, size_t count, PageKind kind)
{
    uint64_t seed = vm->seed++;

    if (count > vm->capacity - vm->pages.count)
        errx(2, "its RAM is too small");
    for (; count > 0 && !vm->stopping; count--) {
        pages_grow(&vm->pages, 1, kind, seed);
        vm->filled = vm->pages.count;
    }
}

static void *run_grow(void *data)
{
    NativeVm *vm = data;

    grow(vm, vm->grow_pages, vm->grow_kind);
    return NULL;
}

static void expect_zeros(NativeVm *vm, size_t first, size_t count)
{
    static const char zeros[PAGE_BYTES];

    for (size_t i = first; i < first + count; i++)
        vm->pages.bad += memcmp(pages_address(&vm->pages, i), zeros, PAGE_BYTES) != 0;
}

/* Gives pages up as a balloon would, expects zeros, and then writes them again. */
static void discard(NativeVm *vm, size_t first, size_t count)
{
    g_autofree Stamp *stamps = g_new0(Stamp, count);

    for (size_t i = 0; i < count; i++)
        stamps[i] = pages_hold(&vm->pages, first + i);

    /* Reading them first would bring them in, and so spare the daemon the harder case. */
    if (client_discard(vm->client, first * PAGE_BYTES, count * PAGE_BYTES) == 0) {
        vm->discards++;
        expect_zeros(vm, first, count);
    }
    for (size_t i = 0; i < count; i++) {
        pages_write(&vm->pages, first + i, stamps[i]);
        pages_release(&vm->pages, first + i, stamps[i]);
    }
}

/* Mostly an evicted page, after a pause if few are: the CPU is better spent on evicting. */
static size_t choose_page(const NativeVm *vm, uint64_t *state, size_t filled)
{
    size_t index = next_random(state) % filled;
    size_t count = MIN(LOOK_PAGES, filled - index);
    unsigned char resident[LOOK_PAGES];

    if (next_random(state) % 8 == 0 ||
        mincore(pages_address(&vm->pages, index), count * PAGE_BYTES, resident) < 0)
        return index;
    for (size_t i = 0; i < count; i++)
        if (!(resident[i] & 1))
            return index + i;
    g_usleep(PAUSE_US);
    return index;
}

/* Single pages, runs that set off the prefetch, and a few discards. */
static void *run_churn(void *data)
{
    NativeVm *vm = data;
    uint64_t state = vm->seed++;

    while (!vm->stopping) {
        size_t filled = vm->filled;
        size_t index = choose_page(vm, &state, filled);
        uint64_t dice = next_random(&state) % 256;
        size_t count = MIN(dice % 128 == 1 ? 24 : 1, filled - index);

        if (dice == 0)
            discard(vm, index, MIN(MAX_DISCARD, filled - index));
        for (size_t i = 0; i < count; i++)
            (dice < 128 ? pages_rewrite : pages_check)(&vm->pages, index + i);
        vm->operations += count;
    }
    return NULL;
}

/* A VM at ease: again and again it uses its hot pages, and one page of any kind. */
static void *run_serve(void *data)
{
    NativeVm *vm = data;
    uint64_t state = vm->seed++;

    while (!vm->stopping) {
        for (size_t i = 0; i < vm->hot_pages; i++)
            pages_peek(&vm->pages, i);
        pages_check(&vm->pages, next_random(&state) % vm->filled);
        g_usleep(vm->pause_ms * 1000);
    }
    return NULL;
}

/* Together, such threads check every page once. */
static void *run_visitor(void *data)
{
    NativeVm *vm = data;

    for (size_t visit; (visit = vm->next_visit++) < vm->filled;)
        pages_check(&vm->pages, visit * SCATTER % vm->filled);
    return NULL;
}

static void crowd(NativeVm *vm, size_t threads)
{
    vm->next_visit = 0;
    while (threads-- > 0)
        g_ptr_array_add(vm->threads, g_thread_new("visitor", run_visitor, vm));
    g_ptr_array_set_size(vm->threads, 0);
}

static long count_sleeps(void)
{
    struct rusage usage;

    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_nvcsw;
}

static void stop(NativeVm *vm)
{
    vm->stopping = true;
    g_ptr_array_set_size(vm->threads, 0);
    vm->stopping = false;
}

static void check(NativeVm *vm, size_t first, size_t count)
{
    for (size_t i = first; i < MIN(first + count, vm->filled); i++)
        pages_check(&vm->pages, i);
}

/* As a vhost-user back end would: through a mapping that the userfaultfd knows nothing of. */
static void bypass(const NativeVm *vm, size_t index)
{
    volatile char *page = mmap(NULL, PAGE_BYTES, PROT_READ, MAP_SHARED, client_memfd(vm->client),
                               (off_t)(index * PAGE_BYTES));

    if (page == MAP_FAILED)
        err(1, "mmap");
    (void)*page;
    munmap((void *)page, PAGE_BYTES);
}

static void misbehave(NativeVm *vm, const char *command, const size_t *numbers)
{
    if (strcmp(command, "deaf") == 0)
        client_set_deaf(vm->client, numbers[0]);
    else if (strcmp(command, "blocking") == 0)
        fcntl(client_userfaultfd(vm->client), F_SETFL, numbers[0] ? 0 : O_NONBLOCK);
    else if (strcmp(command, "bypass") == 0)
        bypass(vm, numbers[0]);
    else if (strcmp(command, "truncate") == 0 && ftruncate(client_memfd(vm->client), 1) == 0)
        vm->filled = 0;
    else
        errx(2, "cannot %s", command);
}

static void obey(NativeVm *vm, const char *command, const size_t *numbers)
{
    if (strcmp(command, "attach") == 0) {
        client_attach(vm->client);
    } else if (strcmp(command, "fill") == 0) {
        grow(vm, numbers[0], (PageKind)numbers[1]);
    } else if (strcmp(command, "grow") == 0) {
        vm->grow_pages = numbers[0];
        vm->grow_kind = (PageKind)numbers[1];
        g_ptr_array_add(vm->threads, g_thread_new("grow", run_grow, vm));
    } else if (strcmp(command, "churn") == 0) {
        g_ptr_array_add(vm->threads, g_thread_new("churn", run_churn, vm));
    } else if (strcmp(command, "serve") == 0) {
        vm->hot_pages = MIN(numbers[0], vm->filled);
        vm->pause_ms = numbers[1];
        g_ptr_array_add(vm->threads, g_thread_new("serve", run_serve, vm));
    } else if (strcmp(command, "crowd") == 0) {
        crowd(vm, numbers[0]);
    } else if (strcmp(command, "vcpus") == 0) {
        vcpus_touch(vm->pages.bytes, MIN(numbers[0], vm->filled));
    } else if (strcmp(command, "stop") == 0) {
        stop(vm);
    } else if (strcmp(command, "check") == 0) {
        check(vm, numbers[0], numbers[1]);
    } else if (strcmp(command, "zeros") == 0) {
        expect_zeros(vm, numbers[0], numbers[1]);
    } else if (strcmp(command, "scan") == 0) {
        client_scan(vm->client, numbers[0]);
    } else if (strcmp(command, "give-up") == 0) {
        client_discard(vm->client, numbers[0] * PAGE_BYTES, numbers[1] * PAGE_BYTES);
    } else if (strcmp(command, "pin") == 0) {
        client_pin(vm->client, numbers[0] * PAGE_BYTES, numbers[1] * PAGE_BYTES,
                   numbers[2] ? 1 : -1);
    } else if (strcmp(command, "counters") != 0) {
        misbehave(vm, command, numbers);
    }
}

static void join(void *thread)
{
    g_thread_join(thread);
}

int main(int argc, char **argv)
{
    static NativeVm vm;
    char line[256];

    if (argc != 9)
        errx(2, "usage: native-vm SOCKET NAME CLASS MIN MAX SHARES MIB SEED");

    ClientOptions options = {
        .socket_path = argv[1],
        .name = argv[2],
        .vm_class = argv[3],
        .min = argv[4],
        .max = argv[5],
        .shares = argv[6],
        .size_bytes = strtoull(argv[7], NULL, 10) * MIB,
    };

    vm.client = client_new(&options);
    vm.capacity = options.size_bytes / PAGE_BYTES;
    vm.seed = strtoull(argv[8], NULL, 10) << 32;
    vm.threads = g_ptr_array_new_with_free_func(join);
    pages_init(&vm.pages);
    vm.pages.bytes = client_memory(vm.client);
    while (fgets(line, sizeof line, stdin)) {
        g_auto(GStrv) words = g_strsplit(g_strchomp(line), " ", MAX_WORDS);
        size_t numbers[MAX_WORDS] = {0};

        for (unsigned i = 1; words[0] && words[i]; i++)
            numbers[i - 1] = strtoul(words[i], NULL, 10);
        obey(&vm, words[0] ? words[0] : "counters", numbers);
        printf("{\"pages\": %zu, \"bad\": %lu, \"operations\": %lu, \"discards\": %lu, "
               "\"engaged\": %s, \"sleeps\": %ld}\n",
               vm.filled, vm.pages.bad, vm.operations, vm.discards,
               client_is_engaged(vm.client) ? "true" : "false", count_sleeps());
        fflush(stdout);
    }
    /* Its threads may be waiting in a fault. */
    _exit(0);
}
