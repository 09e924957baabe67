/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The attach protocol between QEMU's `-object vmtier` and vmtierd, version 1.
 *
 * The transport is a SOCK_SEQPACKET Unix socket: one message per packet, in the host's byte order,
 * each starting with its 32-bit type. Descriptors travel as SCM_RIGHTS. Reserved fields are 0 and
 * text ends with a NUL. Either QEMU connects to the daemon's vm.sock, or it accepts on a listening
 * socket that it was given; it does so again whenever the connection ends.
 *
 *   daemon                    QEMU
 *   WELCOME          ->
 *                    <-       HELLO, BLOCK..., MAP, [SCAN], READY
 *   ENGAGE           ->
 *                    <-       ENGAGED, or BLOCKED (the daemon asks again later)
 *   DROP, HUGE, SMALL -> <-   DROPPED
 *   DISCARDED        -> <-    DISCARD; and BLOCK, BLOCK_GONE, MAP, SCAN as things change
 *   DISENGAGE        ->
 *                    <-       DISENGAGED (ENGAGE may follow again)
 *
 * The daemon registers RAM with the userfaultfd only after ENGAGED, and sends DISENGAGE only when
 * every page is back and RAM is unregistered. In between, across any number of connections, QEMU
 * is "engaged": it keeps the userfaultfd open, leaves discards to the daemon, and refuses whatever
 * would bypass the userfaultfd. An engaged QEMU answers everything up to ENGAGED without its big
 * lock, which a thread may hold while it waits in a fault.
 *
 * Messages that came later than the first release are sent only if a flag in WELCOME or HELLO
 * allows them.
 */
#ifndef VMTIER_ATTACH_H
#define VMTIER_ATTACH_H

#include <stdint.h>

#define VMTIER_ATTACH_MAGIC   0x41544d56U /* "VMTA" */
#define VMTIER_ATTACH_VERSION 1U

#define VMTIER_MAX_BLOCKS      320
#define VMTIER_MAX_MAP_ENTRIES 1024
#define VMTIER_MAX_DROP_RANGES 256
#define VMTIER_MAX_HELPERS     256

/*
 * Each block comes with a pin table: a memfd, sealed against shrinking, that holds one uint32_t
 * for every 64 KiB of the block. It counts the DMA mappings that overlap those bytes. QEMU raises
 * it, with a full barrier, before a device gets the pointer. The daemon write-protects, issues a
 * full barrier and then reads it: either the daemon sees the pin, or the device faults.
 */
#define VMTIER_PIN_SHIFT 16

enum {
    /* From the daemon. */
    VMTIER_MSG_WELCOME = 1,
    VMTIER_MSG_ENGAGE = 2,
    VMTIER_MSG_DISENGAGE = 3,
    VMTIER_MSG_REFUSED = 4,
    VMTIER_MSG_DROP = 5,
    VMTIER_MSG_DISCARDED = 6,
    VMTIER_MSG_HUGE = 7,
    VMTIER_MSG_SMALL = 8,
    /* From QEMU. */
    VMTIER_MSG_HELLO = 64,
    VMTIER_MSG_BLOCK = 65,
    VMTIER_MSG_BLOCK_GONE = 66,
    VMTIER_MSG_MAP = 67,
    VMTIER_MSG_READY = 68,
    VMTIER_MSG_ENGAGED = 69,
    VMTIER_MSG_BLOCKED = 70,
    VMTIER_MSG_DISENGAGED = 71,
    VMTIER_MSG_DROPPED = 72,
    VMTIER_MSG_DISCARD = 73,
    VMTIER_MSG_SCAN = 74,
    VMTIER_MSG_DISCARD_LIST = 75,
    VMTIER_MSG_SCAN_HELPERS = 76,
};

/* ENGAGE, DISENGAGE, READY, ENGAGED, DISENGAGED. */
typedef struct VmtierSignal {
    uint32_t type;
    uint32_t reserved;
} VmtierSignal;

/*
 * REFUSED: why the daemon ends this connection. It changes nothing in QEMU, which reports it and
 * tries again later. BLOCKED: why QEMU cannot engage now; it may also stand in place of HELLO.
 */
typedef struct VmtierReason {
    uint32_t type;
    uint32_t reserved;
    char text[504];
} VmtierReason;

/* Carries /dev/userfaultfd if flags say so: an unprivileged QEMU cannot open it. */
typedef struct VmtierWelcome {
    uint32_t type;
    uint32_t magic;
    uint32_t min_version;
    uint32_t max_version;
    uint32_t flags;
    uint32_t reserved;
} VmtierWelcome;

#define VMTIER_WELCOME_HAS_DEVICE 1U
/* The daemon understands DISCARD_LIST and SCAN_HELPERS. */
#define VMTIER_WELCOME_TAKES_LISTS 2U

/*
 * Carries the userfaultfd: non-blocking, able to handle kernel faults, with exactly the features
 * MISSING_SHMEM, WP_HUGETLBFS_SHMEM, PAGEFAULT_FLAG_WP and THREAD_ID.
 */
typedef struct VmtierHello {
    uint32_t type;
    uint32_t magic;
    uint32_t version;
    uint32_t flags;
    uint32_t page_size;
    uint32_t reserved;
    uint8_t instance[16]; /* random; the same for as long as the object lives */
    char name[256];
    /* The object's properties as the user wrote them; empty if not given. */
    char vm_class[32];
    char min[32];
    char max[32];
    char shares[32];
} VmtierHello;

#define VMTIER_HELLO_ENGAGED 1U
/* QEMU understands HUGE and SMALL. */
#define VMTIER_HELLO_TAKES_ADVICE 2U

/* One block of guest RAM. Carries its memfd, mapped from offset 0, and then its pin table. */
typedef struct VmtierBlock {
    uint32_t type;
    uint32_t reserved;
    uint64_t serial; /* not 0, and never used again by this instance */
    uint64_t host_address;
    uint64_t size;
} VmtierBlock;

typedef struct VmtierBlockGone {
    uint32_t type;
    uint32_t reserved;
    uint64_t serial;
} VmtierBlockGone;

/* Whole pages of one block. */
typedef struct VmtierRange {
    uint64_t serial;
    uint64_t offset;
    uint64_t size;
} VmtierRange;

typedef struct VmtierMapEntry {
    uint64_t guest_address;
    VmtierRange range;
} VmtierMapEntry;

/* The whole guest-physical map. The packet ends after count entries. */
typedef struct VmtierMap {
    uint32_t type;
    uint32_t count;
    VmtierMapEntry entries[VMTIER_MAX_MAP_ENTRIES];
} VmtierMap;

/*
 * DROP: drop these page-table entries (MADV_DONTNEED). DISCARD_LIST: a DISCARD of several ranges,
 * with one DISCARDED for all. The packet ends after count ranges.
 *
 * HUGE, SMALL: allow huge pages in these ranges (MADV_HUGEPAGE), or forbid them (MADV_NOHUGEPAGE).
 * They are forbidden everywhere whenever a connection starts, and must be where a page is evicted.
 */
typedef struct VmtierDrop {
    uint32_t type;
    uint32_t count;
    uint64_t sequence;
    VmtierRange ranges[VMTIER_MAX_DROP_RANGES];
} VmtierDrop;

/*
 * The guest gave this range up; the daemon punches it and forgets its stored pages. QEMU has one
 * in flight at a time, and waits for DISCARDED or for the end of the connection. It never gives up
 * earlier: a discard that ran late would wipe pages that the guest has used again.
 */
typedef struct VmtierDiscard {
    uint32_t type;
    uint32_t reserved;
    uint64_t sequence;
    VmtierRange range;
} VmtierDiscard;

/* DROPPED, DISCARDED. */
typedef struct VmtierDone {
    uint32_t type;
    uint32_t error; /* 0 or an errno */
    uint64_t sequence;
} VmtierDone;

/*
 * This thread now reads all of RAM (migration, savevm, a dump), or none does if it is 0. Its faults
 * are no sign of reuse, and they wait for room in the budget.
 */
typedef struct VmtierScan {
    uint32_t type;
    uint32_t thread_id;
} VmtierScan;

/*
 * These threads read RAM on behalf of a scan, as multifd's senders do, and count as it does. The
 * list replaces the last one. The packet ends after count threads.
 */
typedef struct VmtierScanHelpers {
    uint32_t type;
    uint32_t count;
    uint32_t thread_ids[VMTIER_MAX_HELPERS];
} VmtierScanHelpers;

#endif
