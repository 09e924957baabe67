/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * /dev/vmtier: how vmtier-agent talks to the guest module.
 *
 * One process with CAP_SYS_ADMIN may have it open. write() takes whole vmtier_guest_extents, in
 * order. Closing the device releases every page.
 */
#ifndef VMTIER_GUEST_UAPI_H
#define VMTIER_GUEST_UAPI_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define VMTIER_GUEST_VERSION     1
#define VMTIER_GUEST_FRAME_SHIFT 12

/* Frames of guest-physical memory. Those that are not online RAM are ignored. */
struct vmtier_guest_extent {
    __u64 first;
    __u32 count;
    __u32 evicted; /* 1, or 0 for restored */
};

struct vmtier_guest_status {
    __u32 version;
    __u32 reserved;
    __u64 hidden_bytes;
};

#define VMTIER_GUEST_STATUS _IOR(0xba, 0x70, struct vmtier_guest_status)
/* Releases every page and forgets which frames are evicted. */
#define VMTIER_GUEST_RESET _IO(0xba, 0x71)

#endif
