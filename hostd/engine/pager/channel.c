/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/channel.h"

#include <errno.h>
#include <gio/gio.h>
#include <pthread.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "util/error.h"
#include "util/lock.h"

#define DROP_TIMEOUT_NS (500 * NS_PER_MS)

struct Channel {
    int fd;
    pthread_mutex_t lock;
    pthread_cond_t answered;
    uint64_t drops_sent;
    uint64_t drops_answered;
    int drop_result;
};

Channel *channel_new(int fd)
{
    Channel *channel = g_new0(Channel, 1);

    channel->fd = fd;
    lock_init(&channel->lock);
    pthread_cond_init(&channel->answered, NULL);
    /* SO_PEERCRED would name whoever made the listening socket, which may be an earlier daemon. */
    setsockopt(fd, SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof(int));
    return channel;
}

void channel_free(Channel *channel)
{
    close(channel->fd);
    pthread_cond_destroy(&channel->answered);
    pthread_mutex_destroy(&channel->lock);
    g_free(channel);
}

int channel_fd(const Channel *channel)
{
    return channel->fd;
}

int channel_send(Channel *channel, const void *message, size_t size_bytes, int fd)
{
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof fd)] = {0};
    struct iovec data = {(void *)message, size_bytes};
    struct msghdr header = {.msg_iov = &data, .msg_iovlen = 1};

    if (fd >= 0) {
        header.msg_control = control;
        header.msg_controllen = sizeof control;

        struct cmsghdr *rights = CMSG_FIRSTHDR(&header);

        rights->cmsg_level = SOL_SOCKET;
        rights->cmsg_type = SCM_RIGHTS;
        rights->cmsg_len = CMSG_LEN(sizeof fd);
        memcpy(CMSG_DATA(rights), &fd, sizeof fd);
    }
    return sendmsg(channel->fd, &header, MSG_DONTWAIT | MSG_NOSIGNAL) < 0 ? -errno : 0;
}

int channel_send_signal(Channel *channel, uint32_t type)
{
    return channel_send(channel, &(VmtierSignal){.type = type}, sizeof(VmtierSignal), -1);
}

void channel_send_refusal(Channel *channel, const char *reason)
{
    VmtierReason message = {.type = VMTIER_MSG_REFUSED};

    g_strlcpy(message.text, reason, sizeof message.text);
    channel_send(channel, &message, sizeof message, -1);
}

static void take_control_data(struct msghdr *header, Message *message)
{
    for (struct cmsghdr *item = CMSG_FIRSTHDR(header); item; item = CMSG_NXTHDR(header, item)) {
        if (item->cmsg_type == SCM_CREDENTIALS) {
            struct ucred credentials;

            memcpy(&credentials, CMSG_DATA(item), sizeof credentials);
            message->sender = credentials.pid;
        } else if (item->cmsg_type == SCM_RIGHTS) {
            for (size_t at = 0; CMSG_LEN(at) < item->cmsg_len; at += sizeof(int)) {
                int fd;

                memcpy(&fd, CMSG_DATA(item) + at, sizeof fd);
                if (message->fd_count < MESSAGE_MAX_FDS)
                    message->fds[message->fd_count++] = fd;
                else
                    close(fd);
            }
        }
    }
}

bool channel_receive(Channel *channel, Message *message, GError **error)
{
    _Alignas(struct cmsghdr) char
        control[CMSG_SPACE(sizeof(struct ucred)) + CMSG_SPACE(sizeof message->fds)];
    struct iovec data = {&message->map, sizeof message->map};
    struct msghdr header = {
        .msg_iov = &data,
        .msg_iovlen = 1,
        .msg_control = control,
        .msg_controllen = sizeof control,
    };
    ssize_t size = recvmsg(channel->fd, &header, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);

    message->fd_count = 0;
    message->sender = 0;
    if (size >= 0)
        take_control_data(&header, message);
    if (size <= 0) {
        g_set_error_literal(error, G_IO_ERROR, G_IO_ERROR_CONNECTION_CLOSED,
                            "QEMU closed the connection");
        return false;
    }
    if (header.msg_flags & MSG_CTRUNC)
        return fail(error, VMTIER_ERROR_FAILED,
                    "a descriptor from QEMU was dropped on its way: look for an SELinux or "
                    "AppArmor denial in the audit log, and check vmtierd's limit on open files");
    if (header.msg_flags & MSG_TRUNC)
        return fail(error, VMTIER_ERROR_INVALID, "QEMU sent a packet too long for any message");
    message->size_bytes = (size_t)size;
    return message_check(message, error);
}

int channel_drop(Channel *channel, VmtierDrop *drop)
{
    uint64_t deadline_ns = clock_now_ns() + DROP_TIMEOUT_NS;

    LOCK_SCOPE(&channel->lock);
    if (channel->drops_answered != channel->drops_sent)
        return -EBUSY;
    drop->sequence = channel->drops_sent + 1;

    size_t size = offsetof(VmtierDrop, ranges) + drop->count * sizeof(VmtierRange);
    int result = channel_send(channel, drop, size, -1);

    if (result < 0)
        return result;
    channel->drops_sent++;
    while (channel->drops_answered != channel->drops_sent)
        if (!cond_wait_until(&channel->answered, &channel->lock, deadline_ns))
            return -ETIMEDOUT;
    return channel->drop_result;
}

void channel_dropped(Channel *channel, const VmtierDone *done)
{
    LOCK_SCOPE(&channel->lock);
    if (done->sequence != channel->drops_sent)
        return;
    channel->drops_answered = done->sequence;
    channel->drop_result = done->error ? -EIO : 0;
    pthread_cond_signal(&channel->answered);
}
