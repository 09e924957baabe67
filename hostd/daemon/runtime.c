/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "daemon/runtime.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "util/error.h"
#include "util/fd.h"
#include "util/size.h"

/* A daemon that was just killed keeps the lock until its last thread has gone. */
#define LOCK_TRIES      200
#define LOCK_PAUSE_US   5000
#define SOCKET_BACKLOG  128
#define SPARE_TMPFS_DIR "/dev/shm"
/* A tmpfs of the usual size, half of the RAM, has this part left beside the default limit. */
#define SPARE_RAM_DIVISOR 25

static bool take_lock(Runtime *runtime, GError **error)
{
    g_autofree char *path = g_build_filename(runtime->dir, "lock", NULL);

    runtime->lock = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (runtime->lock < 0)
        return fail_errno(error, "cannot open %s (run as root, or give --runtime-dir)", path);
    for (unsigned i = 0; i < LOCK_TRIES; i++) {
        if (flock(runtime->lock, LOCK_EX | LOCK_NB) == 0)
            return true;
        g_usleep(LOCK_PAUSE_US);
    }
    return fail(error, VMTIER_ERROR_FAILED,
                "another vmtierd is running on %s; stop it, or give another --runtime-dir",
                runtime->dir);
}

/* /run is often no larger than the pools may grow, and the host needs some of it. */
static bool can_hold_pools(const char *dir, uint64_t pool_limit_bytes)
{
    uint64_t spare_bytes = MIN(pool_limit_bytes / 2, size_of_host_ram() / SPARE_RAM_DIVISOR);
    struct statfs file_system;

    return statfs(dir, &file_system) == 0 && file_system.f_type == TMPFS_MAGIC &&
           (file_system.f_blocks == 0 ||
            file_system.f_blocks * (uint64_t)file_system.f_bsize >= pool_limit_bytes + spare_bytes);
}

static bool make_vms_dir(const Runtime *runtime, uint64_t pool_limit_bytes, GError **error)
{
    g_autofree char *spare = g_strdup(SPARE_TMPFS_DIR "/vmtier-XXXXXX");

    /* A link that leads nowhere is from before a reboot. */
    unlink(runtime->vms_dir);
    if (can_hold_pools(runtime->dir, pool_limit_bytes))
        return mkdir(runtime->vms_dir, 0700) == 0 ||
               fail_errno(error, "cannot make %s", runtime->vms_dir);
    if (!g_mkdtemp(spare) || symlink(spare, runtime->vms_dir) < 0)
        return fail_errno(error, "%s is not on a tmpfs with room for the pools, and %s fails",
                          runtime->dir, spare);
    return true;
}

static bool open_vms_dir(const Runtime *runtime, uint64_t pool_limit_bytes, GError **error)
{
    struct stat found;

    if (stat(runtime->vms_dir, &found) < 0)
        return make_vms_dir(runtime, pool_limit_bytes, error);
    if (!S_ISDIR(found.st_mode) || found.st_uid != geteuid() || (found.st_mode & 077))
        return fail(error, VMTIER_ERROR_FAILED,
                    "%s holds guest memory, and must be a directory of mode 0700 that belongs to "
                    "the user who runs vmtierd",
                    runtime->vms_dir);
    return true;
}

Runtime *runtime_open(const char *dir, uint64_t pool_limit_bytes, GError **error)
{
    g_autofree char *agent_dir = g_build_filename(dir, "agent", NULL);
    Runtime *runtime = g_new0(Runtime, 1);

    runtime->dir = g_strdup(dir);
    runtime->vms_dir = g_build_filename(dir, "vms", NULL);
    runtime->lock = -1;
    if (g_mkdir_with_parents(agent_dir, 0755) < 0)
        fail_errno(error, "cannot make %s (run as root, or give --runtime-dir)", dir);
    else if (take_lock(runtime, error) && open_vms_dir(runtime, pool_limit_bytes, error))
        return runtime;
    runtime_free(runtime);
    return NULL;
}

void runtime_tidy(const Runtime *runtime)
{
    g_autofree char *target = g_file_read_link(runtime->vms_dir, NULL);

    if (rmdir(target ? target : runtime->vms_dir) == 0 && target)
        unlink(runtime->vms_dir);
}

void runtime_free(Runtime *runtime)
{
    fd_clear(&runtime->lock);
    g_free(runtime->dir);
    g_free(runtime->vms_dir);
    g_free(runtime);
}

bool control_address(const char *runtime_dir, struct sockaddr_un *address, GError **error)
{
    g_autofree char *path = g_build_filename(runtime_dir, CONTROL_SOCKET_NAME, NULL);

    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    if (g_strlcpy(address->sun_path, path, sizeof(address->sun_path)) >= sizeof(address->sun_path))
        return fail(error, VMTIER_ERROR_INVALID,
                    "%s is over the %zu bytes that a socket's path may have; use a shorter "
                    "runtime directory",
                    path, sizeof(address->sun_path) - 1);
    return true;
}

static int open_socket(const char *dir, const char *name, bool listening)
{
    auto_fd dir_fd = open(dir, O_PATH | O_DIRECTORY | O_CLOEXEC);
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    const struct sockaddr *generic = (const struct sockaddr *)&address;

    if (dir_fd < 0)
        return -1;
    /* sun_path has room for 107 bytes only. */
    g_snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/%s", dir_fd, name);

    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd >= 0 && listening) {
        unlinkat(dir_fd, name, 0);
        /* bind() gives the file the socket's mode. */
        if (fchmod(fd, 0600) < 0 || bind(fd, generic, sizeof address) < 0 ||
            listen(fd, SOCKET_BACKLOG) < 0)
            fd_clear(&fd);
    } else if (fd >= 0 && connect(fd, generic, sizeof address) < 0) {
        fd_clear(&fd);
    }
    return fd;
}

int socket_listen_at(const char *dir, const char *name)
{
    return open_socket(dir, name, true);
}

int socket_connect_to(const char *dir, const char *name)
{
    return open_socket(dir, name, false);
}
