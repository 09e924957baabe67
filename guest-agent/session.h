/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The guest's side of the agent protocol. It does no I/O: bytes go in, and come out of writer. */
#pragma once

#include "vmtier/agent-stream.h"

typedef struct {
    /* Forgets every evicted frame. */
    void (*reset)(void *data);
    /* The extents are in the machine's byte order. False if they were not all taken. */
    bool (*apply)(void *data, const VmtierAgentExtent *extents, size_t count);
} SessionSink;

typedef struct {
    const SessionSink *sink;
    void *data;
    bool can_hide;
    uint64_t id;
    bool in_step; /* the host has answered this session's HELLO */
    uint32_t next_sequence;
    AgentReader reader;
    AgentWriter writer;
} Session;

/* The seed is random: it keeps sessions apart from those of an earlier agent. */
void session_init(Session *session, const SessionSink *sink, void *data, uint64_t seed);
/* Forgets what the host has said and asks it to start again. */
void session_restart(Session *session, bool can_hide);
void session_receive(Session *session, const uint8_t *bytes, size_t size);
/* Once a second, with the figures in the machine's byte order. */
void session_report(Session *session, const VmtierAgentReport *report);
