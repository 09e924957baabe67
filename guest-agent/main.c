/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtier-agent: carries the host's news to the guest module, and the guest's figures back. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <glob.h>
#include <libgen.h>
#include <limits.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "device.h"
#include "figures.h"

#define DEFAULT_DEVICE "/dev/vmtier"

typedef struct {
    int port;
    bool host_gone; /* the port then always polls as ready, so it is tried once a second */
    Device device;
    Session session;
} Agent;

static const char usage[] =
    "Usage: vmtier-agent [OPTION]...\n"
    "Keeps pages that the vmtier host has evicted out of this guest's swap.\n"
    "\n"
    "  --port PATH     the virtio-serial port (default: the one named " VMTIER_AGENT_CHANNEL ")\n"
    "  --device PATH   the guest module's device (default: " DEFAULT_DEVICE ")\n"
    "  --help          show this text\n"
    "  --version       show the version\n";

static void parse_arguments(int argc, char **argv, const char **port, const char **device)
{
    static const struct option options[] = {
        {"port", required_argument, NULL, 'p'},
        {"device", required_argument, NULL, 'd'},
        {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, 'v'},
        {0},
    };
    int option;

    while ((option = getopt_long(argc, argv, "h", options, NULL)) != -1) {
        switch (option) {
        case 'p':
            *port = optarg;
            break;
        case 'd':
            *device = optarg;
            break;
        case 'h':
            fputs(usage, stdout);
            exit(0);
        case 'v':
            puts("vmtier-agent " VMTIER_VERSION);
            exit(0);
        default:
            errx(2, "try 'vmtier-agent --help'");
        }
    }
    if (optind < argc)
        errx(2, "takes no arguments but options; try 'vmtier-agent --help'");
}

static bool names_our_channel(const char *name_path)
{
    char name[sizeof(VMTIER_AGENT_CHANNEL "\n") + 1];
    FILE *file = fopen(name_path, "re");
    bool ours =
        file && fgets(name, sizeof(name), file) && strcmp(name, VMTIER_AGENT_CHANNEL "\n") == 0;

    if (file)
        fclose(file);
    return ours;
}

/* Asks sysfs, since only udev makes the links in /dev/virtio-ports. */
static const char *find_port(char path[PATH_MAX])
{
    glob_t names = {0};

    path[0] = '\0';
    glob("/sys/class/virtio-ports/*/name", 0, NULL, &names);
    for (size_t i = 0; i < names.gl_pathc; i++)
        if (names_our_channel(names.gl_pathv[i]))
            snprintf(path, PATH_MAX, "/dev/%s", basename(dirname(names.gl_pathv[i])));
    globfree(&names);
    if (!path[0])
        errx(1,
             "this machine has no virtio-serial port named " VMTIER_AGENT_CHANNEL
             ". On the host, run 'vmtier set VM --prepare', then shut the VM down and start it.");
    return path;
}

static int open_port(const char *path)
{
    int port = open(path, O_RDWR | O_NONBLOCK | O_CLOEXEC | O_NOCTTY);
    struct stat info;

    if (port < 0 && errno == EBUSY)
        errx(1, "%s is in use: another vmtier-agent is running", path);
    if (port < 0 && errno == EACCES)
        errx(1, "no permission to open %s: run vmtier-agent as root", path);
    if (port < 0 || fstat(port, &info) < 0)
        err(1, "cannot open %s", path);
    if (!S_ISCHR(info.st_mode))
        errx(1, "%s is not a serial port; leave out --port to have it found", path);
    return port;
}

/* The news is needed most when memory is short, and must get there before kswapd does. */
static void get_ahead_of_reclaim(void)
{
    struct sched_param lowest = {.sched_priority = 1};

    if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) < 0)
        warn("cannot lock itself in memory, and may be late under pressure");
    if (sched_setscheduler(0, SCHED_FIFO, &lowest) < 0 && setpriority(PRIO_PROCESS, 0, -20) < 0)
        warn("cannot raise its priority, and may be late under load");
}

static void report(Agent *agent)
{
    VmtierAgentReport figures;

    figures_read("/proc", &figures);
    figures.hidden_bytes = device_hidden_bytes(&agent->device);
    session_report(&agent->session, &figures);
}

static void receive(Agent *agent)
{
    uint8_t bytes[4 * AGENT_MAX_MESSAGE];
    ssize_t size = read(agent->port, bytes, sizeof(bytes));
    bool was_in_step = agent->session.in_step;

    if (size < 0 && errno != EAGAIN && errno != EINTR)
        err(1, "the port is gone");
    if (size > 0)
        session_receive(&agent->session, bytes, (size_t)size);
    if (size == 0 && !agent->host_gone) {
        warnx("waiting for vmtierd on the host");
        session_restart(&agent->session, agent->device.fd >= 0);
    }
    agent->host_gone = size == 0;
    if (agent->session.in_step && !was_in_step) {
        warnx("connected to vmtierd%s", agent->session.can_hide ? "" : ", without the module");
        report(agent);
    }
}

static void transmit(Agent *agent)
{
    AgentWriter *writer = &agent->session.writer;
    ssize_t size = writer->size ? write(agent->port, writer->bytes, writer->size) : 0;

    if (size < 0 && errno != EAGAIN && errno != EINTR)
        err(1, "cannot write to the port");
    if (size > 0)
        agent_writer_consume(writer, (size_t)size);
}

static void every_second(Agent *agent)
{
    if (agent->device.fd < 0 && device_open(&agent->device))
        session_restart(&agent->session, true);
    if (!agent->host_gone)
        report(agent);
}

/* Any fatal signal ends it cleanly: the module releases every page as its device closes. */
static _Noreturn void run(Agent *agent)
{
    struct itimerspec period = {.it_value.tv_sec = 1, .it_interval.tv_sec = 1};
    int timer = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);

    if (timer < 0 || timerfd_settime(timer, 0, &period, NULL) < 0)
        err(1, "cannot make a timer");
    for (;;) {
        struct pollfd fds[] = {
            {.fd = timer, .events = POLLIN},
            {.fd = agent->port, .events = agent->session.writer.size ? POLLIN | POLLOUT : POLLIN},
        };
        uint64_t ticks;

        if (poll(fds, agent->host_gone ? 1 : 2, -1) < 0 && errno != EINTR)
            err(1, "cannot wait");
        receive(agent);
        if (fds[0].revents && read(timer, &ticks, sizeof(ticks)) > 0)
            every_second(agent);
        transmit(agent);
    }
}

int main(int argc, char **argv)
{
    Agent agent = {.device.path = DEFAULT_DEVICE};
    const char *port = NULL;
    char found[PATH_MAX];
    uint64_t seed;

    parse_arguments(argc, argv, &port, &agent.device.path);
    agent.port = open_port(port ? port : find_port(found));
    /* It need not be secret, so it does not wait for a new guest to gather entropy. */
    if (getrandom(&seed, sizeof(seed), GRND_INSECURE) < 0)
        seed = (uint64_t)time(NULL) << 32 | (uint64_t)getpid();
    get_ahead_of_reclaim();

    session_init(&agent.session, &device_sink, &agent.device, seed);
    session_restart(&agent.session, device_open(&agent.device));
    run(&agent);
}
