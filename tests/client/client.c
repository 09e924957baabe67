/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "client.h"

#include <err.h>
#include <fcntl.h>
#include <glib.h>
#include <linux/userfaultfd.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>

#include "util/fd.h"
#include "util/frame.h"
#include "util/lock.h"
#include "vmtier/attach.h"

#define SERIAL        1
#define RECONNECT_US  20000
#define REFUSED_US    500000
#define NO_ANSWER_YET (-1)
#define HUGE_BYTES    (2 * MIB)

struct Client {
    ClientOptions options;
    char *memory;
    int memfd;
    int pins_fd;
    _Atomic uint32_t *pins;
    _Atomic int uffd;
    uint8_t instance[16];
    _Atomic bool engaged;
    _Atomic bool deaf;
    VmtierReason refusal; /* the last one */

    pthread_mutex_t discard_lock; /* one discard at a time, and none while engaging */
    pthread_mutex_t lock;         /* guards the rest */
    pthread_cond_t answered;
    int socket; /* -1 until the VM is described */
    uint32_t scan_thread;
    int discard_answer;
};

/* Aligned for huge pages. */
static void *map(int fd, uint64_t size_bytes)
{
    char *address =
        mmap(NULL, size_bytes + HUGE_BYTES, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (address == MAP_FAILED || fd < 0 || ftruncate(fd, (off_t)size_bytes) < 0)
        err(1, "cannot make shared memory");
    address = mmap(address + -(uintptr_t)address % HUGE_BYTES, size_bytes, PROT_READ | PROT_WRITE,
                   MAP_SHARED | MAP_FIXED, fd, 0);
    if (address == MAP_FAILED)
        err(1, "cannot map shared memory");
    return address;
}

Client *client_new(const ClientOptions *options)
{
    Client *client = g_new0(Client, 1);

    client->options = *options;
    client->memfd = memfd_create("memory-backend-memfd", MFD_ALLOW_SEALING);
    client->memory = map(client->memfd, options->size_bytes);
    client->pins_fd = memfd_create("pins", MFD_ALLOW_SEALING);
    client->pins =
        map(client->pins_fd, ((options->size_bytes >> VMTIER_PIN_SHIFT) + 1) * sizeof(uint32_t));
    if (fcntl(client->pins_fd, F_ADD_SEALS, F_SEAL_SHRINK) < 0 ||
        getrandom(client->instance, sizeof client->instance, 0) < 0)
        err(1, "cannot set up the client");
    client->uffd = -1;
    client->socket = -1;
    lock_init(&client->lock);
    lock_init(&client->discard_lock);
    pthread_cond_init(&client->answered, NULL);
    return client;
}

char *client_memory(const Client *client)
{
    return client->memory;
}

int client_memfd(const Client *client)
{
    return client->memfd;
}

int client_userfaultfd(const Client *client)
{
    return client->uffd;
}

bool client_is_engaged(const Client *client)
{
    return client->engaged;
}

void client_set_deaf(Client *client, bool deaf)
{
    client->deaf = deaf;
}

/* A failure shows as the end of the connection at the next read. */
static void send_with(int socket, const void *message, size_t size, const int *fds, size_t count)
{
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(2 * sizeof(int))] = {0};
    struct iovec data = {(void *)message, size};
    struct msghdr header = {.msg_iov = &data, .msg_iovlen = 1};

    if (count > 0) {
        header.msg_control = control;
        header.msg_controllen = CMSG_SPACE(count * sizeof(int));
        *CMSG_FIRSTHDR(&header) =
            (struct cmsghdr){CMSG_LEN(count * sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
        memcpy(control + CMSG_LEN(0), fds, count * sizeof(int));
    }
    sendmsg(socket, &header, MSG_NOSIGNAL);
}

#define SEND(socket, type, ...) send_with(socket, &(type){__VA_ARGS__}, sizeof(type), NULL, 0)

static void make_userfaultfd(Client *client, int device)
{
    struct uffdio_api api = {
        .api = UFFD_API,
        .features = UFFD_FEATURE_MISSING_SHMEM | UFFD_FEATURE_WP_HUGETLBFS_SHMEM |
                    UFFD_FEATURE_PAGEFAULT_FLAG_WP | UFFD_FEATURE_THREAD_ID,
    };

    client->uffd = device >= 0 ? ioctl(device, USERFAULTFD_IOC_NEW, O_CLOEXEC | O_NONBLOCK)
                               : (int)syscall(SYS_userfaultfd, O_CLOEXEC | O_NONBLOCK);
    if (client->uffd < 0 || ioctl(client->uffd, UFFDIO_API, &api) < 0)
        err(1, "cannot make a userfaultfd");
    madvise(client->memory, client->options.size_bytes, MADV_NOHUGEPAGE);
}

#define SET_TEXT(field, text) g_strlcpy(field, (text) ? (text) : "", sizeof(field))

static void describe(Client *client, int socket)
{
    const ClientOptions *options = &client->options;
    VmtierHello hello = {
        .type = VMTIER_MSG_HELLO,
        .magic = VMTIER_ATTACH_MAGIC,
        .version = VMTIER_ATTACH_VERSION,
        .flags = VMTIER_HELLO_TAKES_ADVICE | (client->engaged ? VMTIER_HELLO_ENGAGED : 0),
        .page_size = (uint32_t)frame_size_bytes(),
    };
    VmtierBlock block = {VMTIER_MSG_BLOCK, 0, SERIAL, (uintptr_t)client->memory,
                         options->size_bytes};
    VmtierMap layout = {VMTIER_MSG_MAP, 1, {{0, {SERIAL, 0, options->size_bytes}}}};

    memcpy(hello.instance, client->instance, sizeof hello.instance);
    SET_TEXT(hello.name, options->name);
    SET_TEXT(hello.vm_class, options->vm_class);
    SET_TEXT(hello.min, options->min);
    SET_TEXT(hello.max, options->max);
    SET_TEXT(hello.shares, options->shares);

    LOCK_SCOPE(&client->lock);
    send_with(socket, &hello, sizeof hello, (int[]){client->uffd}, 1);
    send_with(socket, &block, sizeof block, (int[]){client->memfd, client->pins_fd}, 2);
    send_with(socket, &layout, offsetof(VmtierMap, entries[1]), NULL, 0);
    SEND(socket, VmtierScan, VMTIER_MSG_SCAN, client->scan_thread);
    SEND(socket, VmtierSignal, VMTIER_MSG_READY, 0);
    client->socket = socket;
}

static void answer_discard(Client *client, int answer)
{
    LOCK_SCOPE(&client->lock);
    if (client->discard_answer == NO_ANSWER_YET)
        client->discard_answer = answer;
    pthread_cond_signal(&client->answered);
}

static void engage(Client *client, int socket)
{
    /* A discard that waits for the daemon holds the lock, but then we are engaged already. */
    if (!client->engaged) {
        LOCK_SCOPE(&client->discard_lock);
        client->engaged = true;
    }
    SEND(socket, VmtierSignal, VMTIER_MSG_ENGAGED, 0);
}

typedef union {
    uint32_t type;
    VmtierReason reason;
    VmtierDrop drop;
    VmtierDone done;
} Incoming;

static void advise(const Client *client, int socket, const VmtierDrop *drop, int advice)
{
    uint32_t error = 0;

    for (uint32_t i = 0; i < drop->count; i++)
        if (madvise(client->memory + drop->ranges[i].offset, drop->ranges[i].size, advice) < 0)
            error = (uint32_t)errno;
    SEND(socket, VmtierDone, VMTIER_MSG_DROPPED, error, drop->sequence);
}

static void handle(Client *client, int socket, const Incoming *message, int passed)
{
    switch (message->type) {
    case VMTIER_MSG_WELCOME:
        if (client->uffd < 0)
            make_userfaultfd(client, passed);
        describe(client, socket);
        break;
    case VMTIER_MSG_ENGAGE:
        engage(client, socket);
        break;
    case VMTIER_MSG_DISENGAGE:
        client->engaged = false;
        SEND(socket, VmtierSignal, VMTIER_MSG_DISENGAGED, 0);
        break;
    case VMTIER_MSG_DROP:
        advise(client, socket, &message->drop, MADV_DONTNEED);
        break;
    case VMTIER_MSG_HUGE:
        advise(client, socket, &message->drop, MADV_HUGEPAGE);
        break;
    case VMTIER_MSG_SMALL:
        advise(client, socket, &message->drop, MADV_NOHUGEPAGE);
        break;
    case VMTIER_MSG_DISCARDED:
        answer_discard(client, (int)message->done.error);
        break;
    case VMTIER_MSG_REFUSED:
        if (strcmp(client->refusal.text, message->reason.text) != 0)
            warnx("refused: %s", message->reason.text);
        client->refusal = message->reason;
        g_usleep(REFUSED_US);
        break;
    default:
        errx(1, "the daemon sent message %u", message->type);
    }
}

static bool receive(Client *client, int socket)
{
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
    Incoming message;
    struct iovec data = {&message, sizeof message};
    struct msghdr header = {NULL, 0, &data, 1, control, sizeof control, 0};
    auto_fd passed = -1;

    if (recvmsg(socket, &header, 0) <= 0)
        return false;
    if (header.msg_controllen > 0)
        memcpy(&passed, control + CMSG_LEN(0), sizeof passed);
    while (client->deaf)
        g_usleep(RECONNECT_US);
    handle(client, socket, &message, passed);
    return true;
}

static void *run(void *data)
{
    Client *client = data;
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    g_strlcpy(address.sun_path, client->options.socket_path, sizeof address.sun_path);
    for (;; g_usleep(RECONNECT_US)) {
        auto_fd connection = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);

        if (connection < 0 || connect(connection, (struct sockaddr *)&address, sizeof address) < 0)
            continue;
        while (receive(client, connection))
            continue;
        pthread_mutex_lock(&client->lock);
        client->socket = -1;
        pthread_mutex_unlock(&client->lock);
        answer_discard(client, ENOTCONN);
        madvise(client->memory, client->options.size_bytes, MADV_NOHUGEPAGE);
    }
    return NULL;
}

void client_attach(Client *client)
{
    g_thread_unref(g_thread_new("attach", run, client));
}

static int ask_to_discard(Client *client, uint64_t offset, uint64_t size_bytes)
{
    LOCK_SCOPE(&client->lock);
    if (client->socket < 0)
        return ENOTCONN;
    client->discard_answer = NO_ANSWER_YET;
    SEND(client->socket, VmtierDiscard, VMTIER_MSG_DISCARD, 0, 1, {SERIAL, offset, size_bytes});
    while (client->discard_answer == NO_ANSWER_YET)
        pthread_cond_wait(&client->answered, &client->lock);
    return client->discard_answer;
}

int client_discard(Client *client, uint64_t offset, uint64_t size_bytes)
{
    LOCK_SCOPE(&client->discard_lock);
    if (client->engaged)
        return ask_to_discard(client, offset, size_bytes);
    return madvise(client->memory + offset, size_bytes, MADV_REMOVE) < 0 ? errno : 0;
}

void client_pin(Client *client, uint64_t offset, uint64_t size_bytes, int change)
{
    for (uint64_t i = offset >> VMTIER_PIN_SHIFT; i << VMTIER_PIN_SHIFT < offset + size_bytes; i++)
        client->pins[i] += (uint32_t)change;
}

void client_scan(Client *client, bool scanning)
{
    LOCK_SCOPE(&client->lock);
    client->scan_thread = scanning ? (uint32_t)gettid() : 0;
    if (client->socket >= 0)
        SEND(client->socket, VmtierScan, VMTIER_MSG_SCAN, client->scan_thread);
}
