/* SPDX-License-Identifier: GPL-2.0-or-later */
/* `vmtier trace`: asks the daemon for one pass after another, and writes them to a file. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/signalfd.h>
#include <sys/socket.h>

#include "cli.h"
#include "policy/trace-format.h"
#include "util/clock.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/option.h"
#include "util/size.h"

typedef struct {
    uint64_t interval_ns;
    uint64_t duration_ns; /* 0 for no limit */
    gboolean stepped;
    const char *path;
    FILE *file;
    int socket_fd;
    int signal_fd;
    uint64_t passes;
    uint64_t time_ns; /* of the last pass */
    uint64_t written_bytes;
    bool vm_left;
} Recorder;

enum {
    OPTION_INTERVAL,
    OPTION_LENGTH,
};

/* The interval's default is one round of the default sampling period. */
static const OptionSpec option_table[] = {
    {"", "--interval", OPTION_DURATION, offsetof(Recorder, interval_ns), "187.5ms", 1e7, 3600e9,
     NULL},
    {"", "--duration", OPTION_DURATION, offsetof(Recorder, duration_ns), "0s", 0, 30 * 86400e9,
     NULL},
    {0},
};

static void recorder_clear(Recorder *recorder)
{
    if (recorder->file)
        fclose(recorder->file);
    fd_clear(&recorder->socket_fd);
    fd_clear(&recorder->signal_fd);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Recorder, recorder_clear)

static bool write_bytes(Recorder *recorder, const void *data, size_t size, GError **error)
{
    if (fwrite(data, 1, size, recorder->file) != size || fflush(recorder->file) != 0)
        return fail_errno(error, "cannot write %s", recorder->path);
    recorder->written_bytes += size;
    return true;
}

static bool write_record(Recorder *recorder, TraceRecordType type, uint64_t time_ns, GError **error)
{
    g_autoptr(GByteArray) bytes = g_byte_array_new();

    trace_put_record(bytes, &(TraceRecord){.type = type, .time_ns = time_ns});
    return write_bytes(recorder, bytes->data, bytes->len, error);
}

/* Waits until fd is readable or the time is up. Returns false if the user has had enough. */
static bool wait_for(const Recorder *recorder, int fd, int timeout_ms)
{
    struct pollfd fds[] = {{recorder->signal_fd, POLLIN, 0}, {fd, POLLIN, 0}};

    while (poll(fds, G_N_ELEMENTS(fds), timeout_ms) < 0 && errno == EINTR)
        continue;
    return fds[0].revents == 0;
}

static bool wait_for_line(const Recorder *recorder)
{
    char byte = 0;

    while (byte != '\n')
        if (!wait_for(recorder, STDIN_FILENO, -1) || read(STDIN_FILENO, &byte, 1) != 1)
            return false;
    return true;
}

/* Sets *done unless the recording has to end. */
static bool record_pass(Recorder *recorder, uint64_t time_ns, bool *done, GError **error)
{
    uint8_t packet[TRACE_PACKET_BYTES] = {TRACE_RECORD_PASS};

    *done = false;
    recorder->vm_left = send(recorder->socket_fd, packet, 1, MSG_NOSIGNAL) < 0;
    while (!recorder->vm_left && wait_for(recorder, recorder->socket_fd, -1)) {
        ssize_t size = recv(recorder->socket_fd, packet, sizeof packet, 0);

        if (size == 1) {
            *done = true;
            recorder->passes++;
            recorder->time_ns = time_ns;
            return write_record(recorder, TRACE_RECORD_PASS, time_ns, error);
        }
        recorder->vm_left = size <= 0;
        if (size > 0 && !write_bytes(recorder, packet, (size_t)size, error))
            return false;
    }
    return true;
}

/* Waits for the next pass and gives its time; false if there is to be none. */
static bool next_pass(const Recorder *recorder, uint64_t start_ns, uint64_t *time_ns)
{
    uint64_t interval_ns = recorder->interval_ns;

    if (recorder->duration_ns > 0 && recorder->time_ns >= recorder->duration_ns)
        return false;
    *time_ns = recorder->time_ns + interval_ns;
    if (recorder->stepped)
        return wait_for_line(recorder);

    /* A pass that took longer than the interval makes the next ones fall out. */
    uint64_t elapsed_ns = clock_now_ns() - start_ns;
    *time_ns = MAX(*time_ns, elapsed_ns / interval_ns * interval_ns);
    return wait_for(recorder, -1, (int)((MAX(*time_ns, elapsed_ns) - elapsed_ns) / NS_PER_MS));
}

static void show_progress(const Recorder *recorder)
{
    if (recorder->stepped) {
        cli_print("%" G_GUINT64_FORMAT, recorder->passes);
        fflush(stdout);
    } else if (isatty(STDERR_FILENO)) {
        fprintf(stderr, "\033[KRecording: %.0f s, %s. Ctrl-C ends it.\r",
                (double)recorder->time_ns / (double)NS_PER_SECOND,
                size_format(recorder->written_bytes).text);
    }
}

static bool record(Recorder *recorder, GError **error)
{
    uint64_t start_ns = 0;
    uint64_t time_ns = 0;
    bool done;

    do {
        if (!record_pass(recorder, time_ns, &done, error))
            return false;
        if (start_ns == 0)
            start_ns = clock_now_ns();
        if (done)
            show_progress(recorder);
    } while (done && next_pass(recorder, start_ns, &time_ns));
    if (!recorder->stepped && isatty(STDERR_FILENO))
        fputs("\033[K", stderr);
    return write_record(recorder, TRACE_RECORD_END, 0, error);
}

static JsonObject *connect_to_vm(const Cli *cli, Recorder *recorder, const char *vm, GError **error)
{
    g_autoptr(JsonObject) arguments = json_object_new();
    int pair[2];

    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair) < 0) {
        fail_errno(error, "cannot make a socket");
        return NULL;
    }

    auto_fd daemon_fd = pair[1];
    recorder->socket_fd = pair[0];
    member_set_string(arguments, "vm", vm);
    return cli_call(cli, &(CliCall){.command = "trace", .arguments = arguments, .fd = &daemon_fd},
                    error);
}

/* The file is opened only now, so that a mistyped VM name costs no earlier trace. */
static bool start(const Cli *cli, Recorder *recorder, const char *vm, GError **error)
{
    g_autoptr(JsonObject) reply = connect_to_vm(cli, recorder, vm, error);
    g_autoptr(GByteArray) bytes = g_byte_array_new();
    sigset_t signals;

    if (!reply)
        return false;

    /* What a guest touches, and when, can give its secrets away. */
    int fd = open(recorder->path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    recorder->file = fd < 0 ? NULL : fdopen(fd, "w");
    if (!recorder->file)
        return fail_errno(error, "cannot create %s", recorder->path);

    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    recorder->signal_fd = signalfd(-1, &signals, SFD_CLOEXEC);
    if (recorder->signal_fd < 0 || sigprocmask(SIG_BLOCK, &signals, NULL) < 0)
        return fail_errno(error, "cannot catch signals");

    bool ept = g_strcmp0(member_string(reply, "sampler"), "ept") == 0;
    trace_put_header(bytes,
                     &(TraceHeader){(uint32_t)frame_size_bytes(), member_uint(reply, "ram_bytes"),
                                    ept ? TRACE_SAMPLER_EPT : TRACE_SAMPLER_REFAULT});
    return write_bytes(recorder, bytes->data, bytes->len, error);
}

int cli_trace(Cli *cli, int argc, char **argv)
{
    g_auto(Recorder) recorder = {.socket_fd = -1, .signal_fd = -1};
    g_autofree char *interval = NULL;
    g_autofree char *duration = NULL;
    const GOptionEntry entries[] = {
        {"duration", 0, 0, G_OPTION_ARG_STRING, &duration, "Stop after this long, not at Ctrl-C",
         "TIME"},
        {"interval", 0, 0, G_OPTION_ARG_STRING, &interval, "The time between passes (187.5ms)",
         "TIME"},
        {"step", 0, 0, G_OPTION_ARG_NONE, &recorder.stepped,
         "Take a pass for each line of input, and print its number", NULL},
        {0},
    };
    g_auto(GStrv) operands = cli_parse(cli, argc, argv, entries, 2, 2);
    g_autoptr(GError) error = NULL;

    if (!operands)
        return EXIT_USAGE;
    options_init(option_table, &recorder);
    if (interval && !option_set(&option_table[OPTION_INTERVAL], &recorder, interval, &error))
        return cli_usage(cli, "--interval: %s", error->message);
    if (duration && !option_set(&option_table[OPTION_LENGTH], &recorder, duration, &error))
        return cli_usage(cli, "--duration: %s", error->message);
    recorder.path = operands[1];
    if (!start(cli, &recorder, operands[0], &error) || !record(&recorder, &error))
        return cli_fail("%s", error->message);
    if (recorder.vm_left)
        return cli_fail("the VM or the daemon went away; %s holds the first %.1f s", recorder.path,
                        (double)recorder.time_ns / (double)NS_PER_SECOND);
    if (!recorder.stepped)
        cli_print("Recorded %.1f s in %" G_GUINT64_FORMAT " passes (%s). Next: vmtier replay %s",
                  (double)recorder.time_ns / (double)NS_PER_SECOND, recorder.passes,
                  size_format(recorder.written_bytes).text, recorder.path);
    return EXIT_SUCCESS;
}
