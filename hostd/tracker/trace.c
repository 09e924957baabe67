/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The daemon's side of `vmtier trace`. It never waits for the recorder, nor touches its file. */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/socket.h>

#include "tracker/internal.h"
#include "util/error.h"

/* A recorder that falls this far behind, on top of two whole passes, is cut off. */
#define BACKLOG_BYTES (8 * MIB)

struct TraceFeed {
    int fd;
    GQueue packets; /* GByteArray */
    size_t queued_bytes;
    GArray *digests; /* of each region's present frames, as last sent */
    bool pass_wanted;
};

void trace_feed_free(TraceFeed *feed)
{
    if (!feed)
        return;
    close(feed->fd);
    g_queue_clear_full(&feed->packets, (GDestroyNotify)g_byte_array_unref);
    g_array_unref(feed->digests);
    g_free(feed);
}

static void put_region(TraceFeed *feed, const TraceRecord *record)
{
    GByteArray *packet = g_queue_peek_tail(&feed->packets);

    if (!packet || packet->data[0] != TRACE_RECORD_REGION ||
        packet->len + TRACE_RECORD_MAX_BYTES > TRACE_PACKET_BYTES) {
        packet = g_byte_array_new();
        g_queue_push_tail(&feed->packets, packet);
    }
    feed->queued_bytes -= packet->len;
    trace_put_record(packet, record);
    feed->queued_bytes += packet->len;
}

static TraceRecord record_of(RegionIndex index, const RegionUpdate *update)
{
    TraceRecord record = {.type = TRACE_RECORD_REGION, .region.index = index};

    for (unsigned w = 0; w < REGION_WORDS; w++)
        record.region.present.words[w] = update->resident.words[w] | update->evicted.words[w];
    return record;
}

/* 0 for no bits. */
static uint64_t digest_of(const RegionBits *bits)
{
    uint64_t digest = 0;

    for (unsigned w = 0; w < REGION_WORDS; w++) {
        digest = (digest ^ bits->words[w]) * 0x9e3779b97f4a7c15U;
        digest ^= digest >> 32;
    }
    return digest;
}

void trace_feed_add_update(TraceFeed *feed, RegionIndex index, const RegionUpdate *update)
{
    if (!feed)
        return;
    if (index >= feed->digests->len)
        g_array_set_size(feed->digests, index + 1);

    TraceRecord record = record_of(index, update);
    uint64_t digest = digest_of(&record.region.present);
    uint64_t *last_digest = &g_array_index(feed->digests, uint64_t, index);
    if (digest == *last_digest && !region_bits_any(&update->swapped_in) &&
        !region_bits_any(&update->unasked))
        return;
    *last_digest = digest;
    record.region.swapped_in = update->swapped_in;
    record.region.unasked = update->unasked;
    put_region(feed, &record);
}

void trace_feed_add_touches(TraceFeed *feed, RegionIndex index, const RegionUpdate *update,
                            const RegionBits *touched)
{
    if (!feed || !region_bits_any(touched) || index >= feed->digests->len)
        return;

    TraceRecord record = record_of(index, update);
    g_array_index(feed->digests, uint64_t, index) = digest_of(&record.region.present);
    record.region.touched = *touched;
    put_region(feed, &record);
}

void trace_feed_end_pass(TraceFeed *feed)
{
    static const uint8_t done = TRACE_RECORD_PASS;

    if (!feed || !feed->pass_wanted)
        return;
    g_queue_push_tail(&feed->packets, g_byte_array_append(g_byte_array_new(), &done, 1));
    feed->queued_bytes++;
    feed->pass_wanted = false;
}

/* Returns false if the recorder has gone. */
static bool exchange(TraceFeed *feed)
{
    GByteArray *packet;
    uint8_t request;

    while ((packet = g_queue_peek_head(&feed->packets))) {
        if (send(feed->fd, packet->data, packet->len, MSG_DONTWAIT | MSG_NOSIGNAL) < 0)
            return errno == EAGAIN;
        feed->queued_bytes -= packet->len;
        g_byte_array_unref(g_queue_pop_head(&feed->packets));
    }

    ssize_t got = recv(feed->fd, &request, 1, MSG_DONTWAIT);
    feed->pass_wanted |= got > 0;
    return got > 0 || (got < 0 && errno == EAGAIN);
}

bool tracker_serve_trace(Tracker *tracker)
{
    TraceFeed *feed = tracker->trace;

    if (!feed)
        return false;

    size_t pass_bytes = 2 * TRACE_RECORD_MAX_BYTES * policy_region_count(tracker->policy);
    if (exchange(feed) && feed->queued_bytes <= BACKLOG_BYTES + 2 * pass_bytes)
        return feed->pass_wanted;
    g_clear_pointer(&tracker->trace, trace_feed_free);
    return false;
}

bool tracker_trace_start(Tracker *tracker, int fd, GError **error)
{
    int type = 0;
    socklen_t size = sizeof type;

    if (getsockopt(fd, SOL_SOCKET, SO_TYPE, &type, &size) < 0 || type != SOCK_SEQPACKET)
        return fail(error, VMTIER_ERROR_INVALID, "a trace needs a SOCK_SEQPACKET socket");
    if (!tracker->sampler)
        return fail(error, VMTIER_ERROR_FAILED,
                    "no sampler works for this VM; the daemon's log says why");

    LOCK_SCOPE(&tracker->lock);
    tracker_serve_trace(tracker);
    if (tracker->trace)
        return fail(error, VMTIER_ERROR_FAILED,
                    "this VM is being traced already; stop that `vmtier trace` first");

    int own_fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    if (own_fd < 0)
        return fail_errno(error, "cannot keep the trace's socket");
    tracker->trace = g_new0(TraceFeed, 1);
    tracker->is_summoned = true;
    tracker->trace->fd = own_fd;
    tracker->trace->digests = g_array_new(false, true, sizeof(uint64_t));
    return true;
}
