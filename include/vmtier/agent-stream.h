/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Framing for both ends of agent.h, in buffers of fixed size. Payloads stay little-endian. */
#ifndef VMTIER_AGENT_STREAM_H
#define VMTIER_AGENT_STREAM_H

#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#include "vmtier/agent.h"

#define AGENT_MAX_MESSAGE (sizeof(VmtierAgentHeader) + VMTIER_AGENT_MAX_PAYLOAD)

typedef struct {
    uint16_t type;
    uint32_t sequence;
    size_t size;
    union {
        uint8_t bytes[VMTIER_AGENT_MAX_PAYLOAD];
        VmtierAgentGreeting greeting;
        VmtierAgentReport report;
        VmtierAgentExtent extents[VMTIER_AGENT_MAX_EXTENTS];
    };
} AgentMessage;

typedef struct {
    size_t start, end;
    uint8_t bytes[2 * AGENT_MAX_MESSAGE];
} AgentReader;

typedef struct {
    uint32_t sequence;
    size_t size;
    uint8_t bytes[8 * AGENT_MAX_MESSAGE];
} AgentWriter;

static inline uint32_t agent_hash(uint32_t hash, const void *data, size_t size)
{
    /* The analyzer does not follow a struct that is read as bytes. */
    for (size_t i = 0; i < size; i++)
        /* NOLINTNEXTLINE(clang-analyzer-core.UndefinedBinaryOperatorResult) */
        hash = (hash ^ ((const uint8_t *)data)[i]) * 16777619U;
    return hash;
}

static inline uint32_t agent_checksum(const VmtierAgentHeader *header, const void *payload)
{
    uint32_t hash = agent_hash(2166136261U, header, offsetof(VmtierAgentHeader, checksum));

    return htole32(agent_hash(hash, payload, le16toh(header->payload_bytes)));
}

/* Takes the next whole message from what the reader holds, if there is one. */
static inline bool agent_reader_take(AgentReader *reader, AgentMessage *message)
{
    VmtierAgentHeader header;

    for (; reader->end - reader->start >= sizeof(header); reader->start++) {
        const uint8_t *payload = reader->bytes + reader->start + sizeof(header);
        size_t size;

        memcpy(&header, reader->bytes + reader->start, sizeof(header));
        size = le16toh(header.payload_bytes);
        if (le32toh(header.magic) != VMTIER_AGENT_MAGIC || size > VMTIER_AGENT_MAX_PAYLOAD)
            continue;
        if (reader->end - reader->start < sizeof(header) + size)
            return false;
        if (header.checksum != agent_checksum(&header, payload))
            continue;

        message->type = le16toh(header.type);
        message->sequence = le32toh(header.sequence);
        message->size = size;
        memcpy(message->bytes, payload, size);
        reader->start += sizeof(header) + size;
        return true;
    }
    return false;
}

/* Consumes input until it has a message. Call it until it returns false, when *size is 0. */
static inline bool agent_reader_next(AgentReader *reader, const uint8_t **input, size_t *size,
                                     AgentMessage *message)
{
    while (!agent_reader_take(reader, message)) {
        size_t kept = reader->end - reader->start;
        size_t room = sizeof(reader->bytes) - kept;
        size_t added = *size < room ? *size : room;

        if (added == 0)
            return false;
        memmove(reader->bytes, reader->bytes + reader->start, kept);
        memcpy(reader->bytes + kept, *input, added);
        reader->start = 0;
        reader->end = kept + added;
        *input += added;
        *size -= added;
    }
    return true;
}

/* Whether any one message fits, with its padding. */
static inline bool agent_writer_has_room(const AgentWriter *writer)
{
    return sizeof(writer->bytes) - writer->size >= VMTIER_AGENT_PADDING + AGENT_MAX_MESSAGE;
}

/* Returns false, and writes nothing, if there is no room. */
static inline bool agent_writer_put(AgentWriter *writer, uint16_t type, const void *payload,
                                    size_t size)
{
    VmtierAgentHeader header = {
        .magic = htole32(VMTIER_AGENT_MAGIC),
        .type = htole16(type),
        .payload_bytes = htole16((uint16_t)size),
        .sequence = htole32(writer->sequence),
    };

    if (!agent_writer_has_room(writer) || size > VMTIER_AGENT_MAX_PAYLOAD)
        return false;
    if (type == VMTIER_AGENT_WELCOME || type == VMTIER_AGENT_HELLO) {
        memset(writer->bytes + writer->size, 0, VMTIER_AGENT_PADDING);
        writer->size += VMTIER_AGENT_PADDING;
    }
    header.checksum = agent_checksum(&header, payload);
    memcpy(writer->bytes + writer->size, &header, sizeof(header));
    if (size > 0)
        memcpy(writer->bytes + writer->size + sizeof(header), payload, size);
    writer->size += sizeof(header) + size;
    writer->sequence++;
    return true;
}

/* Drops bytes that have been sent. */
static inline void agent_writer_consume(AgentWriter *writer, size_t size)
{
    writer->size -= size;
    memmove(writer->bytes, writer->bytes + size, writer->size);
}

#endif
