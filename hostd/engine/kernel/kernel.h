/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The engine that has the host kernel move a VM's pages: zswap is its pool, and swap its disk. It
 * needs nothing from QEMU, and a VM never depends on it.
 */
#pragma once

#include "engine/engine.h"
#include "engine/kernel/frames.h"
#include "util/option.h"

typedef enum {
    KERNEL_VICTIMS_AUTO,   /* the policy's, where there is a sampler */
    KERNEL_VICTIMS_KERNEL, /* the kernel's, through memory.reclaim */
} KernelVictims;

typedef struct {
    KernelVictims victims;
    double scan_cpu_budget; /* of one core, for each 16 GiB of a VM or less */
    uint64_t pool_idle_after_ns;
} KernelOptions;

extern const OptionSpec kernel_option_table[];

typedef struct {
    pid_t pid;
    int pidfd; /* is duplicated */
    EngineLayout *layout;
    const char *vm_dir;
    const char *sampler_problem; /* why the ept sampler does not work, or NULL */
    KernelOptions options;
    bool only_to_restore; /* so what it would take to evict may be missing */
} KernelTarget;

/* Whether any VM could use it; the error names the command that fixes the host. */
bool kernel_engine_check_host(GError **error);

/* Blocks. Fails with KERNEL_ERROR_IMMOVABLE for a VM whose memory cannot move. */
Engine *kernel_engine_new(const KernelTarget *target, GError **error);
/* Puts the cgroup's settings back. Evicted pages stay in swap. */
void kernel_engine_free(Engine *engine);

/* Any thread; none waits for a disk. */

/* Takes effect with the next move or maintain. */
void kernel_engine_set_policy(Engine *engine, VmClass vm_class, uint64_t min_bytes);
/* What this host keeps it from doing, with the fixes, to be freed; or NULL. */
char *kernel_engine_limits(Engine *engine);
/* Whether a new engine would do better: the VM has its cgroup to itself again. */
bool kernel_engine_is_outdated(Engine *engine);
/* Puts the cgroup's settings back for good, for a daemon that exits with threads still running. */
void kernel_engine_let_go(Engine *engine);
