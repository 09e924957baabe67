/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "session.h"

void session_init(Session *session, const SessionSink *sink, void *data, uint64_t seed)
{
    *session = (Session){.sink = sink, .data = data, .id = seed};
}

/* If the writer is full, the next session_report() tries again. */
static void send_hello(Session *session)
{
    VmtierAgentGreeting hello = {
        .version = htole32(VMTIER_AGENT_VERSION),
        .flags = htole32(session->can_hide ? VMTIER_AGENT_CAN_HIDE : 0),
        .session = htole64(session->id),
    };

    agent_writer_put(&session->writer, VMTIER_AGENT_HELLO, &hello, sizeof(hello));
}

void session_restart(Session *session, bool can_hide)
{
    session->sink->reset(session->data);
    session->can_hide = can_hide;
    session->in_step = false;
    session->id = session->id == UINT64_MAX ? 1 : session->id + 1;
    /* The padding before HELLO ends whatever this cuts short. */
    session->writer.size = 0;
    send_hello(session);
}

static void on_reset(Session *session, const AgentMessage *message)
{
    if (message->size < sizeof(message->greeting) ||
        le64toh(message->greeting.session) != session->id ||
        le32toh(message->greeting.version) != VMTIER_AGENT_VERSION)
        return;
    session->sink->reset(session->data);
    session->in_step = true;
    session->next_sequence = message->sequence + 1;
}

static bool on_extents(Session *session, AgentMessage *message)
{
    size_t count = message->size / sizeof(VmtierAgentExtent);

    for (size_t i = 0; i < count; i++) {
        VmtierAgentExtent *extent = &message->extents[i];

        *extent = (VmtierAgentExtent){le64toh(extent->first), le32toh(extent->count),
                                      le32toh(extent->state)};
        if (extent->state != VMTIER_AGENT_RESTORED && extent->state != VMTIER_AGENT_EVICTED)
            return false;
    }
    return !session->can_hide || session->sink->apply(session->data, message->extents, count);
}

/* Returns false if the session must start again. */
static bool on_message(Session *session, AgentMessage *message)
{
    if (message->type == VMTIER_AGENT_WELCOME)
        return false;
    if (session->in_step && message->sequence != session->next_sequence++)
        return false;
    if (message->type == VMTIER_AGENT_RESET)
        on_reset(session, message);
    else if (message->type == VMTIER_AGENT_EXTENTS && session->in_step)
        return on_extents(session, message);
    return true;
}

void session_receive(Session *session, const uint8_t *bytes, size_t size)
{
    AgentMessage message;

    while (agent_reader_next(&session->reader, &bytes, &size, &message))
        if (!on_message(session, &message))
            session_restart(session, session->can_hide);
}

void session_report(Session *session, const VmtierAgentReport *report)
{
    VmtierAgentReport wire = {
        .session = htole64(session->id),
        .flags = htole32(report->flags),
        .pressure_some = htole16(report->pressure_some),
        .pressure_full = htole16(report->pressure_full),
        .hidden_bytes = htole64(report->hidden_bytes),
        .available_bytes = htole64(report->available_bytes),
        .swap_total_bytes = htole64(report->swap_total_bytes),
        .swap_used_bytes = htole64(report->swap_used_bytes),
        .swapped_in_bytes = htole64(report->swapped_in_bytes),
        .swapped_out_bytes = htole64(report->swapped_out_bytes),
    };

    /* A host that is not reading gets no backlog of old figures. */
    if (session->writer.size > 0)
        return;
    if (!session->in_step)
        send_hello(session);
    agent_writer_put(&session->writer, VMTIER_AGENT_REPORT, &wire, sizeof(wire));
}
