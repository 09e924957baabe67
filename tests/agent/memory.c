/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Memory of a chosen kind, for the guests of the agent's tests and benchmark.
 *
 *   memory hold anon|huge|shmem|FILE MIB   leaves a process that holds the memory, and prints its
 *                                          pid and the address. SIGUSR1 makes it lock the memory,
 *                                          SIGUSR2 split its huge pages.
 *   memory frames PID MIB ADDRESS          prints the frames that this memory is in now
 *   memory churn scan|skewed MIB VISITS    fills the memory, then checks and changes pages
 */
#include <err.h>
#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define PAGE_BYTES    4096UL
#define HUGE_BYTES    (512 * PAGE_BYTES)
#define PAGE_WORDS    (PAGE_BYTES / sizeof(uint64_t))
#define PAGEMAP_FRAME ((1ULL << 55) - 1)

static char *map(const char *kind, size_t size)
{
    bool is_file = kind[0] == '/';
    int fd = is_file ? open(kind, O_RDONLY) : -1;
    int flags = is_file || strcmp(kind, "shmem") == 0 ? MAP_SHARED : MAP_PRIVATE;
    char *bytes = mmap(NULL, size + HUGE_BYTES, is_file ? PROT_READ : PROT_READ | PROT_WRITE,
                       is_file ? flags : flags | MAP_ANONYMOUS | MAP_NORESERVE, fd, 0);

    if (bytes == MAP_FAILED)
        err(1, "cannot map %s", kind);
    bytes += -(uintptr_t)bytes % HUGE_BYTES;
    madvise(bytes, size, strcmp(kind, "huge") == 0 ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
    return bytes;
}

static void print_frames(const char *pid, uintptr_t address, size_t size)
{
    char path[64];
    int pagemap;

    snprintf(path, sizeof(path), "/proc/%s/pagemap", pid);
    pagemap = open(path, O_RDONLY);
    if (pagemap < 0)
        err(1, "cannot open %s", path);
    for (size_t offset = 0; offset < size; offset += PAGE_BYTES) {
        uint64_t entry;
        off_t position = (off_t)((address + offset) / PAGE_BYTES * sizeof(entry));

        if (pread(pagemap, &entry, sizeof(entry), position) != sizeof(entry))
            err(1, "cannot read pagemap");
        printf(" %llu", entry & PAGEMAP_FRAME);
    }
    printf("\n");
    close(pagemap);
}

static _Noreturn void obey_signals(char *bytes, size_t size, const sigset_t *signals)
{
    for (;;) {
        if (sigwaitinfo(signals, NULL) == SIGUSR1) {
            mlock(bytes, size);
            continue;
        }
        /* Advice on a part of a huge page splits it. */
        madvise(bytes, size, MADV_NOHUGEPAGE);
        for (size_t offset = 0; offset < size; offset += HUGE_BYTES)
            madvise(bytes + offset, PAGE_BYTES, MADV_COLD);
    }
}

/* The caller's pipe closes, and its command ends, once the address is printed. */
static void hold(const char *kind, size_t size)
{
    sigset_t signals;
    char *bytes;

    sigemptyset(&signals);
    sigaddset(&signals, SIGUSR1);
    sigaddset(&signals, SIGUSR2);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    if (fork() != 0)
        return;
    setsid();

    bytes = map(kind, size);
    for (size_t offset = 0; offset < size; offset += PAGE_BYTES) {
        if (kind[0] == '/')
            (void)*(volatile char *)(bytes + offset);
        else
            bytes[offset] = bytes[offset + PAGE_BYTES - 1] = 1;
    }
    printf("%d %ju\n", getpid(), (uintmax_t)(uintptr_t)bytes);
    fflush(stdout);
    close(STDOUT_FILENO);
    close(STDERR_FILENO);
    obey_signals(bytes, size, &signals);
}

static uint64_t next_random(uint64_t *state)
{
    *state = *state * 6364136223846793005ULL + 1442695040888963407ULL;
    return *state >> 24;
}

/* Four visits in five go to one page in five. */
static size_t skewed_page(uint64_t *state, size_t pages)
{
    return next_random(state) % (next_random(state) % 5 ? pages / 5 : pages);
}

static void churn(bool skewed, size_t size, size_t visits)
{
    uint64_t(*page)[PAGE_WORDS] = (void *)map("anon", size);
    size_t pages = size / PAGE_BYTES;
    uint64_t *stamps = calloc(pages, sizeof(*stamps));
    uint64_t state = 1;

    if (!stamps || pages < 5)
        errx(1, "cannot churn that much");
    for (size_t index = 0; index < pages; index++) {
        for (size_t word = 0; word < PAGE_WORDS; word++)
            page[index][word] = next_random(&state) * state;
        stamps[index] = page[index][0];
    }
    for (size_t visit = 0; visit < visits; visit++) {
        size_t index = skewed ? skewed_page(&state, pages) : visit % pages;

        if (page[index][0] != stamps[index])
            errx(1, "page %zu is wrong", index);
        page[index][0] = ++stamps[index];
    }
    free(stamps);
}

int main(int argc, char **argv)
{
    size_t size = argc > 3 ? strtoul(argv[3], NULL, 10) << 20 : 0;

    if (argc == 4 && strcmp(argv[1], "hold") == 0)
        hold(argv[2], size);
    else if (argc == 5 && strcmp(argv[1], "frames") == 0)
        print_frames(argv[2], strtoul(argv[4], NULL, 10), size);
    else if (argc == 5 && strcmp(argv[1], "churn") == 0)
        churn(strcmp(argv[2], "skewed") == 0, size, strtoul(argv[4], NULL, 10));
    else
        errx(2, "usage: memory hold KIND MIB | frames PID MIB ADDRESS | churn PATTERN MIB VISITS");
    return 0;
}
