/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "notify/peer.h"

/*
 * A scan compares at most this many frames a turn, so its cost does not grow with the VM. Late
 * news of a restore only keeps a page hidden for longer; late news of an eviction may be too late.
 */
#define SCAN_FRAMES       (1U << 18)
#define POLL_PAUSE_US     (100 * G_TIME_SPAN_MILLISECOND)
#define HINTED_PAUSE_US   (10 * G_TIME_SPAN_MILLISECOND)
#define MAX_REPORTED_SIZE ((uint64_t)1 << 53) /* what JSON readers hold exactly */

typedef struct {
    FrameRange left;
    int64_t due_us;
} Scan;

struct Peer {
    const NotifierSource *source;
    void *data;
    AgentReader reader;
    AgentWriter writer;
    AgentReport report;

    uint64_t session; /* 0 without an agent */
    int64_t heard_us;
    bool owes_welcome, owes_reset;
    int64_t welcome_due_us, reset_due_us;

    Delta *delta; /* NULL unless extents are being sent */
    uint64_t map_generation;
    uint64_t changes; /* as the last poll began */
    Expected expected;
    bool announced;
    FrameRange hinted; /* since hinted_scan began */
    Scan hinted_scan, poll;
};

static const FrameRange all_frames = {0, VM_MAX_FRAMES};

FrameRange frame_range_join(FrameRange a, FrameRange b)
{
    FrameIndex first = MIN(a.first, b.first);

    if (a.count == 0 || b.count == 0)
        return a.count ? a : b;
    return (FrameRange){first, MAX(a.first + a.count, b.first + b.count) - first};
}

Peer *peer_new(const NotifierSource *source, void *data)
{
    Peer *peer = g_new0(Peer, 1);

    peer->source = source;
    peer->data = data;
    peer->report.state = AGENT_ABSENT;
    peer->owes_welcome = true;
    return peer;
}

static void end_session(Peer *peer)
{
    g_clear_pointer(&peer->delta, delta_free);
    peer->session = 0;
    peer->owes_reset = false;
    peer->report = (AgentReport){.state = AGENT_ABSENT};
}

void peer_free(Peer *peer)
{
    end_session(peer);
    g_free(peer);
}

AgentWriter *peer_writer(Peer *peer)
{
    return &peer->writer;
}

const AgentReport *peer_report(const Peer *peer)
{
    return &peer->report;
}

static void on_hello(Peer *peer, const VmtierAgentGreeting *hello, int64_t now_us)
{
    if (hello->version == 0 || hello->session == 0)
        return;
    end_session(peer);
    peer->session = le64toh(hello->session);
    peer->heard_us = now_us;
    peer->owes_welcome = false;
    peer->owes_reset = true;
    peer->report.state =
        le32toh(hello->flags) & VMTIER_AGENT_CAN_HIDE ? AGENT_ACTIVE : AGENT_NO_MODULE;
}

static uint64_t reported_size(uint64_t wire)
{
    return MIN(le64toh(wire), MAX_REPORTED_SIZE);
}

static double reported_pressure(uint16_t wire)
{
    return MIN((double)le16toh(wire) / VMTIER_AGENT_PRESSURE_UNIT, 1.0);
}

static void on_report(Peer *peer, const VmtierAgentReport *wire, int64_t now_us)
{
    AgentReport *report = &peer->report;
    uint64_t mapped_bytes = peer->delta ? delta_mapped_bytes(peer->delta) : 0;

    if (peer->session == 0 || le64toh(wire->session) != peer->session) {
        end_session(peer);
        peer->owes_welcome = true;
        return;
    }
    peer->heard_us = now_us;
    report->hidden_bytes = MIN(le64toh(wire->hidden_bytes), mapped_bytes);
    report->available_bytes = reported_size(wire->available_bytes);
    report->swap_total_bytes = reported_size(wire->swap_total_bytes);
    report->swap_used_bytes = reported_size(wire->swap_used_bytes);
    report->swapped_in_bytes = reported_size(wire->swapped_in_bytes);
    report->swapped_out_bytes = reported_size(wire->swapped_out_bytes);
    report->kernel_is_unfit = le32toh(wire->flags) & VMTIER_AGENT_UNFIT_KERNEL;
    report->has_pressure = le32toh(wire->flags) & VMTIER_AGENT_HAS_PRESSURE;
    report->pressure_some = reported_pressure(wire->pressure_some);
    report->pressure_full = reported_pressure(wire->pressure_full);
}

void peer_receive(Peer *peer, const uint8_t *bytes, size_t size, int64_t now_us)
{
    AgentMessage message;

    while (agent_reader_next(&peer->reader, &bytes, &size, &message)) {
        if (message.type == VMTIER_AGENT_HELLO && message.size >= sizeof(message.greeting))
            on_hello(peer, &message.greeting, now_us);
        else if (message.type == VMTIER_AGENT_REPORT && message.size >= sizeof(message.report))
            on_report(peer, &message.report, now_us);
    }
}

void peer_hint(Peer *peer, const Expected *expected, FrameRange changed)
{
    peer->expected = *expected;
    peer->announced = false;
    peer->hinted = frame_range_join(peer->hinted, changed);
}

static void send_reset(Peer *peer)
{
    VmtierAgentGreeting reset = {
        .version = htole32(VMTIER_AGENT_VERSION),
        .session = htole64(peer->session),
    };

    agent_writer_put(&peer->writer, VMTIER_AGENT_RESET, &reset, sizeof(reset));
    peer->owes_reset = false;
    if (peer->report.state != AGENT_ACTIVE)
        return;

    /* Each number is read before what it stands for, so that no change can fall between. */
    peer->map_generation = peer->source->map_generation(peer->data);
    peer->changes = peer->source->changes(peer->data);
    peer->delta = delta_new(peer->source, peer->data, &peer->writer);
    peer->announced = false;
    peer->poll.left = all_frames;
}

/* Returns when the next greeting is due. */
static int64_t greet(Peer *peer, int64_t now_us)
{
    int64_t *due_us = peer->owes_reset ? &peer->reset_due_us : &peer->welcome_due_us;

    if (!(peer->owes_reset || peer->owes_welcome) || !agent_writer_has_room(&peer->writer))
        return G_MAXINT64;
    if (now_us < *due_us)
        return *due_us;

    if (peer->owes_reset)
        send_reset(peer);
    else
        agent_writer_put(&peer->writer, VMTIER_AGENT_WELCOME, NULL, 0);
    peer->owes_welcome = false;
    *due_us = now_us + PEER_GREETING_US;
    return G_MAXINT64;
}

/* Returns false if the writer is full; the scan then goes on as soon as there is room. */
static bool take_turn(Peer *peer, Scan *scan, int64_t pause_us, int64_t now_us)
{
    if (!delta_scan(peer->delta, &scan->left, SCAN_FRAMES, &peer->expected))
        return false;
    scan->due_us = now_us + pause_us;
    return true;
}

static void start_scans(Peer *peer, int64_t now_us)
{
    if (peer->hinted_scan.left.count == 0) {
        peer->hinted_scan.left = peer->hinted;
        peer->hinted = (FrameRange){0};
    }
    if (peer->poll.left.count == 0 && now_us >= peer->poll.due_us) {
        uint64_t changes = peer->source->changes(peer->data);

        if (changes != peer->changes)
            peer->poll.left = all_frames;
        peer->changes = changes;
    }
}

/* Returns when more is due, unless that waits for room in the writer. */
static int64_t send_extents(Peer *peer, int64_t now_us)
{
    if (!peer->announced)
        peer->announced = delta_announce(peer->delta, &peer->expected);
    if (!agent_writer_has_room(&peer->writer))
        return G_MAXINT64;

    start_scans(peer, now_us);
    if (peer->hinted_scan.left.count > 0 && now_us >= peer->hinted_scan.due_us &&
        !take_turn(peer, &peer->hinted_scan, HINTED_PAUSE_US, now_us))
        return G_MAXINT64;
    if (now_us >= peer->poll.due_us && !take_turn(peer, &peer->poll, POLL_PAUSE_US, now_us))
        return G_MAXINT64;

    if (peer->hinted_scan.left.count > 0 || peer->hinted.count > 0)
        return MIN(peer->hinted_scan.due_us, peer->poll.due_us);
    return peer->poll.due_us;
}

int64_t peer_run(Peer *peer, int64_t now_us)
{
    int64_t due_us;

    if (peer->session && now_us >= peer->heard_us + PEER_SILENCE_US)
        end_session(peer);
    if (peer->delta && peer->source->map_generation(peer->data) != peer->map_generation) {
        g_clear_pointer(&peer->delta, delta_free);
        peer->owes_reset = true;
    }

    due_us = greet(peer, now_us);
    if (peer->delta) {
        int64_t extents_due_us = send_extents(peer, now_us);

        due_us = MIN(due_us, extents_due_us);
    }
    return peer->session ? MIN(due_us, peer->heard_us + PEER_SILENCE_US) : due_us;
}
