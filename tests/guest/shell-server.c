/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Runs the host's shell commands in a test guest, one at a time, over a virtio-serial port.
 *
 *   request:  "\nID HEX(COMMAND) .\n"
 *   reply:    "\nID STATUS HEX(OUTPUT) .\n"
 *
 * A save or a migration can cut either short. The newline in front and the dot behind make that
 * plain, and the host asks again: a repeated ID gets the same reply without a second run.
 */
#include <err.h>
#include <fcntl.h>
#include <glob.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define RETRY_US 50000

typedef struct Result {
    char id[64];
    int status;
    int output;
} Result;

/* Returns -1 until the kernel has found and named the port. */
static int open_port(const char *name)
{
    glob_t found;
    int port = -1;

    if (glob("/sys/class/virtio-ports/*/name", 0, NULL, &found) != 0)
        return -1;
    for (size_t i = 0; i < found.gl_pathc && port < 0; i++) {
        FILE *file = fopen(found.gl_pathv[i], "re");
        char text[128];
        char device[64] = "/dev/";

        if (!file)
            continue;
        if (fscanf(file, "%127s", text) == 1 && strcmp(text, name) == 0 &&
            sscanf(found.gl_pathv[i], "/sys/class/virtio-ports/%32[^/]", device + 5) == 1)
            port = open(device, O_RDWR | O_CLOEXEC);
        fclose(file);
    }
    globfree(&found);
    return port;
}

/* The port reads as ended for as long as the host is away. */
static void read_line(FILE *port, char **line, size_t *capacity)
{
    while (getline(line, capacity, port) < 0) {
        clearerr(port);
        usleep(RETRY_US);
    }
}

static void decode_hex(char *text)
{
    size_t size = strlen(text) / 2;

    for (size_t i = 0; i < size; i++) {
        char digits[] = {text[2 * i], text[2 * i + 1], '\0'};

        text[i] = (char)strtol(digits, NULL, 16);
    }
    text[size] = '\0';
}

static bool parse_request(char *line, char **id, char **command)
{
    const char *end;

    *id = strsep(&line, " ");
    *command = strsep(&line, " ");
    end = strsep(&line, " ");
    if (!*command || !end || strcmp(end, ".\n") != 0)
        return false;
    decode_hex(*command);
    return true;
}

/* Output goes to a file, not a pipe, so that a command may leave others running behind it. */
static void run(const char *command, Result *result)
{
    int status = 0;
    pid_t child;

    if (result->output >= 0)
        close(result->output);
    result->output = memfd_create("output", MFD_CLOEXEC);
    child = fork();
    if (child == 0) {
        dup2(open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
        dup2(result->output, STDOUT_FILENO);
        dup2(result->output, STDERR_FILENO);
        execl("/bin/sh", "sh", "-c", command, NULL);
        _exit(127);
    }
    if (child < 0 || waitpid(child, &status, 0) < 0)
        result->status = 126;
    else
        result->status = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

static void reply(FILE *port, const Result *result)
{
    static const char digits[] = "0123456789abcdef";
    unsigned char bytes[4096];
    off_t offset = 0;
    ssize_t size;

    fprintf(port, "\n%s %d ", result->id, result->status);
    while ((size = pread(result->output, bytes, sizeof bytes, offset)) > 0) {
        for (ssize_t i = 0; i < size; i++) {
            putc_unlocked(digits[bytes[i] >> 4], port);
            putc_unlocked(digits[bytes[i] & 15], port);
        }
        offset += size;
    }
    fputs(" .\n", port);
    fflush(port);
}

int main(int argc, char **argv)
{
    Result result = {.output = -1};
    char *line = NULL;
    size_t capacity = 0;
    FILE *requests;
    FILE *replies;
    int port;

    if (argc != 2)
        errx(2, "usage: shell-server PORT_NAME");
    while ((port = open_port(argv[1])) < 0)
        usleep(RETRY_US);
    requests = fdopen(port, "r");
    replies = fdopen(port, "w");
    if (!requests || !replies)
        err(1, "fdopen");

    for (;;) {
        char *id;
        char *command;

        read_line(requests, &line, &capacity);
        if (!parse_request(line, &id, &command))
            continue;
        if (strcmp(id, result.id) != 0) {
            snprintf(result.id, sizeof result.id, "%s", id);
            run(command, &result);
        }
        reply(replies, &result);
    }
}
