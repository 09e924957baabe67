/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/uffd.h"

#include <errno.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/uio.h>
#include <unistd.h>

#include "util/error.h"

#define NEEDED_FEATURES                                                                            \
    (UFFD_FEATURE_MISSING_SHMEM | UFFD_FEATURE_WP_HUGETLBFS_SHMEM |                                \
     UFFD_FEATURE_PAGEFAULT_FLAG_WP | UFFD_FEATURE_THREAD_ID)
/* The kernel's own mark of a finished handshake, which fdinfo shows among the features. */
#define FEATURE_INITIALIZED (1ULL << 31)

bool uffd_check(int fd, GError **error)
{
    static const char api_line[] = "API:\taa:";
    g_autofree char *link_path = g_strdup_printf("/proc/self/fd/%d", fd);
    g_autofree char *info_path = g_strdup_printf("/proc/self/fdinfo/%d", fd);
    g_autofree char *kind = g_file_read_link(link_path, NULL);
    g_autofree char *info = NULL;

    if (g_strcmp0(kind, UFFD_LINK) != 0 || !g_file_get_contents(info_path, &info, NULL, NULL) ||
        !strstr(info, api_line))
        return fail(error, VMTIER_ERROR_INVALID, "the descriptor in HELLO is no userfaultfd");

    /* EVENT_FORK, for one, would have our read() install descriptors of the VM's choosing. */
    uint64_t features = g_ascii_strtoull(strstr(info, api_line) + strlen(api_line), NULL, 16);

    if ((features & ~FEATURE_INITIALIZED) != NEEDED_FEATURES)
        return fail(error, VMTIER_ERROR_INVALID,
                    "its userfaultfd has the features %#" G_GINT64_MODIFIER "x instead of %#x",
                    (guint64)(features & ~FEATURE_INITIALIZED), NEEDED_FEATURES);
    return true;
}

ssize_t uffd_read(int fd, struct uffd_msg *messages, size_t max)
{
    struct iovec buffer = {messages, max * sizeof *messages};
    ssize_t size = preadv2(fd, &buffer, 1, -1, RWF_NOWAIT);

    if (size < 0 && errno == EOPNOTSUPP)
        size = read(fd, messages, buffer.iov_len);
    return size < 0 ? -errno : size / (ssize_t)sizeof *messages;
}

static int call(int fd, unsigned long request, void *argument)
{
    return ioctl(fd, request, argument) < 0 ? -errno : 0;
}

int uffd_register(int fd, uint64_t address, uint64_t size_bytes)
{
    struct uffdio_register request = {
        .range = {address, size_bytes},
        .mode = UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_WP,
    };

    return call(fd, UFFDIO_REGISTER, &request);
}

int uffd_unregister(int fd, uint64_t address, uint64_t size_bytes)
{
    return call(fd, UFFDIO_UNREGISTER, &(struct uffdio_range){address, size_bytes});
}

int uffd_protect(int fd, uint64_t address, uint64_t size_bytes)
{
    struct uffdio_writeprotect request = {{address, size_bytes}, UFFDIO_WRITEPROTECT_MODE_WP};

    return call(fd, UFFDIO_WRITEPROTECT, &request);
}

int uffd_unprotect(int fd, uint64_t address, uint64_t size_bytes)
{
    return call(fd, UFFDIO_WRITEPROTECT, &(struct uffdio_writeprotect){{address, size_bytes}, 0});
}

void uffd_wake(int fd, uint64_t address, uint64_t size_bytes)
{
    call(fd, UFFDIO_WAKE, &(struct uffdio_range){address, size_bytes});
}

ssize_t uffd_fill(int fd, uint64_t address, const void *source, size_t size_bytes)
{
    struct uffdio_copy copy = {.dst = address, .src = (uintptr_t)source, .len = size_bytes};
    struct uffdio_zeropage zero = {.range = {address, size_bytes}};
    int result = source ? call(fd, UFFDIO_COPY, &copy) : call(fd, UFFDIO_ZEROPAGE, &zero);
    int64_t filled = source ? copy.copy : zero.zeropage;

    return filled > 0 ? filled : result;
}
