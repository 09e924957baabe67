/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "sample/module.h"

#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "util/error.h"
#include "util/fd.h"
#include "util/process.h"

#define VM_LINK "anon_inode:kvm-vm"

/* It has no copy of the VM's descriptor, which would keep KVM's part of a VM that has ended. */
struct ModuleVm {
    int module_fd;
    int pidfd;
    int their_fd; /* the number of the VM's descriptor in its process */
};

uint64_t module_instance(void)
{
    struct stat file;

    /* Unlike those of /proc, the inode numbers of sysfs are not used again. */
    return stat("/sys/module/" VMTIER_HOST_MODULE, &file) == 0 &&
                   access(VMTIER_HOST_PATH, F_OK) == 0
               ? file.st_ino
               : 0;
}

static bool open_module(ModuleVm *vm, GError **error)
{
    vm->module_fd = open(VMTIER_HOST_PATH, O_RDONLY | O_CLOEXEC);
    if (vm->module_fd < 0 && errno == ENOENT)
        return fail(error, VMTIER_ERROR_FAILED, "the host module is not loaded; " MODULE_FIX);

    int version = vm->module_fd < 0 ? -1 : ioctl(vm->module_fd, VMTIER_HOST_GET_VERSION);

    if (version < 0)
        return fail_errno(error, "cannot use " VMTIER_HOST_PATH ", which takes CAP_SYS_ADMIN");
    /* Later versions only add calls. */
    return version >= VMTIER_HOST_VERSION ||
           fail(error, VMTIER_ERROR_VERSION, "the host module is too old; " MODULE_FIX);
}

static bool find_vm(ModuleVm *vm, pid_t pid, GError **error)
{
    return process_count_descriptors(pid, VM_LINK, &vm->their_fd) > 0 ||
           fail(error, VMTIER_ERROR_FAILED, "it does not run on KVM");
}

/* The request starts with its vm_fd. Returns 0 or -errno. */
static int call(const ModuleVm *vm, unsigned long command, int32_t *request)
{
    auto_fd fd = (int)syscall(SYS_pidfd_getfd, vm->pidfd, vm->their_fd, 0);

    /* A process that exits closes its descriptors before it ends. */
    if (fd < 0)
        return errno == EBADF ? -ESRCH : -errno;
    *request = fd;
    return ioctl(vm->module_fd, command, request) < 0 ? -errno : 0;
}

ModuleVm *module_vm_open(pid_t pid, GError **error)
{
    g_autoptr(ModuleVm) vm = g_new(ModuleVm, 1);

    *vm = (ModuleVm){.module_fd = -1, .pidfd = (int)syscall(SYS_pidfd_open, pid, 0)};
    if (!open_module(vm, error) || !find_vm(vm, pid, error))
        return NULL;

    struct vmtier_host_slots none = {0};
    int status = call(vm, VMTIER_HOST_GET_SLOTS, &none.vm_fd);

    if (status == 0)
        return g_steal_pointer(&vm);
    fail(error, VMTIER_ERROR_FAILED, "the host module cannot reach it%s: %s",
         status == -EPERM ? ", which takes CAP_SYS_PTRACE" : "", g_strerror(-status));
    return NULL;
}

void module_vm_free(ModuleVm *vm)
{
    fd_clear(&vm->module_fd);
    fd_clear(&vm->pidfd);
    g_free(vm);
}

/* NOLINTNEXTLINE(readability-non-const-parameter): the module writes to it. */
int module_vm_scan(ModuleVm *vm, uint64_t host_address, unsigned frames, uint64_t *bits)
{
    struct vmtier_host_scan scan = {
        .frames = frames, .host_address = host_address, .accessed = (uintptr_t)bits};

    return call(vm, VMTIER_HOST_SCAN, &scan.vm_fd);
}

GArray *module_vm_slots(ModuleVm *vm, GError **error)
{
    g_autoptr(GArray) slots = g_array_new(false, true, sizeof(struct vmtier_host_slot));

    g_array_set_size(slots, VMTIER_HOST_MAX_SLOTS);

    struct vmtier_host_slots request = {.count = slots->len, .slots = (uintptr_t)slots->data};
    int status = call(vm, VMTIER_HOST_GET_SLOTS, &request.vm_fd);

    if (status == 0 && request.count <= slots->len)
        return g_array_set_size(g_steal_pointer(&slots), request.count);
    fail(error, VMTIER_ERROR_FAILED, "cannot list its memory slots: %s",
         g_strerror(status < 0 ? -status : E2BIG));
    return NULL;
}
