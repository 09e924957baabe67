/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtierd: start, signals and exit. */
#include <glib-unix.h>
#include <locale.h>
#include <stdio.h>
#include <systemd/sd-daemon.h>

#include "commands/commands.h"
#include "daemon/shield.h"
#include "host/host.h"
#include "util/clock.h"

#define EXIT_USAGE 2

#define LEAVE_POLL_MS 10
/* How long an exit waits for VMs that make no progress. */
#define LEAVE_PATIENCE_NS (10 * NS_PER_SECOND)

typedef struct {
    char **argv;
    char *program; /* the path that it was started from, where an upgrade puts its successor */
    Flags flags;
    Host *host;
    Commands *commands;
    bool leaving;
    bool done;
    uint64_t progress;
    uint64_t progress_ns;
} Daemon;

static void log_line(G_GNUC_UNUSED const char *domain, GLogLevelFlags level, const char *message,
                     G_GNUC_UNUSED void *data)
{
    bool is_warning = level & (G_LOG_LEVEL_ERROR | G_LOG_LEVEL_CRITICAL | G_LOG_LEVEL_WARNING);

    if (level & (G_LOG_LEVEL_DEBUG | G_LOG_LEVEL_INFO))
        return;
    if (g_log_writer_is_journald(STDERR_FILENO))
        fprintf(stderr, "%s%s\n", is_warning ? SD_WARNING : SD_INFO, message);
    else
        fprintf(stderr, "vmtierd: %s%s\n", is_warning ? "warning: " : "", message);
}

static gboolean watch_leaving(void *data)
{
    Daemon *daemon = data;
    uint64_t progress;
    bool waiting = host_is_leaving(daemon->host, &progress);

    if (progress != daemon->progress) {
        daemon->progress = progress;
        daemon->progress_ns = clock_now_ns();
        sd_notify(0, "EXTEND_TIMEOUT_USEC=30000000");
    }
    daemon->done |= !waiting || clock_now_ns() > daemon->progress_ns + LEAVE_PATIENCE_NS;
    return G_SOURCE_CONTINUE;
}

static void leave(Daemon *daemon)
{
    sd_notify(0, "STOPPING=1");
    daemon->leaving = true;
    daemon->progress_ns = clock_now_ns();
    host_leave(daemon->host);
    g_timeout_add(LEAVE_POLL_MS, watch_leaving, daemon);
}

static gboolean on_terminate(void *data)
{
    Daemon *daemon = data;

    if (daemon->leaving) {
        daemon->done = true;
    } else {
        g_message("releasing the VMs that fit in RAM; a second signal exits at once");
        leave(daemon);
    }
    return G_SOURCE_CONTINUE;
}

static Settings *load_settings(const Daemon *daemon, GError **error)
{
    g_autoptr(Settings) settings = settings_load(&daemon->flags, error);

    if (!settings || (!daemon->flags.rescue && !commands_check_config(settings->config, error)))
        return NULL;
    return g_steal_pointer(&settings);
}

/* No reason to stop serving faults: a metrics port that is taken, say. */
static void configure_commands(const Daemon *daemon)
{
    g_autoptr(GError) error = NULL;

    if (!daemon->flags.rescue &&
        !commands_configure(daemon->commands, host_config(daemon->host), &error))
        g_warning("%s", error->message);
}

static gboolean on_reload(void *data)
{
    Daemon *daemon = data;
    g_autoptr(GError) error = NULL;
    Settings *settings = load_settings(daemon, &error);

    if (settings) {
        host_reconfigure(daemon->host, settings);
        configure_commands(daemon);
        g_message("reloaded the settings");
    } else {
        g_warning("keeping the old settings: %s", error->message);
    }
    return G_SOURCE_CONTINUE;
}

static void on_successor_checked(GPid pid, int status, void *data)
{
    Daemon *daemon = data;

    g_spawn_close_pid(pid);
    if (daemon->leaving)
        return;
    if (!g_spawn_check_wait_status(status, NULL)) {
        g_warning("not restarting: %s does not run with these settings", daemon->program);
        return;
    }
    g_message("restarting as %s; evicted pages stay where they are", daemon->program);
    /* To the stores this is a crash, which they are made for. */
    close_range(STDERR_FILENO + 1, ~0U, CLOSE_RANGE_CLOEXEC);

    /* The descriptors that systemd passed to us are not passed on. */
    g_auto(GStrv) environment = g_environ_unsetenv(g_get_environ(), "LISTEN_PID");

    execve(daemon->program, daemon->argv, environment);
    g_warning("cannot run %s: %s", daemon->program, g_strerror(errno));
}

static gboolean on_upgrade(void *data)
{
    Daemon *daemon = data;
    g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
    g_autoptr(GError) error = NULL;
    GPid pid;

    g_strv_builder_add_many(builder, daemon->program, "--check-config", NULL);
    g_strv_builder_addv(builder, (const char **)daemon->argv + 1);

    g_auto(GStrv) check = g_strv_builder_end(builder);

    /* These flags let GLib use posix_spawn(): a fork would stall the fault threads. */
    if (g_spawn_async(NULL, check, NULL, G_SPAWN_DO_NOT_REAP_CHILD | G_SPAWN_LEAVE_DESCRIPTORS_OPEN,
                      NULL, NULL, &pid, &error))
        g_child_watch_add(pid, on_successor_checked, daemon);
    else
        g_warning("not restarting: %s", error->message);
    return G_SOURCE_CONTINUE;
}

static gboolean feed_watchdog(G_GNUC_UNUSED void *data)
{
    sd_notify(0, "WATCHDOG=1");
    return G_SOURCE_CONTINUE;
}

static void listen_to_signals(Daemon *daemon)
{
    uint64_t watchdog_us;

    signal(SIGPIPE, SIG_IGN);
    /* A tier past a file size limit is a full tier. */
    signal(SIGXFSZ, SIG_IGN);
    g_unix_signal_add(SIGTERM, on_terminate, daemon);
    g_unix_signal_add(SIGINT, on_terminate, daemon);
    g_unix_signal_add(SIGHUP, on_reload, daemon);
    g_unix_signal_add(SIGUSR2, on_upgrade, daemon);
    if (sd_watchdog_enabled(0, &watchdog_us) > 0)
        g_timeout_add((unsigned)(watchdog_us / 4000), feed_watchdog, NULL);
}

static int report(const GError *error, int status)
{
    fprintf(stderr, "vmtierd: %s\n", error->message);
    return status;
}

static int serve(Daemon *daemon, Settings *settings)
{
    g_autofree char *runtime_dir = g_strdup(settings->config->runtime_dir);
    g_autoptr(GError) error = NULL;

    shield_process();
    listen_to_signals(daemon);
    daemon->host = host_new(settings, daemon->flags.rescue, &error);
    if (!daemon->host)
        return report(error, EXIT_FAILURE);
    daemon->commands = commands_new(daemon->host, runtime_dir, &error);
    if (!daemon->commands)
        return report(error, EXIT_FAILURE);
    configure_commands(daemon);
    g_message("version " VMTIER_VERSION " is ready on %s", runtime_dir);
    sd_notify(0, "READY=1");
    if (daemon->flags.rescue)
        leave(daemon);
    while (!daemon->done)
        g_main_context_iteration(NULL, true);
    commands_free(daemon->commands);

    unsigned left = host_finish(daemon->host);

    if (daemon->flags.rescue && left == 0)
        g_message("every VM has all its pages and is detached");
    return daemon->flags.rescue && left > 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    g_auto(GStrv) arguments = g_strdupv(argv);
    g_autofree char *program = g_file_read_link("/proc/self/exe", NULL);
    Daemon daemon = {.argv = arguments, .program = program};
    g_autoptr(GError) error = NULL;
    int status = EXIT_SUCCESS;

    setlocale(LC_CTYPE, "");
    g_log_set_default_handler(log_line, NULL);
    if (!flags_parse(argc, argv, &daemon.flags, &error))
        return report(error, EXIT_USAGE);

    Settings *settings = load_settings(&daemon, &error);

    if (!settings) {
        status = report(error, EXIT_FAILURE);
    } else if (daemon.flags.check_config) {
        puts("The settings are valid.");
        settings_free(settings);
    } else {
        status = serve(&daemon, settings);
    }
    flags_clear(&daemon.flags);
    return status;
}
