/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "device.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "figures.h"
#include "module/uapi.h"

_Static_assert(VMTIER_GUEST_FRAME_SHIFT == VMTIER_AGENT_FRAME_SHIFT, "frames pass unchanged");

static const char *fix_for(int error)
{
    switch (error) {
    case ENOENT:
    case ENODEV:
    case ENXIO:
        if (kernel_is_unfit("/proc"))
            return "upgrade vmtier-agent or boot another kernel: the module is for Linux 6.1 to "
                   "7.3";
        return "load the module with 'modprobe vmtier_guest'; if that fails, see 'dkms status' "
               "and install the headers of the running kernel";
    case EBUSY:
        return "stop the other vmtier-agent";
    case EACCES:
    case EPERM:
        return "run vmtier-agent as root";
    default:
        return "the module is not of this release: reload it, or restart the guest";
    }
}

/* Returns the descriptor or -errno. */
static int open_checked(const char *path)
{
    struct vmtier_guest_status status = {0};
    int fd = open(path, O_WRONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);

    if (fd < 0)
        return -errno;
    if (ioctl(fd, VMTIER_GUEST_STATUS, &status) < 0 || status.version != VMTIER_GUEST_VERSION) {
        close(fd);
        return -EPROTO;
    }
    return fd;
}

bool device_open(Device *device)
{
    device->fd = open_checked(device->path);
    if (device->fd < 0 && -device->fd != device->last_error) {
        device->last_error = -device->fd;
        warnx("%s: %s. Reporting only, so double paging goes on. To fix it, %s.", device->path,
              strerror(device->last_error), fix_for(device->last_error));
    }
    return device->fd >= 0;
}

uint64_t device_hidden_bytes(const Device *device)
{
    struct vmtier_guest_status status = {0};

    if (device->fd < 0 || ioctl(device->fd, VMTIER_GUEST_STATUS, &status) < 0)
        return 0;
    return status.hidden_bytes;
}

static void reset(void *data)
{
    const Device *device = data;

    if (device->fd >= 0 && ioctl(device->fd, VMTIER_GUEST_RESET) < 0)
        err(1, "cannot reset %s", device->path);
}

static bool apply(void *data, const VmtierAgentExtent *extents, size_t count)
{
    struct vmtier_guest_extent records[VMTIER_AGENT_MAX_EXTENTS];
    const Device *device = data;
    size_t size = count * sizeof(records[0]);

    for (size_t i = 0; i < count; i++)
        records[i] = (struct vmtier_guest_extent){
            .first = extents[i].first,
            .count = extents[i].count,
            .evicted = extents[i].state == VMTIER_AGENT_EVICTED,
        };
    return write(device->fd, records, size) == (ssize_t)size;
}

const SessionSink device_sink = {.reset = reset, .apply = apply};
