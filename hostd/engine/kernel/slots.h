/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finds guest RAM among a VM's memory slots, so that QEMU's monitor need not be asked. Slots also
 * hold firmware, video RAM and other devices' memory, and do not say which is which.
 */
#pragma once

#include "engine/kernel/backing.h"
#include "sample/module.h"

/* Appends RamRanges by guest address. Fails, and appends none, unless they make up ram_bytes. */
bool slots_find_ram(pid_t pid, uint64_t ram_bytes, GArray *ranges, GError **error);
/* The same from arrays of struct vmtier_host_slot, which it sorts, and of Mapping. */
bool slots_choose_ram(GArray *slots, const GArray *mappings, uint64_t ram_bytes, GArray *ranges);
