/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The protocol between vmtierd and vmtier-agent, version 1.
 *
 * The transport is the byte stream of a virtio-serial port. Either end may be replaced in the
 * middle of a message, so a reader skips bytes until it finds a header whose checksum holds. All
 * numbers are little-endian and reserved fields are 0. A reader ignores types that it does not
 * know, unknown flags, and bytes beyond the payload that it knows.
 *
 *   host                      agent
 *   WELCOME          ->                    on connecting, and after a REPORT of another session
 *                    <-       HELLO        at start, after WELCOME or a gap, and until RESET comes
 *   RESET            ->                    nothing is evicted, as far as the guest knows
 *   EXTENTS...       ->                    differences from what the guest was last told
 *                    <-       REPORT       every second
 *
 * The agent names each session with a random number and ignores the host until a RESET repeats it.
 * From there, the host's sequence numbers rise by one; a gap makes the agent start a new session.
 */
#ifndef VMTIER_AGENT_H
#define VMTIER_AGENT_H

#include <stdint.h>

#define VMTIER_AGENT_CHANNEL "org.vmtier.agent.0"
#define VMTIER_AGENT_MAGIC   0x47544d56U /* "VMTG" */
#define VMTIER_AGENT_VERSION 1U

/* Extents count guest-physical memory in units of 4 KiB, whatever the page size of either end. */
#define VMTIER_AGENT_FRAME_SHIFT 12
#define VMTIER_AGENT_MAX_EXTENTS 64
#define VMTIER_AGENT_MAX_PAYLOAD 1024

/*
 * WELCOME and HELLO come after this many zero bytes. They fill up a message that the sender's
 * predecessor left unfinished, which the reader would otherwise wait for.
 */
#define VMTIER_AGENT_PADDING VMTIER_AGENT_MAX_PAYLOAD

enum {
    /* From the host. */
    VMTIER_AGENT_WELCOME = 1, /* no payload */
    VMTIER_AGENT_RESET = 2,   /* VmtierAgentGreeting */
    VMTIER_AGENT_EXTENTS = 3, /* VmtierAgentExtent[] */
    /* From the agent. */
    VMTIER_AGENT_HELLO = 64,  /* VmtierAgentGreeting */
    VMTIER_AGENT_REPORT = 65, /* VmtierAgentReport */
};

/* The same in every version. */
typedef struct VmtierAgentHeader {
    uint32_t magic;
    uint16_t type;
    uint16_t payload_bytes;
    uint32_t sequence;
    uint32_t checksum; /* 32-bit FNV-1a of the fields above, then of the payload */
} VmtierAgentHeader;

/* In HELLO: the guest can hide pages. Without it the host sends no extents. */
#define VMTIER_AGENT_CAN_HIDE 1U

typedef struct VmtierAgentGreeting {
    uint32_t version; /* HELLO: the highest that the agent knows. RESET: the one in force */
    uint32_t flags;
    uint64_t session; /* never 0 */
} VmtierAgentGreeting;

enum {
    VMTIER_AGENT_RESTORED = 0, /* or discarded, or not evicted after all */
    VMTIER_AGENT_EVICTED = 1,  /* or about to be */
};

typedef struct VmtierAgentExtent {
    uint64_t first;
    uint32_t count;
    uint32_t state;
} VmtierAgentExtent;

#define VMTIER_AGENT_HAS_PRESSURE  1U
#define VMTIER_AGENT_UNFIT_KERNEL  2U /* the module is not built for such a kernel */
#define VMTIER_AGENT_PRESSURE_UNIT 10000U

typedef struct VmtierAgentReport {
    uint64_t session;
    uint32_t flags;
    uint16_t pressure_some; /* the kernel's 10 s averages, in VMTIER_AGENT_PRESSURE_UNITths */
    uint16_t pressure_full;
    uint64_t hidden_bytes;
    uint64_t available_bytes;
    uint64_t swap_total_bytes;
    uint64_t swap_used_bytes;
    uint64_t swapped_in_bytes;
    uint64_t swapped_out_bytes;
} VmtierAgentReport;

_Static_assert(sizeof(VmtierAgentHeader) == 16 && sizeof(VmtierAgentGreeting) == 16 &&
                   sizeof(VmtierAgentReport) == 64 &&
                   sizeof(VmtierAgentExtent[VMTIER_AGENT_MAX_EXTENTS]) == VMTIER_AGENT_MAX_PAYLOAD,
               "the wire format has no padding");

#endif
