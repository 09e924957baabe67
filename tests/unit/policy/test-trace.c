/* SPDX-License-Identifier: GPL-2.0-or-later */
/* From the tracker's trace feed, through the parser, to replay and the optimum. */
#include <poll.h>
#include <string.h>
#include <sys/socket.h>

#include "rig.h"
#include "util/error.h"
#include "util/fd.h"

#define FRAMES 2048U

static GByteArray *trace_new(void)
{
    GByteArray *trace = g_byte_array_new();

    trace_put_header(trace, &(TraceHeader){4096, GIB, TRACE_SAMPLER_REFAULT});
    return trace;
}

static void put_pass(GByteArray *trace, unsigned number)
{
    trace_put_record(trace,
                     &(TraceRecord){.type = TRACE_RECORD_PASS, .time_ns = number * 187500000ULL});
}

static Recording *parse(const GByteArray *trace, size_t size, GError **error)
{
    g_autoptr(GBytes) bytes = g_bytes_new(trace->data, size);

    return recording_parse(bytes, 64 * MIB, error);
}

/* Touches and discards of 128 frames, in a region far from the start. */
static GByteArray *random_trace(uint32_t seed, unsigned passes)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    GByteArray *trace = trace_new();

    for (unsigned pass = 0; pass < passes; pass++) {
        TraceRecord record = {.type = TRACE_RECORD_REGION, .region.index = MAX_REGIONS - 1};

        record.region.present.words[0] = record.region.present.words[1] = UINT64_MAX;
        bitmap_clear(record.region.present.words, g_rand_int(random) % 128);
        for (unsigned i = 0; i < 20; i++)
            bitmap_set(record.region.touched.words,
                       g_rand_int(random) % (1 + g_rand_int(random) % 128));
        trace_put_record(trace, &record);
        put_pass(trace, pass);
    }
    trace_put_record(trace, &(TraceRecord){.type = TRACE_RECORD_END});
    return trace;
}

static int start_trace(Rig *rig)
{
    int pair[2];

    g_assert_no_errno(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0, pair));
    g_assert_true(tracker_trace_start(rig->tracker, pair[1], NULL));
    close(pair[1]);
    return pair[0];
}

static void receive_pass(int fd, GByteArray *trace, unsigned number)
{
    uint8_t packet[TRACE_PACKET_BYTES];
    ssize_t size;

    while ((size = recv(fd, packet, sizeof packet, 0)) > 1)
        g_byte_array_append(trace, packet, (unsigned)size);
    g_assert_cmpint(size, ==, 1);
    put_pass(trace, number);
}

static void take_pass(Rig *rig, int fd, GByteArray *trace, unsigned number)
{
    g_assert_cmpint(send(fd, "P", 1, 0), ==, 1);
    rig_tick(rig);
    receive_pass(fd, trace, number);
}

static void test_records_every_touch(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "lc-slowdown=0.01%");
    g_autoptr(GByteArray) trace = trace_new();
    auto_fd fd = start_trace(rig);

    rig->capacity = FRAMES / 2;
    rig_touch(rig, 0, FRAMES, 1);
    take_pass(rig, fd, trace, 0);
    for (unsigned pass = 1; pass < 40; pass++) {
        rig_touch(rig, pass % 8, FRAMES / 8, 8);
        /* The daemon's own rounds go on between the passes. */
        rig_tick(rig);
        take_pass(rig, fd, trace, pass);
    }

    g_autoptr(Recording) recording = parse(trace, trace->len, NULL);
    g_assert_cmpuint(recording->recorded_swap_ins, ==, rig->vm->stats.swap_ins_pool);
    g_assert_cmpuint(recording->present_frames, ==, FRAMES);

    const Pass *passes = (const Pass *)recording->passes->data;
    for (unsigned pass = 1; pass < 40; pass++)
        for (uint32_t at = passes[pass - 1].end; at < passes[pass].end; at++)
            g_assert_cmpuint(g_array_index(recording->events, Event, at).frame % 8, ==, pass % 8);
    /* Only a frame that is touched and then evicted within one round is missed. */
    g_assert_cmpuint(recording->events->len - FRAMES, >=, 39 * FRAMES / 8 * 9 / 10);
}

static void test_slow_vm(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "");
    g_autoptr(GByteArray) trace = trace_new();
    auto_fd fd = start_trace(rig);

    rig->demand = DEMAND_PLENTIFUL;
    rig_touch(rig, 0, FRAMES, 1);
    rig->vm->arms_to_refuse = 1;
    g_assert_cmpint(send(fd, "P", 1, 0), ==, 1);
    rig_tick(rig);
    rig_tick(rig);
    receive_pass(fd, trace, 0);
    take_pass(rig, fd, trace, 1);

    g_autoptr(Recording) recording = parse(trace, trace->len, NULL);
    g_assert_cmpuint(recording->touched_frames, ==, 0);
}

static void read_all_as_evicted(G_GNUC_UNUSED Engine *engine, EngineBits which, FrameRange range,
                                uint64_t *bits)
{
    memset(bits, which == ENGINE_BITS_EVICTED ? 0xff : 0, range.count / 8);
}

/* The kernel engine finds swap-ins only with its next pass over the page table. */
static void test_engine_that_lags(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "");
    g_autoptr(GByteArray) trace = trace_new();
    auto_fd fd = start_trace(rig);
    const EngineOps *current = rig->vm->engine.ops;
    EngineOps lagging = *current;

    lagging.read_bits = read_all_as_evicted;
    rig_touch(rig, 0, FRAMES, 1);
    rig->vm->engine.ops = &lagging;
    take_pass(rig, fd, trace, 0);
    rig->vm->engine.ops = current;
    rig_touch(rig, 0, FRAMES / 8, 8);
    take_pass(rig, fd, trace, 1);

    g_autoptr(Recording) recording = parse(trace, trace->len, NULL);
    g_assert_cmpuint(recording->touched_frames, ==, FRAMES / 8);
}

static void test_one_trace_at_a_time(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES, "");
    g_autoptr(GError) error = NULL;
    int first = start_trace(rig);

    g_assert_false(tracker_trace_start(rig->tracker, first, &error));
    g_assert_nonnull(strstr(error->message, "already"));
    close(first);
    g_assert_false(tracker_trace_start(rig->tracker, STDOUT_FILENO, NULL));
    close(start_trace(rig));
}

static void test_stuck_recorder(void)
{
    g_autoptr(Rig) rig = rig_new(FRAMES * 64, "");
    auto_fd fd = start_trace(rig);
    unsigned rounds = 0;

    rig->demand = DEMAND_PLENTIFUL;
    while (poll(&(struct pollfd){.fd = fd, .events = POLLRDHUP}, 1, 0) == 0) {
        g_assert_cmpuint(rounds++, <, 2000);
        memset(rig->vm->bits[ENGINE_BITS_UNASKED], 0x55, FRAMES * 64 / 8);
        rig->vm->stats.prefetched++;
        rig_tick(rig);
    }
    g_assert_cmpuint(rounds, >, 100);
}

static void test_refuses_bad_files(void)
{
    static const struct {
        size_t offset;
        uint8_t value;
        const char *message;
    } cases[] = {{0, 'x', "not a trace"},
                 {8, 2, "version 2"},
                 {12, 1, "header"},
                 {32, 'x', "byte 32"},
                 {36, 0xff, "byte 32"}};

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GByteArray) trace = random_trace(1, 4);
        g_autoptr(GError) error = NULL;

        trace->data[cases[i].offset] = cases[i].value;
        g_assert_null(parse(trace, trace->len, &error));
        g_assert_nonnull(strstr(error->message, cases[i].message));
    }
}

static void test_bounds_memory(void)
{
    g_autoptr(GByteArray) trace = trace_new();
    g_autoptr(GError) error = NULL;

    for (RegionIndex index = 0; index < 100000; index++)
        trace_put_record(trace, &(TraceRecord){.type = TRACE_RECORD_REGION, .region.index = index});
    put_pass(trace, 0);
    put_pass(trace, 1);
    g_assert_null(parse(trace, trace->len, &error));
    g_assert_nonnull(strstr(error->message, "too large"));
}

static uint64_t replayed(const Recording *recording, PolicyKind kind, FrameCount capacity)
{
    ReplaySetup setup = {.class = VM_CLASS_LC, .capacity = capacity};
    ReplayResult result;

    options_init(tracker_option_table, &setup.tracker);
    setup.tracker.policy.kind = kind;
    g_assert_true(replay_run(recording, &setup, &result, NULL));
    return result.swap_ins;
}

static void test_damaged_files(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(3);
    unsigned accepted = 0;

    for (unsigned trial = 0; trial < 150; trial++) {
        g_autoptr(GByteArray) trace = random_trace(trial, 6);
        g_autoptr(GError) error = NULL;
        bool cut = trial % 2;

        for (unsigned left = cut ? 0 : 2; left > 0; left--)
            trace->data[g_rand_int(random) % trace->len] = (uint8_t)g_rand_int(random);

        g_autoptr(Recording) recording =
            parse(trace, cut ? g_rand_int(random) % trace->len : trace->len, &error);
        g_assert_true((recording == NULL) == (error != NULL));
        if (!recording)
            continue;
        accepted++;
        g_assert_true(recording->cut_short || !cut);
        g_assert_cmpuint(replayed(recording, trial % 3, 30), >=, replay_optimum(recording, 30, 0));
    }
    g_assert_cmpuint(accepted, >, 30);
}

static uint32_t next_touch(const Recording *recording, FrameIndex frame, uint32_t from)
{
    for (uint32_t at = from; at < recording->events->len; at++) {
        Event event = g_array_index(recording->events, Event, at);

        if (event.frame == frame)
            return event.kind == EVENT_TOUCH ? at : UINT32_MAX;
    }
    return UINT32_MAX;
}

static uint64_t plain_optimum(const Recording *recording, FrameCount capacity)
{
    enum {
        ABSENT,
        RESIDENT,
        EVICTED
    } states[128] = {ABSENT};
    FrameCount resident = 0;
    uint64_t swap_ins = 0;

    for (uint32_t at = 0; at < recording->events->len; at++) {
        Event event = g_array_index(recording->events, Event, at);
        FrameIndex victim = 0;
        uint32_t furthest = 0;

        resident -= states[event.frame] == RESIDENT;
        swap_ins += states[event.frame] == EVICTED && event.kind == EVENT_TOUCH;
        states[event.frame] = ABSENT;
        if (event.kind == EVENT_DISCARD)
            continue;
        for (FrameIndex frame = 0; frame < 128 && resident == capacity; frame++) {
            uint32_t next = states[frame] == RESIDENT ? next_touch(recording, frame, at) : 0;

            victim = next > furthest ? frame : victim;
            furthest = MAX(furthest, next);
        }
        if (resident == capacity)
            states[victim] = EVICTED;
        resident = MIN(resident + 1, capacity);
        states[event.frame] = RESIDENT;
    }
    return swap_ins;
}

static void test_optimum(void)
{
    g_autoptr(GByteArray) trace = random_trace(7, 60);
    g_autoptr(Recording) recording = parse(trace, trace->len, NULL);

    for (FrameCount capacity = 1; capacity <= 128; capacity *= 2) {
        uint64_t optimum = replay_optimum(recording, capacity, 0);

        g_assert_cmpuint(optimum, ==, plain_optimum(recording, capacity));
        g_assert_cmpint(optimum > 0, ==, capacity < 128);
        for (PolicyKind kind = POLICY_REUSE; kind <= POLICY_MGLRU; kind++)
            g_assert_cmpuint(replayed(recording, kind, capacity), >=, optimum);
    }
    g_assert_cmpuint(replayed(recording, POLICY_REUSE, 128), ==, 0);
    g_assert_cmpuint(replayed(recording, POLICY_REUSE, 64), ==,
                     replayed(recording, POLICY_REUSE, 64));
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/trace/records-touches-and-swap-ins", test_records_every_touch);
    g_test_add_func("/trace/waits-for-a-slow-vm", test_slow_vm);
    g_test_add_func("/trace/engine-that-lags", test_engine_that_lags);
    g_test_add_func("/trace/one-at-a-time", test_one_trace_at_a_time);
    g_test_add_func("/trace/cuts-off-a-stuck-recorder", test_stuck_recorder);
    g_test_add_func("/replay/names-what-is-wrong-with-a-file", test_refuses_bad_files);
    g_test_add_func("/replay/bounds-its-memory", test_bounds_memory);
    g_test_add_func("/replay/survives-damaged-files", test_damaged_files);
    g_test_add_func("/replay/optimum-is-beladys", test_optimum);
    return g_test_run();
}
