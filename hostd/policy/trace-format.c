/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "policy/trace-format.h"

#include <string.h>

#include "util/error.h"

#define MAGIC       "VMTTRACE"
#define MAGIC_BYTES 8U

typedef struct {
    const uint8_t *data;
    size_t size;
    size_t used; /* beyond size once a read has run over */
} Reader;

static void put_number(GByteArray *out, uint64_t value, unsigned bytes)
{
    uint64_t little = GUINT64_TO_LE(value);

    g_byte_array_append(out, (const uint8_t *)&little, bytes);
}

static uint64_t get_number(Reader *reader, unsigned bytes)
{
    uint64_t little = 0;

    if (reader->used + bytes <= reader->size)
        memcpy(&little, reader->data + reader->used, bytes);
    reader->used += bytes;
    return GUINT64_FROM_LE(little);
}

static void put_bits(GByteArray *out, const RegionBits *bits)
{
    unsigned full = 0;
    unsigned mixed = 0;

    for (unsigned w = 0; w < REGION_WORDS; w++) {
        if (bits->words[w] == UINT64_MAX)
            full |= 1U << w;
        else if (bits->words[w] != 0)
            mixed |= 1U << w;
    }
    put_number(out, full, 1);
    put_number(out, mixed, 1);
    for (unsigned w = 0; w < REGION_WORDS; w++)
        if (mixed & (1U << w))
            put_number(out, bits->words[w], 8);
}

static bool get_bits(Reader *reader, RegionBits *bits)
{
    uint64_t full = get_number(reader, 1);
    uint64_t mixed = get_number(reader, 1);

    for (unsigned w = 0; w < REGION_WORDS; w++) {
        if (mixed & (1U << w))
            bits->words[w] = get_number(reader, 8);
        else
            bits->words[w] = full & (1U << w) ? UINT64_MAX : 0;
    }
    return (full & mixed) == 0;
}

void trace_put_header(GByteArray *out, const TraceHeader *header)
{
    g_byte_array_append(out, (const uint8_t *)MAGIC, MAGIC_BYTES);
    put_number(out, TRACE_VERSION, 4);
    put_number(out, header->frame_bytes, 4);
    put_number(out, header->ram_bytes, 8);
    put_number(out, header->sampler, 4);
    put_number(out, 0, 4);
}

bool trace_parse_header(const uint8_t *data, size_t size, TraceHeader *header, GError **error)
{
    Reader reader = {data, size, MAGIC_BYTES};

    if (size < TRACE_HEADER_BYTES || memcmp(data, MAGIC, MAGIC_BYTES) != 0)
        return fail(error, VMTIER_ERROR_INVALID, "not a trace; record one with `vmtier trace`");

    unsigned version = (unsigned)get_number(&reader, 4);
    if (version != TRACE_VERSION)
        return fail(error, VMTIER_ERROR_VERSION,
                    "a trace of version %u, and this vmtier reads version %u; use the release "
                    "that recorded it",
                    version, TRACE_VERSION);

    uint64_t frame_bytes = get_number(&reader, 4);
    uint64_t ram_bytes = get_number(&reader, 8);
    uint64_t sampler = get_number(&reader, 4);
    if (frame_bytes < 4 * KIB || frame_bytes > 256 * KIB || (frame_bytes & (frame_bytes - 1)) ||
        ram_bytes > frame_bytes * VM_MAX_FRAMES || sampler > TRACE_SAMPLER_EPT)
        return fail(error, VMTIER_ERROR_INVALID, "the header is damaged; record the trace again");
    *header = (TraceHeader){(uint32_t)frame_bytes, ram_bytes, (TraceSampler)sampler};
    return true;
}

void trace_put_record(GByteArray *out, const TraceRecord *record)
{
    put_number(out, record->type, 1);
    if (record->type == TRACE_RECORD_PASS)
        put_number(out, record->time_ns, 8);
    if (record->type != TRACE_RECORD_REGION)
        return;
    put_number(out, record->region.index, 4);
    put_bits(out, &record->region.present);
    put_bits(out, &record->region.touched);
    put_bits(out, &record->region.swapped_in);
    put_bits(out, &record->region.unasked);
}

static bool get_region(Reader *reader, TraceRegion *region)
{
    region->index = (RegionIndex)get_number(reader, 4);
    return region->index < MAX_REGIONS && get_bits(reader, &region->present) &&
           get_bits(reader, &region->touched) && get_bits(reader, &region->swapped_in) &&
           get_bits(reader, &region->unasked);
}

int trace_parse_record(const uint8_t *data, size_t size, TraceRecord *record)
{
    Reader reader = {data, size, 0};
    uint64_t type = get_number(&reader, 1);
    bool valid = type == TRACE_RECORD_PASS || type == TRACE_RECORD_END;

    if (type == TRACE_RECORD_PASS)
        record->time_ns = get_number(&reader, 8);
    else if (type == TRACE_RECORD_REGION)
        valid = get_region(&reader, &record->region);
    if (reader.used > size)
        return 0;
    if (!valid)
        return -1;
    record->type = (TraceRecordType)type;
    return (int)reader.used;
}
