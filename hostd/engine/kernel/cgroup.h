/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The cgroup v2 that holds one VM alone. Each setting's original is in a record in the VM's
 * directory before the setting first changes, so whoever comes next can put it back. Any thread
 * may call these.
 */
#pragma once

#include <glib.h>
#include <sys/types.h>

#include "engine/kernel/swap.h"

#define CGROUP_MOUNT "/sys/fs/cgroup"

/* What a setting shows as "max". */
#define CGROUP_MAX UINT64_MAX

typedef struct Cgroup Cgroup;

typedef enum {
    CGROUP_MIN,
    CGROUP_HIGH, /* only through the brake */
    CGROUP_SWAP_MAX,
    CGROUP_ZSWAP_MAX,
    CGROUP_ZSWAP_WRITEBACK,
    CGROUP_SETTING_COUNT,
} CgroupSetting;

/* The directory of the cgroup that is charged for the process's memory, to be freed. */
char *cgroup_of_process(pid_t pid, GError **error);
/* Whether it has nothing in it but this QEMU and the helpers that libvirt starts for it. */
bool cgroup_holds_alone(const char *path, pid_t pid, GError **error);

/* Changes nothing yet. What an earlier daemon changed must have been put back. */
Cgroup *cgroup_open(const char *path, pid_t pid, const char *vm_dir, GError **error);
/* The same for the cgroup that the process is in now. */
Cgroup *cgroup_open_process(pid_t pid, const char *vm_dir, GError **error);
/* Puts the settings back. */
void cgroup_free(Cgroup *cgroup);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Cgroup, cgroup_free)

const char *cgroup_path(const Cgroup *cgroup);
bool cgroup_has(const Cgroup *cgroup, CgroupSetting setting);
/* The value from before any change of ours. */
uint64_t cgroup_original(Cgroup *cgroup, CgroupSetting setting);
/* Does nothing if the kernel lacks the setting. */
bool cgroup_set(Cgroup *cgroup, CgroupSetting setting, uint64_t value, GError **error);
/* What it has of the host's swap, pages in zswap included. */
uint64_t cgroup_swap_bytes(const Cgroup *cgroup);
/* Lowers memory.swap.max, if need be, so that no more than this can be added. */
void cgroup_cap_swap(Cgroup *cgroup, uint64_t more_bytes);
/*
 * Sets memory.high so that the VM has to reclaim from itself after about so much more, or sooner if
 * it may not rise. An operator's own memory.high stays. It may wait for a reclaim.
 */
void cgroup_brake(Cgroup *cgroup, uint64_t more_bytes, bool may_rise);
void cgroup_lift_brake(const Cgroup *cgroup);
/* Puts the settings back, and fails every later cgroup_set(). Does not wait for a reclaim. */
void cgroup_let_go(Cgroup *cgroup);
/* Puts back what the record in this VM's directory names, if there is one, and removes it. */
bool cgroup_put_back(const char *vm_dir, GError **error);

void cgroup_read_usage(const Cgroup *cgroup, SwapUsage *usage);
/* Has the kernel free this much, of its own choice. Returns 0 or -errno: -EAGAIN for less. Blocks.
 */
int cgroup_reclaim(const Cgroup *cgroup, uint64_t size_bytes);
