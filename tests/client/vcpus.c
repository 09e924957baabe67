/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "vcpus.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <glib.h>
#include <linux/kvm.h>
#include <sys/ioctl.h>

#include "../guest/pages.h"
#include "util/fd.h"

#define RAM_ADDRESS 0x100000U
/* As vCPUs that share a CPU take turns. */
#define TURN_US 3000
/* KVM hands a fault to a worker only while the guest takes interrupts. */
#define FLAGS_WITH_INTERRUPTS 0x202

static int call(int fd, unsigned long request, const void *argument)
{
    int result = ioctl(fd, request, argument);

    if (result < 0)
        err(1, "KVM's ioctl %#lx", request);
    return result;
}

static void *run_vcpu(void *data)
{
    auto_fd vcpu = GPOINTER_TO_INT(data);

    while (ioctl(vcpu, KVM_RUN, 0) < 0)
        if (errno != EINTR && errno != EAGAIN)
            err(1, "KVM_RUN");
    return NULL;
}

static GThread *start_vcpu(int vm, size_t index)
{
    int vcpu = call(vm, KVM_CREATE_VCPU, GSIZE_TO_POINTER(index));
    struct kvm_sregs segments;

    call(vcpu, KVM_GET_SREGS, &segments);
    segments.cs.base = segments.cs.selector = 0;
    segments.ds.base = RAM_ADDRESS + index * PAGE_BYTES;
    call(vcpu, KVM_SET_SREGS, &segments);
    call(vcpu, KVM_SET_REGS, &(struct kvm_regs){.rflags = FLAGS_WITH_INTERRUPTS});
    call(vcpu, KVM_SET_MP_STATE, &(struct kvm_mp_state){KVM_MP_STATE_RUNNABLE});
    return g_thread_new("vcpu", run_vcpu, GINT_TO_POINTER(vcpu));
}

static void add_slot(int vm, uint32_t slot, uint64_t address, const char *memory, size_t size_bytes)
{
    call(vm, KVM_SET_USER_MEMORY_REGION,
         &(struct kvm_userspace_memory_region){slot, 0, address, size_bytes, (uintptr_t)memory});
}

void vcpus_touch(char *memory, size_t page_count)
{
    /* mov al, [0]; out 0xf4, al */
    static _Alignas(PAGE_BYTES) char code[PAGE_BYTES] = "\xa0\x00\x00\xe6\xf4";
    auto_fd kvm = open("/dev/kvm", O_RDWR | O_CLOEXEC);
    auto_fd vm = call(kvm, KVM_CREATE_VM, NULL);
    g_autofree GThread **threads = g_new(GThread *, page_count);

    /* Otherwise it is not mapped, or not for writing, and every vCPU would fault there first. */
    *(volatile char *)&code[PAGE_BYTES - 1] = 0;
    call(vm, KVM_CREATE_IRQCHIP, NULL);
    add_slot(vm, 0, 0, code, sizeof code);
    add_slot(vm, 1, RAM_ADDRESS, memory, page_count * PAGE_BYTES);
    for (size_t i = 0; i < page_count; i++) {
        threads[i] = start_vcpu(vm, i);
        g_usleep(TURN_US);
    }
    for (size_t i = 0; i < page_count; i++)
        g_thread_join(threads[i]);
}
