/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The trace format, version 1, as docs/policy.md lays it out: a header, then region records, each
 * run of which a pass record closes, then an end record.
 *
 * The daemon supplies the region records on a SOCK_SEQPACKET socket. A packet from the recorder
 * asks for a pass over all RAM. Packets from the daemon hold whole region records, or else the one
 * byte TRACE_RECORD_PASS to say that the pass is complete.
 */
#pragma once

#include <glib.h>

#include "policy/region.h"

#define TRACE_VERSION      1U
#define TRACE_HEADER_BYTES 32U
#define TRACE_PACKET_BYTES 32768U

typedef enum {
    TRACE_RECORD_REGION = 'R',
    TRACE_RECORD_PASS = 'P',
    TRACE_RECORD_END = 'E',
} TraceRecordType;

typedef enum {
    TRACE_SAMPLER_REFAULT,
    TRACE_SAMPLER_EPT,
} TraceSampler;

typedef struct {
    uint32_t frame_bytes;
    uint64_t ram_bytes;
    TraceSampler sampler;
} TraceHeader;

typedef struct {
    RegionIndex index;
    RegionBits present; /* resident or evicted */
    RegionBits touched; /* as the sampler saw it */
    RegionBits swapped_in;
    RegionBits unasked;
} TraceRegion;

typedef struct {
    TraceRecordType type;
    uint64_t time_ns;   /* of a pass */
    TraceRegion region; /* of a region record */
} TraceRecord;

#define TRACE_RECORD_MAX_BYTES (5 + 4 * (2 + sizeof(RegionBits)))

void trace_put_header(GByteArray *out, const TraceHeader *header);
void trace_put_record(GByteArray *out, const TraceRecord *record);

bool trace_parse_header(const uint8_t *data, size_t size, TraceHeader *header, GError **error);
/* Returns the bytes used, 0 if the data ends within the record, or -1 if it is no record. */
int trace_parse_record(const uint8_t *data, size_t size, TraceRecord *record);
