/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What a guest was last told, one bit per frame, and the extents that bring it up to date. A bit
 * changes only as its extent is written, so a full writer loses nothing.
 */
#pragma once

#include "notify/notifier.h"
#include "vmtier/agent-stream.h"

typedef struct Delta Delta;

/* Frames that count as evicted whatever the source says; ascending. */
typedef struct {
    size_t count;
    FrameIndex frames[NOTIFIER_MAX_EXPECTED];
} Expected;

/* For a guest that knows of no evicted frame, with the map as it is now. */
Delta *delta_new(const NotifierSource *source, void *data, AgentWriter *writer);
void delta_free(Delta *delta);

uint64_t delta_mapped_bytes(const Delta *delta);
/* Announces the frames as evicted. Returns false if the writer filled up first. */
bool delta_announce(Delta *delta, const Expected *expected);
/*
 * Compares about limit frames from the start of *range and takes them off it. Returns false if the
 * writer filled up first.
 */
bool delta_scan(Delta *delta, FrameRange *range, FrameCount limit, const Expected *expected);
