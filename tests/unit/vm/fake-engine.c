/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "fake-engine.h"

#include <unistd.h>

#include "util/bitmap.h"

static FakeEngine *fake_of(Engine *engine)
{
    return (FakeEngine *)engine;
}

uint64_t fake_engine_resident_bytes(const FakeEngine *fake)
{
    return frames_to_bytes(fake->layout->frame_count - fake->evicted_frames);
}

static void stats(Engine *engine, EngineStats *out)
{
    FakeEngine *fake = fake_of(engine);
    uint64_t ram_bytes = frames_to_bytes(fake->layout->frame_count);
    uint64_t resident_bytes = fake_engine_resident_bytes(fake);

    *out = (EngineStats){.ram_bytes = ram_bytes,
                         .resident_bytes = resident_bytes,
                         .cold_bytes = resident_bytes,
                         .pool_bytes = fake->pool_bytes,
                         .disk_bytes = ram_bytes - resident_bytes,
                         .evictions_disk = fake->evictions};
}

static void fault_latency(G_GNUC_UNUSED Engine *engine, G_GNUC_UNUSED FaultSource source,
                          HistogramSnapshot *snapshot)
{
    *snapshot = (HistogramSnapshot){0};
}

static EngineLayout *layout(Engine *engine)
{
    return engine_layout_ref(fake_of(engine)->layout);
}

static void read_bits(Engine *engine, EngineBits which, FrameRange range, uint64_t *bits)
{
    for (size_t i = 0; i < bitmap_words(range.count); i++) {
        uint64_t evicted = fake_of(engine)->evicted[range.first / WORD_BITS + i];

        if (which == ENGINE_BITS_RESIDENT)
            bits[i] = ~evicted;
        else
            bits[i] = which == ENGINE_BITS_EVICTED || which == ENGINE_BITS_ON_DISK ? evicted : 0;
    }
}

static void wait_while_hung(const _Atomic bool *hung)
{
    while (*hung)
        g_usleep(200);
}

static void begin_call(FakeEngine *fake)
{
    fake->calls++;
    wait_while_hung(&fake->hung);
}

/* Returns whether the frame has changed. */
static bool set_evicted(FakeEngine *fake, FrameIndex frame, bool evicted)
{
    uint64_t bit = UINT64_C(1) << frame % WORD_BITS;

    if (!!(fake->evicted[frame / WORD_BITS] & bit) == evicted)
        return false;
    fake->evicted[frame / WORD_BITS] ^= bit;
    fake->evicted_frames += evicted ? 1 : UINT64_MAX;
    fake->evictions += evicted;
    return true;
}

/* With frames NULL, it takes the lowest resident ones. */
static int evict(Engine *engine, const FrameIndex *frames, size_t count, EvictTarget target)
{
    FakeEngine *fake = fake_of(engine);
    size_t candidates = frames ? count : fake->layout->frame_count;
    size_t went = 0;

    fake->target = target;
    begin_call(fake);
    if (fake->evict_error || fake->pinned)
        return fake->evict_error;
    for (FrameIndex i = 0; i < fake->hot_frames; i++)
        set_evicted(fake, i, false);
    for (FrameIndex i = 0; i < candidates && went < count; i++)
        went += set_evicted(fake, frames ? frames[i] : i, true);
    return (int)went;
}

static int reclaim(Engine *engine, size_t count, EvictTarget target)
{
    fake_of(engine)->reclaim_calls++;
    return evict(engine, NULL, count, target);
}

static int64_t write_back(Engine *engine, uint64_t pool_bytes)
{
    wait_while_hung(&fake_of(engine)->pool_is_hung);

    FakeEngine *fake = fake_of(engine);
    uint64_t held_bytes = fake->pool_bytes;
    uint64_t freed_bytes = MIN(pool_bytes, held_bytes);

    fake->pool_bytes -= freed_bytes;
    return (int64_t)freed_bytes;
}

static bool maintain(G_GNUC_UNUSED Engine *engine)
{
    return false;
}

/* With restore_error, frame 0 stays out. */
static int restore(Engine *engine, FrameRange range)
{
    FakeEngine *fake = fake_of(engine);

    begin_call(fake);

    int error = range.first == 0 ? fake->restore_error : 0;

    for (FrameIndex i = error ? 1 : 0; i < range.count; i++)
        set_evicted(fake, range.first + i, false);
    return error;
}

static void grant(Engine *engine, const EngineGrant *given)
{
    fake_of(engine)->grant = *given;
}

static char *alarm_text(Engine *engine)
{
    return g_strdup(fake_of(engine)->alarm);
}

static bool disk_has_room(G_GNUC_UNUSED Engine *engine)
{
    return true;
}

#define COMMON_OPS                                                                                 \
    .name = "fake", .stats = stats, .fault_latency = fault_latency, .layout = layout,              \
    .read_bits = read_bits, .evict = evict, .write_back = write_back, .maintain = maintain,        \
    .restore = restore, .grant = grant, .alarm = alarm_text, .disk_has_room = disk_has_room,       \
    .reclaim = reclaim, .can.use_own_disk = true

FakeEngine *fake_engine_new(uint64_t ram_bytes, bool picks_victims)
{
    static const EngineOps told = {COMMON_OPS};
    static const EngineOps picking = {COMMON_OPS, .can.pick_victims = true};
    FakeEngine *fake = g_new0(FakeEngine, 1);
    EngineBlock block = {.frames = {0, (FrameCount)(ram_bytes / frame_size_bytes())}};

    fake->engine = (Engine){picks_victims ? &picking : &told, getpid()};
    fake->layout = engine_layout_new(1, block.frames.count);
    g_array_append_val(fake->layout->blocks, block);
    fake->evicted = g_malloc0_n(bitmap_words(block.frames.count), sizeof *fake->evicted);
    return fake;
}

void fake_engine_free(FakeEngine *fake)
{
    engine_layout_unref(fake->layout);
    g_free((void *)fake->evicted);
    g_free(fake);
}
