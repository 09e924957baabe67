/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * /proc/vmtier_host: how vmtierd talks to the host module.
 *
 * Every call needs CAP_SYS_ADMIN, and names a VM by the caller's own descriptor of it, as
 * KVM_CREATE_VM or pidfd_getfd() gives. The module keeps nothing between calls. It can be unloaded
 * while the file is open; calls then fail with ENOTTY.
 *
 *   EPERM   no CAP_SYS_ADMIN         EBADF   vm_fd is not open, or is no KVM VM
 *   EINVAL  out of bounds            ESRCH   the VM's process has ended
 *   EFAULT  a bad pointer            EINTR   the caller has been killed
 */
#ifndef VMTIER_HOST_MODULE_H
#define VMTIER_HOST_MODULE_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define VMTIER_HOST_MODULE     "vmtier_host"
#define VMTIER_HOST_PATH       "/proc/" VMTIER_HOST_MODULE
#define VMTIER_HOST_VERSION    1
#define VMTIER_HOST_MAX_FRAMES 32768
#define VMTIER_HOST_MAX_SLOTS  4096

/*
 * The bitmaps are 64-bit words with a bit for each frame. A huge page has one accessed bit, which
 * answers for all its frames; so let no huge page straddle two calls.
 */
struct vmtier_host_scan {
    __s32 vm_fd;
    __u32 frames;       /* 1 to VMTIER_HOST_MAX_FRAMES */
    __u64 host_address; /* of the first, in the VM's process */
    __u64 accessed; /* bitmap. In: the frames to test and clear. Out: those that were accessed */
    __u64 huge;     /* bitmap, or 0. Out: the frames that the process maps huge */
};

struct vmtier_host_slot {
    __u64 guest_address;
    __u64 host_address;
    __u64 size_bytes;
};

/* The memory slots that the vCPUs see outside SMM, in no order. */
struct vmtier_host_slots {
    __s32 vm_fd;
    __u32 count; /* In: the room, at most VMTIER_HOST_MAX_SLOTS. Out: the slots, even if more */
    __u64 slots; /* array of vmtier_host_slot */
};

/* Returns VMTIER_HOST_VERSION. */
#define VMTIER_HOST_GET_VERSION _IO(0xba, 0x80)
#define VMTIER_HOST_SCAN        _IOW(0xba, 0x81, struct vmtier_host_scan)
#define VMTIER_HOST_GET_SLOTS   _IOWR(0xba, 0x82, struct vmtier_host_slots)

#endif
