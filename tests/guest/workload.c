/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The self-verifying load of a test guest. tests/lib/workload.py drives it.
 *
 *   workload NAME start            leaves a process that holds the memory
 *   workload NAME COMMAND ARG...   has that process run one of the commands below
 *
 * A command prints JSON, or an error that starts with "error: ".
 */
#include "disk.h"
#include "hot.h"
#include "pages.h"

#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define MAX_WORDS       9
#define PAGEMAP_PRESENT (1ULL << 63)
#define PAGEMAP_FRAME   ((1ULL << 55) - 1)

typedef struct Workload {
    Pages pages;
    HotSet hot;
    DiskLoad disk;
} Workload;

typedef struct Command {
    const char *name;
    int argument_count;
    /* Returns NULL, or an error. If it prints nothing, the reply is the counters. */
    const char *(*run)(Workload *workload, char **arguments, FILE *reply);
} Command;

static size_t number(const char *text)
{
    return strtoul(text, NULL, 0);
}

/* fill PAGES text|random|zero SEED */
static const char *fill(Workload *workload, char **arguments, FILE *reply)
{
    static const char *const kinds[] = {
        [PAGE_TEXT] = "text", [PAGE_RANDOM] = "random", [PAGE_ZERO] = "zero"};

    (void)reply;
    for (PageKind kind = PAGE_TEXT; kind <= PAGE_ZERO; kind++) {
        if (strcmp(arguments[1], kinds[kind]) != 0)
            continue;
        if (!pages_grow(&workload->pages, number(arguments[0]), kind, number(arguments[2])))
            return "too many pages";
        return NULL;
    }
    return "the kinds are text, random and zero";
}

/* hot FIRST COUNT STRIDE THREADS PAUSE_MS WRITE STEP_MS */
static const char *start_hot(Workload *workload, char **arguments, FILE *reply)
{
    HotSpec spec = {
        .first = number(arguments[0]),
        .count = number(arguments[1]),
        .stride = number(arguments[2]),
        .threads = number(arguments[3]),
        .pause_ms = number(arguments[4]),
        .write = number(arguments[5]) != 0,
        .step_ms = number(arguments[6]),
    };

    (void)reply;
    if (spec.count == 0 || spec.stride == 0 ||
        spec.first + (spec.count - 1) * spec.stride >= workload->pages.count)
        return "the hot set must lie within the filled memory";
    if (spec.threads == 0 || spec.threads > HOT_MAX_THREADS)
        return "too few or too many threads";
    hot_start(&workload->hot, &spec);
    return NULL;
}

/* disk DEVICE THREADS PAGES_PER_REQUEST */
static const char *start_disk(Workload *workload, char **arguments, FILE *reply)
{
    size_t threads = number(arguments[1]);

    (void)reply;
    if (threads == 0 || threads > DISK_MAX_THREADS)
        return "too few or too many threads";
    return disk_start(&workload->disk, arguments[0], threads, number(arguments[2]));
}

/* stop hot|disk */
static const char *stop(Workload *workload, char **arguments, FILE *reply)
{
    (void)reply;
    if (strcmp(arguments[0], "hot") == 0)
        hot_stop(&workload->hot);
    else if (strcmp(arguments[0], "disk") == 0)
        disk_stop(&workload->disk);
    else
        return "stop either hot or disk";
    return NULL;
}

/* pass peek|check|rewrite: visits every page once. */
static const char *pass(Workload *workload, char **arguments, FILE *reply)
{
    bool (*visit)(Pages *, size_t);

    (void)reply;
    if (strcmp(arguments[0], "peek") == 0)
        visit = pages_peek;
    else if (strcmp(arguments[0], "check") == 0)
        visit = pages_check;
    else if (strcmp(arguments[0], "rewrite") == 0)
        visit = pages_rewrite;
    else
        return "the passes are peek, check and rewrite";
    for (size_t i = 0; i < workload->pages.count; i++)
        visit(&workload->pages, i);
    return NULL;
}

static const char *print_counters(Workload *workload, char **arguments, FILE *reply)
{
    (void)arguments;
    fprintf(reply,
            "{\"pid\": %d, \"pages\": %zu, \"bad\": %lu, \"operations\": %lu, "
            "\"disk_reads\": %lu, \"disk_writes\": %lu, \"disk_errors\": %lu}\n",
            getpid(), workload->pages.count, workload->pages.bad, workload->hot.operations,
            workload->disk.reads, workload->disk.writes, workload->disk.errors);
    return NULL;
}

/* Prints each page's guest frame: negated if the page is hot, and 0 if the guest swapped it out. */
static const char *print_frames(Workload *workload, char **arguments, FILE *reply)
{
    FILE *pagemap = fopen("/proc/self/pagemap", "re");
    uint64_t entry;

    (void)arguments;
    if (!pagemap)
        return "cannot open pagemap";
    fseek(pagemap, (long)((uintptr_t)workload->pages.bytes / PAGE_BYTES * sizeof entry), SEEK_SET);
    fputc('[', reply);
    for (size_t i = 0; i < workload->pages.count && fread(&entry, sizeof entry, 1, pagemap); i++) {
        long frame = entry & PAGEMAP_PRESENT ? (long)(entry & PAGEMAP_FRAME) : 0;

        fprintf(reply, "%s%ld", i > 0 ? "," : "", hot_contains(&workload->hot, i) ? -frame : frame);
    }
    fputs("]\n", reply);
    fclose(pagemap);
    return NULL;
}

static const Command commands[] = {
    {"fill", 3, fill},           {"hot", 7, start_hot}, {"disk", 3, start_disk},
    {"stop", 1, stop},           {"pass", 1, pass},     {"counters", 0, print_counters},
    {"frames", 0, print_frames},
};

static const char *dispatch(Workload *workload, char *line, FILE *reply)
{
    char *words[MAX_WORDS];
    int count = 0;

    while (line && count < MAX_WORDS)
        words[count++] = strsep(&line, " ");
    for (size_t i = 0; count > 0 && i < sizeof commands / sizeof *commands; i++) {
        if (strcmp(words[0], commands[i].name) == 0 && count - 1 == commands[i].argument_count)
            return commands[i].run(workload, words + 1, reply);
    }
    return "no such command, or the wrong number of arguments";
}

static void answer(Workload *workload, int client)
{
    char line[512] = "";
    char *text = NULL;
    size_t size = 0;
    FILE *reply = open_memstream(&text, &size);
    const char *error;

    if (!reply)
        err(1, "open_memstream");
    error = recv(client, line, sizeof line - 1, MSG_WAITALL) > 0 ? dispatch(workload, line, reply)
                                                                 : "no request";
    if (error)
        fprintf(reply, "error: %s\n", error);
    else if (ftell(reply) == 0)
        print_counters(workload, NULL, reply);
    fclose(reply);
    if (send(client, text, size, MSG_NOSIGNAL) < 0)
        warn("send");
    free(text);
}

static _Noreturn void serve(int listener, const struct sockaddr_un *address)
{
    static Workload workload;

    workload.hot.pages = &workload.pages;
    workload.disk.pages = &workload.pages;
    pages_init(&workload.pages);
    if (bind(listener, (const struct sockaddr *)address, sizeof *address) < 0 ||
        listen(listener, 8) < 0 || daemon(0, 0) < 0)
        err(1, "cannot start");
    dup2(open("/dev/console", O_WRONLY | O_NOCTTY | O_CLOEXEC), STDERR_FILENO);
    for (;;) {
        int client = accept(listener, NULL, NULL);

        if (client >= 0) {
            answer(&workload, client);
            close(client);
        }
    }
}

static int ask(int server, const struct sockaddr_un *address, char **words)
{
    char text[4096];
    size_t total = 0;
    bool failed = false;
    ssize_t size;

    if (connect(server, (const struct sockaddr *)address, sizeof *address) < 0)
        err(1, "not started, or ended");
    for (; *words; words++)
        dprintf(server, "%s%s", words[0], words[1] ? " " : "");
    shutdown(server, SHUT_WR);
    while ((size = read(server, text, sizeof text)) > 0) {
        failed |= total == 0 && text[0] == 'e';
        total += fwrite(text, 1, size, stdout);
    }
    if (total == 0)
        errx(1, "ended without a reply");
    return failed;
}

int main(int argc, char **argv)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int fd = socket(AF_UNIX, SOCK_STREAM, 0);

    if (argc < 3)
        errx(2, "usage: workload NAME COMMAND [ARGUMENT]...");
    /* An abstract name goes away with the process. */
    snprintf(address.sun_path + 1, sizeof address.sun_path - 1, "workload/%s", argv[1]);
    if (strcmp(argv[2], "start") == 0)
        serve(fd, &address);
    return ask(fd, &address, argv + 2);
}
