/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "replay.h"
#include "util/clock.h"
#include "util/error.h"

#define MAX_DURATION_NS (NS_PER_SECOND * 3600 * 24 * 30)
#define MAX_EVENTS      ((uint64_t)1 << 28)
/* Every pass may sweep every region, so this bounds the time that a small file can cost. */
#define MAX_REGION_PASSES ((uint64_t)1 << 30)
/* An upper bound for loading and for any one replay. */
#define BYTES_PER_EVENT 16U
#define BYTES_PER_FRAME 12U

typedef struct {
    TraceRegion pass;   /* what the current pass has said */
    RegionBits present; /* after the last pass */
    RegionBits ever_touched;
    bool mentioned;
} LoadRegion;

typedef struct {
    Recording *recording;
    uint64_t most_events;
    uint32_t *numbers; /* by recorded region: 1 + its new number, or 0 */
    LoadRegion *regions;
    GArray *mentioned; /* RegionIndex, in this pass */
    GRand *random;
    FrameCount present;
    uint64_t first_ns;
} Loader;

static void loader_clear(Loader *loader)
{
    g_free(loader->numbers);
    g_free(loader->regions);
    g_array_unref(loader->mentioned);
    g_rand_free(loader->random);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Loader, loader_clear)

static bool damaged(GError **error, size_t offset, const char *what)
{
    return fail(error, VMTIER_ERROR_INVALID, "damaged at byte %zu: %s; record the trace again",
                offset, what);
}

static bool too_large(GError **error)
{
    return fail(error, VMTIER_ERROR_INVALID,
                "too large to replay here; record for less time or with a longer --interval");
}

/* Checks the records, marks the regions in use and finds where the last whole pass ends. */
static bool survey(Loader *loader, const uint8_t *data, size_t size, size_t *end, uint64_t *passes,
                   GError **error)
{
    uint64_t last_ns = 0;
    TraceRecord record;
    int used;

    loader->recording->cut_short = true;
    for (size_t at = TRACE_HEADER_BYTES; (used = trace_parse_record(data + at, size - at, &record));
         at += (size_t)used) {
        if (used < 0)
            return damaged(error, at, "not a record");
        if (record.type == TRACE_RECORD_END) {
            loader->recording->cut_short = false;
            return at + 1 == size || damaged(error, at + 1, "data follows the end");
        }
        if (record.type == TRACE_RECORD_REGION) {
            loader->numbers[record.region.index] = 1;
            continue;
        }
        if ((*passes)++ == 0)
            loader->first_ns = record.time_ns;
        else if (record.time_ns <= last_ns || record.time_ns - loader->first_ns > MAX_DURATION_NS)
            return damaged(error, at, "its time runs backwards or beyond 30 days");
        last_ns = record.time_ns;
        *end = at + (size_t)used;
    }
    return true;
}

static void merge_region(Loader *loader, const TraceRegion *news)
{
    RegionIndex index = loader->numbers[news->index] - 1;
    LoadRegion *region = &loader->regions[index];

    if (!region->mentioned) {
        region->pass = (TraceRegion){0};
        region->mentioned = true;
        g_array_append_val(loader->mentioned, index);
    }
    region->pass.present = news->present;
    for (unsigned w = 0; w < REGION_WORDS; w++) {
        region->pass.touched.words[w] |= news->touched.words[w];
        region->pass.swapped_in.words[w] |= news->swapped_in.words[w];
        region->pass.unasked.words[w] |= news->unasked.words[w];
    }
    loader->recording->recorded_swap_ins += region_bits_count(&news->swapped_in);
}

static void add_events(Loader *loader, FrameIndex first, uint64_t word, EventKind kind)
{
    while (word) {
        Event event = {first + word_pop_bit(&word), kind};

        g_array_append_val(loader->recording->events, event);
    }
}

static void unpack_region(Loader *loader, RegionIndex index)
{
    LoadRegion *region = &loader->regions[index];
    const TraceRegion *pass = &region->pass;
    /* Nothing was armed before the first pass, so it says only what is present. */
    uint64_t armed = loader->recording->passes->len > 0 ? UINT64_MAX : 0;

    for (unsigned w = 0; w < REGION_WORDS; w++) {
        FrameIndex first = region_frames(index).first + w * WORD_BITS;
        uint64_t was = region->present.words[w];
        uint64_t now = pass->present.words[w];
        uint64_t touched =
            ((pass->touched.words[w] & ~pass->unasked.words[w]) | pass->swapped_in.words[w]) & now &
            armed;

        add_events(loader, first, touched, EVENT_TOUCH);
        add_events(loader, first, now & ~was & ~touched, EVENT_ARRIVAL);
        add_events(loader, first, was & ~now, EVENT_DISCARD);
        region->ever_touched.words[w] |= touched;
    }
    loader->present += region_bits_count(&pass->present) - region_bits_count(&region->present);
    region->present = pass->present;
    region->mentioned = false;
}

static bool end_pass(Loader *loader, uint64_t time_ns, GError **error)
{
    Recording *recording = loader->recording;
    GArray *events = recording->events;
    unsigned first = events->len;

    for (unsigned i = 0; i < loader->mentioned->len; i++) {
        if (events->len + REGION_FRAMES > loader->most_events)
            return too_large(error);
        unpack_region(loader, g_array_index(loader->mentioned, RegionIndex, i));
    }
    g_array_set_size(loader->mentioned, 0);
    for (unsigned i = first + 1; i < events->len; i++) {
        unsigned other = (unsigned)g_rand_int_range(loader->random, (int)first, (int)i + 1);
        Event event = g_array_index(events, Event, i);

        g_array_index(events, Event, i) = g_array_index(events, Event, other);
        g_array_index(events, Event, other) = event;
    }

    Pass pass = {time_ns - loader->first_ns, events->len};
    g_array_append_val(recording->passes, pass);
    recording->present_frames = MAX(recording->present_frames, loader->present);
    return true;
}

static bool unpack(Loader *loader, const uint8_t *data, size_t end, GError **error)
{
    Recording *recording = loader->recording;
    TraceRecord record;

    for (size_t at = TRACE_HEADER_BYTES; at < end;) {
        at += (size_t)trace_parse_record(data + at, end - at, &record);
        if (record.type == TRACE_RECORD_REGION)
            merge_region(loader, &record.region);
        else if (!end_pass(loader, record.time_ns, error))
            return false;
    }
    for (RegionIndex index = 0; index < recording->frame_count / REGION_FRAMES; index++)
        recording->touched_frames += region_bits_count(&loader->regions[index].ever_touched);
    return true;
}

static bool load(Recording *recording, const uint8_t *data, size_t size, uint64_t memory_bytes,
                 GError **error)
{
    g_auto(Loader) loader = {
        .recording = recording,
        .numbers = g_new0(uint32_t, MAX_REGIONS),
        .mentioned = g_array_new(false, false, sizeof(RegionIndex)),
        .random = g_rand_new_with_seed(1),
    };
    uint64_t passes = 0;
    RegionIndex regions = 0;
    size_t end = 0;

    if (!survey(&loader, data, size, &end, &passes, error))
        return false;
    if (passes < 2)
        return fail(error, VMTIER_ERROR_INVALID, "it has fewer than 2 passes; record for longer");
    for (RegionIndex index = 0; index < MAX_REGIONS; index++)
        if (loader.numbers[index])
            loader.numbers[index] = ++regions;
    recording->frame_count = regions * REGION_FRAMES;

    uint64_t fixed_bytes =
        (uint64_t)recording->frame_count * BYTES_PER_FRAME + passes * sizeof(Pass);
    if (fixed_bytes > memory_bytes || passes * regions > MAX_REGION_PASSES)
        return too_large(error);
    loader.most_events = MIN((memory_bytes - fixed_bytes) / BYTES_PER_EVENT, MAX_EVENTS);
    loader.regions = g_new0(LoadRegion, regions);
    return unpack(&loader, data, end, error);
}

Recording *recording_parse(GBytes *bytes, uint64_t memory_bytes, GError **error)
{
    g_autoptr(Recording) recording = g_new0(Recording, 1);
    size_t size;
    const uint8_t *data = g_bytes_get_data(bytes, &size);

    recording->events = g_array_new(false, false, sizeof(Event));
    recording->passes = g_array_new(false, false, sizeof(Pass));
    if (!trace_parse_header(data, size, &recording->header, error) ||
        !load(recording, data, size, memory_bytes, error))
        return NULL;
    return g_steal_pointer(&recording);
}

void recording_free(Recording *recording)
{
    if (!recording)
        return;
    g_array_unref(recording->events);
    g_array_unref(recording->passes);
    g_free(recording);
}
