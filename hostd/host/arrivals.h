/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Paces the VMs that are being migrated or restored. libvirt lets nobody near their QEMU until they
 * have arrived, so the only brake is to stop the process while room is made.
 */
#pragma once

#include "host/fences.h"

/*
 * None can give memory up before all of it has come, so several at once could fill a fence with no
 * way on for any. Each therefore leaves what those before it may still need.
 */
bool arrival_would_block_earlier_ones(const Look *look, const Fence *fence, size_t vm);

/* Freezes and thaws the look's arrivals, after the arbiter has given its verdict. */
void arrivals_pace(const Look *look, const Fences *fences, uint64_t budget_bytes);
