/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What a guest's pages cost in the pool, in RAM and in CPU time. */
#include <err.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>

#include "measure.h"
#include "util/clock.h"

/* zbud and z3fold count in chunks of a frame, of which the first is their header. */
#define CHUNKS 64U

static uint64_t ram_bytes(const Bench *bench)
{
    StoreStats stats;

    store_stats(bench->store, &stats);
    return stats.pool_bytes + stats.metadata_bytes;
}

/* The frames that the pooled pages would take at most per_frame to a frame, by best fit. */
static uint64_t packed_frames(Bench *bench, unsigned per_frame)
{
    uint64_t open[3][CHUNKS] = {0}; /* by pages held and chunks free */
    uint64_t frames = 0;

    for (FrameIndex frame = 0; frame < bench->frame_count; frame++) {
        if (store_place(bench->store, frame) != STORE_PLACE_POOL)
            continue;
        size_t length =
            codec_pack_lz4(&bench->context->codecs, page_at(bench, frame), false).length;
        unsigned need = (length * CHUNKS + frame_size_bytes() - 1) / frame_size_bytes();
        unsigned room = need, held = 0;

        while (room < CHUNKS && !open[2][room] && !open[1][room])
            room++;
        if (room < CHUNKS) {
            held = open[2][room] ? 2 : 1;
            open[held][room]--;
        } else {
            room = CHUNKS - 1;
            frames++;
        }
        if (held + 1 < per_frame && room > need)
            open[held + 1][room - need]++;
    }
    return frames;
}

/* Verifies the pooled pages, and writes them out if asked. */
static void export_pooled(Bench *bench)
{
    const char *path = bench->parameters.output;
    FILE *file = path ? fopen(path, "we") : NULL;

    if (path && !file)
        err(1, "%s", path);
    for (FrameIndex frame = 0; frame < bench->frame_count; frame++) {
        if (store_place(bench->store, frame) != STORE_PLACE_POOL)
            continue;
        verify(bench, frame);
        if (file && fwrite(page_at(bench, frame), frame_size_bytes(), 1, file) != 1)
            err(1, "%s", path);
    }
    if (file && fclose(file) != 0)
        err(1, "%s", path);
}

void measure_density(Bench *bench)
{
    g_autofree FrameIndex *frames = g_new(FrameIndex, bench->frame_count);
    StoreStats stats;

    for (FrameIndex frame = 0; frame < bench->frame_count; frame++)
        frames[frame] = frame;
    uint64_t evict_ns = evict(bench, frames, bench->frame_count, STORE_TO_POOL);
    uint64_t fresh_bytes = ram_bytes(bench);
    uint64_t start_ns = clock_read_ns(CLOCK_PROCESS_CPUTIME_ID);
    settle(bench);
    uint64_t settle_ns = clock_read_ns(CLOCK_PROCESS_CPUTIME_ID) - start_ns;

    export_pooled(bench);
    store_stats(bench->store, &stats);
    printf("{\"pooled_bytes\": %" PRIu64 ", \"same_filled_bytes\": %" PRIu64
           ", \"turned_down_bytes\": %" PRIu64 ", \"fresh_bytes\": %" PRIu64
           ", \"cold_bytes\": %" PRIu64 ", \"metadata_per_frame\": %f, \"evict_ns\": %" PRIu64
           ", \"settle_ns\": %" PRIu64 ", \"two_per_frame_bytes\": %" PRIu64
           ", \"three_per_frame_bytes\": %" PRIu64 "}\n",
           frames_to_bytes(stats.pool_frames), frames_to_bytes(stats.same_filled_frames),
           frames_to_bytes(stats.turned_down), fresh_bytes, ram_bytes(bench),
           (double)stats.metadata_bytes / bench->frame_count, evict_ns, settle_ns,
           frames_to_bytes(packed_frames(bench, 2)), frames_to_bytes(packed_frames(bench, 3)));
}

void measure_estimate(Bench *bench)
{
    size_t page_bytes = frame_size_bytes();
    double count = bench->frame_count, x = 0, y = 0, xx = 0, yy = 0, xy = 0;
    uint64_t estimate_ns = 0, lz4_ns = 0, missed = 0;

    for (FrameIndex frame = 0; frame < bench->frame_count; frame++) {
        /* In the cache, as after the pager's copy. */
        const char *page = memcpy(bench->context->pages, page_at(bench, frame), page_bytes);
        uint64_t start_ns = clock_now_ns();
        double guess = estimate_ratio(bench->context->estimator, page, page_bytes);
        uint64_t middle_ns = clock_now_ns();
        double real = (double)codec_pack_lz4(&bench->context->codecs, page, false).length /
                      (double)page_bytes;

        lz4_ns += clock_now_ns() - middle_ns;
        estimate_ns += middle_ns - start_ns;
        missed +=
            guess > bench->store->options.max_ratio && real <= bench->store->options.max_ratio;
        x += guess;
        y += real;
        xx += guess * guess;
        yy += real * real;
        xy += guess * real;
    }
    printf("{\"correlation\": %f, \"estimate_ns\": %f, \"lz4_ns\": %f, \"missed_share\": %f}\n",
           (count * xy - x * y) / sqrt((count * xx - x * x) * (count * yy - y * y)),
           (double)estimate_ns / count, (double)lz4_ns / count, (double)missed / count);
}
