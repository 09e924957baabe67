/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Feeds both parsers. The input is a list of pieces: a kind, a length and that many bytes. Most
 * kinds wrap the bytes in a valid header, since a fuzzer would never get past the checksum.
 * Afterwards each end must still come to terms with an honest partner.
 */
#include "fuzz.h"

#include "fakes.h"

typedef struct {
    FakeVm vm;
    Peer *peer;
    Session session;
    int64_t now_us;
} Target;

static void reset(G_GNUC_UNUSED void *data)
{
}

static bool apply(G_GNUC_UNUSED void *data, const VmtierAgentExtent *extents, size_t count)
{
    g_assert_cmpuint(count, <=, VMTIER_AGENT_MAX_EXTENTS);
    for (size_t i = 0; i < count; i++)
        g_assert_cmpuint(extents[i].state, <=, VMTIER_AGENT_EVICTED);
    return true;
}

static void feed(Target *target, uint8_t kind, const uint8_t *bytes, size_t size)
{
    static const uint16_t types[] = {VMTIER_AGENT_WELCOME, VMTIER_AGENT_RESET,
                                     VMTIER_AGENT_EXTENTS, VMTIER_AGENT_HELLO,
                                     VMTIER_AGENT_REPORT,  999};
    AgentWriter framed = {.sequence = target->session.next_sequence + (kind >> 7)};
    const AgentReport *report = peer_report(target->peer);

    if (kind % 8 < G_N_ELEMENTS(types)) {
        agent_writer_put(&framed, types[kind % 8], bytes, size);
        bytes = framed.bytes;
        size = framed.size - (kind & 64 ? framed.size / 3 : 0);
    }
    target->now_us += (kind & 32 ? 3000 : 1) * G_TIME_SPAN_MILLISECOND;
    session_receive(&target->session, bytes, size);
    peer_receive(target->peer, bytes, size, target->now_us);
    g_assert_cmpint(peer_run(target->peer, target->now_us), >, target->now_us);
    if (kind & 16)
        agent_writer_consume(peer_writer(target->peer), peer_writer(target->peer)->size);

    g_assert_cmpuint(report->hidden_bytes, <=, frames_to_bytes(FAKE_FRAMES));
    g_assert_cmpfloat(MAX(report->pressure_some, report->pressure_full), <=, 1);
}

static void converse(Target *target)
{
    AgentWriter *up = &target->session.writer, *down = peer_writer(target->peer);

    session_report(&target->session, &(VmtierAgentReport){0});
    peer_receive(target->peer, up->bytes, up->size, target->now_us);
    agent_writer_consume(up, up->size);
    target->now_us += G_TIME_SPAN_SECOND;
    peer_run(target->peer, target->now_us);
    session_receive(&target->session, down->bytes, down->size);
    agent_writer_consume(down, down->size);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const SessionSink sink = {reset, apply};
    Target target = {0};

    fake_vm_init(&target.vm);
    fake_vm_set(&target.vm, 100, 200, true);
    target.peer = peer_new(&fake_vm_source, &target.vm);
    session_init(&target.session, &sink, NULL, 0);
    session_restart(&target.session, true);
    for (int i = 0; i < 2; i++)
        converse(&target);

    while (size >= 2) {
        size_t length = MIN((size_t)data[1] * (data[0] & 8 ? 4 : 1), size - 2);

        feed(&target, data[0], data + 2, length);
        data += 2 + length;
        size -= 2 + length;
    }

    /* A new connection, as after any damage to the channel. */
    agent_writer_consume(peer_writer(target.peer), peer_writer(target.peer)->size);
    agent_writer_put(peer_writer(target.peer), VMTIER_AGENT_WELCOME, NULL, 0);
    for (int i = 0; i < 5; i++)
        converse(&target);
    g_assert_true(target.session.in_step);
    g_assert_cmpint(peer_report(target.peer)->state, ==, AGENT_ACTIVE);
    peer_free(target.peer);
    return 0;
}
