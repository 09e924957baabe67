/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A VM as the notifier sees it, and a guest that only remembers what its agent passes on. */
#pragma once

#include <stdatomic.h>

#include "notify/peer.h"
#include "session.h"

#define FAKE_FRAMES 81920U

typedef struct {
    _Atomic uint64_t evicted[FAKE_FRAMES / 64];
    _Atomic uint64_t changes;
    NotifierMapping map[4];
    size_t map_count;
    uint64_t map_generation;
    uint64_t frames_read;
} FakeVm;

typedef struct {
    Session session;
    GHashTable *evicted; /* of guest-physical frame numbers */
    unsigned resets;
    unsigned extents;
    bool refuses; /* the next extents fail */
} FakeGuest;

extern const NotifierSource fake_vm_source;

/* Its RAM has a hole, a part above 4 GiB, edges inside words and frames that are not mapped. */
void fake_vm_init(FakeVm *vm);
void fake_vm_set(FakeVm *vm, FrameIndex first, FrameCount count, bool evicted);

void fake_guest_init(FakeGuest *guest, uint64_t seed, bool can_hide);
void fake_guest_clear(FakeGuest *guest);
bool fake_guest_knows(const FakeGuest *guest, uint64_t guest_frame);
/* Whether it knows of just the frames that are evicted. */
bool fake_guest_agrees(const FakeGuest *guest, FakeVm *vm);
