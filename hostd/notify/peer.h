/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The host's side of the agent protocol, for one connection. It does no I/O and reads no clock:
 * bytes and times (in microseconds) are handed in, and bytes are taken from its writer.
 */
#pragma once

#include "notify/delta.h"

/* An agent that has not reported for this long counts as gone. */
#define PEER_SILENCE_US (10 * G_TIME_SPAN_SECOND)
/* The least time between two sessions, each of which costs a pass over all frames. */
#define PEER_GREETING_US (500 * G_TIME_SPAN_MILLISECOND)

typedef struct Peer Peer;

Peer *peer_new(const NotifierSource *source, void *data);
void peer_free(Peer *peer);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Peer, peer_free)

AgentWriter *peer_writer(Peer *peer);
void peer_receive(Peer *peer, const uint8_t *bytes, size_t size, int64_t now_us);
/* Replaces the frames that are about to be evicted, and adds a range to look at soon. */
void peer_hint(Peer *peer, const Expected *expected, FrameRange changed);
/*
 * Does what is due, and returns when more will be, or G_MAXINT64. Call it also after the two
 * functions above, and after taking bytes from the writer.
 */
int64_t peer_run(Peer *peer, int64_t now_us);
const AgentReport *peer_report(const Peer *peer);

/* The least range that holds both. */
FrameRange frame_range_join(FrameRange a, FrameRange b);
