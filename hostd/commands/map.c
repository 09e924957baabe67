/* SPDX-License-Identifier: GPL-2.0-or-later */
/* map: sums a VM's frames into cells, in guest-physical order, a slice at a time. */
#include "commands/internal.h"

#include "util/bitmap.h"
#include "util/clock.h"

#define DEFAULT_CELLS  1024
#define MAX_CELLS      16384
#define SAMPLE_POLL_MS 50
#define SAMPLE_WAIT_NS (8 * NS_PER_SECOND)
/* Read per turn of the main loop. A multiple of FRAME_ALIGNMENT. */
#define SLICE_FRAMES 32768U

typedef struct {
    uint64_t address;
    uint64_t frames;
    uint64_t resident;
    uint64_t huge;
    uint64_t pool;
    uint64_t disk;
    uint64_t sampled;
    uint64_t heat; /* the sum over the sampled frames */
    uint64_t swap_ins;
} Cell;

typedef struct {
    uint64_t resident[SLICE_FRAMES / 64];
    uint64_t evicted[SLICE_FRAMES / 64];
    uint64_t on_disk[SLICE_FRAMES / 64];
    uint64_t huge[SLICE_FRAMES / 64];
    TrackerFrame frames[SLICE_FRAMES];
} Slice;

typedef struct {
    Task task;
    EngineLayout *layout;
    uint64_t sample_deadline_ns;
    uint64_t cell_frames;
    GArray *cells;
    unsigned mapping; /* the next frame to read: a mapping, and an offset in it */
    FrameCount offset;
    uint64_t next_address; /* just past the last frame that was counted */
    Slice slice;
} MapTask;

static void map_task_clear(Task *task)
{
    MapTask *map = (MapTask *)task;

    engine_layout_unref(map->layout);
    g_array_unref(map->cells);
}

/* No cell spans a hole larger than itself, so its address says where its frames are. */
static Cell *cell_for(MapTask *map, uint64_t address)
{
    Cell *last = map->cells->len ? &g_array_index(map->cells, Cell, map->cells->len - 1) : NULL;

    if (!last || last->frames == map->cell_frames ||
        address > map->next_address + frames_to_bytes(map->cell_frames)) {
        Cell fresh = {.address = address};
        g_array_append_val(map->cells, fresh);
    }
    map->next_address = address + frame_size_bytes();
    return &g_array_index(map->cells, Cell, map->cells->len - 1);
}

static void count_frame(Cell *cell, const Slice *slice, FrameIndex index)
{
    const TrackerFrame *frame = &slice->frames[index];

    cell->frames++;
    cell->swap_ins += frame->swap_ins;
    if (bitmap_test(slice->on_disk, index)) {
        cell->disk++;
    } else if (bitmap_test(slice->evicted, index)) {
        cell->pool++;
    } else if (bitmap_test(slice->resident, index)) {
        cell->resident++;
        cell->huge += bitmap_test(slice->huge, index);
        cell->sampled += frame->heat != TRACKER_HEAT_UNKNOWN;
        cell->heat += frame->heat != TRACKER_HEAT_UNKNOWN ? frame->heat : 0;
    }
}

static void read_slice(MapTask *map, const VmInfo *info)
{
    const EngineMapping *mapping = &g_array_index(map->layout->map, EngineMapping, map->mapping);
    FrameIndex first = mapping->frames.first + map->offset;
    FrameRange window = {.first = first / FRAME_ALIGNMENT * FRAME_ALIGNMENT};
    Engine *engine = info->engine;

    window.count = MIN(SLICE_FRAMES, map->layout->frame_count - window.first);
    engine->ops->read_bits(engine, ENGINE_BITS_RESIDENT, window, map->slice.resident);
    engine->ops->read_bits(engine, ENGINE_BITS_EVICTED, window, map->slice.evicted);
    engine->ops->read_bits(engine, ENGINE_BITS_ON_DISK, window, map->slice.on_disk);
    engine->ops->read_bits(engine, ENGINE_BITS_HUGE, window, map->slice.huge);
    tracker_read_frames(info->tracker, window, map->slice.frames);

    for (FrameIndex index = first - window.first;
         index < window.count && map->offset < mapping->frames.count; index++, map->offset++)
        count_frame(cell_for(map, mapping->guest_address + frames_to_bytes(map->offset)),
                    &map->slice, index);
    if (map->offset == mapping->frames.count) {
        map->mapping++;
        map->offset = 0;
    }
}

static JsonObject *cell_report(const Cell *cell)
{
    JsonObject *report = json_object_new();

    member_set_uint(report, "address", cell->address);
    member_set_uint(report, "size_bytes", frames_to_bytes(cell->frames));
    member_set_uint(report, "resident_bytes", frames_to_bytes(cell->resident));
    member_set_uint(report, "huge_bytes", frames_to_bytes(cell->huge));
    member_set_uint(report, "compressed_bytes", frames_to_bytes(cell->pool));
    member_set_uint(report, "disk_bytes", frames_to_bytes(cell->disk));
    member_set_uint(report, "swap_ins", cell->swap_ins);
    if (cell->sampled)
        json_object_set_double_member(
            report, "heat", (double)cell->heat / (double)cell->sampled / TRACKER_HEAT_MAX);
    else
        json_object_set_null_member(report, "heat");
    return report;
}

static JsonObject *map_report(const MapTask *map, const VmInfo *info)
{
    JsonObject *report = json_object_new();
    JsonArray *cells = json_array_new();

    for (unsigned i = 0; i < map->cells->len; i++)
        json_array_add_object_element(cells, cell_report(&g_array_index(map->cells, Cell, i)));
    member_set_string(report, "name", info->name);
    member_set_uint(report, "frame_bytes", frame_size_bytes());
    member_set_uint(report, "cell_bytes", frames_to_bytes(map->cell_frames));
    json_object_set_array_member(report, "cells", cells);
    return report;
}

/* The VM is looked up anew on each turn, since it may have ended in between. */
static VmInfo look_up(const MapTask *map)
{
    const Vm *vm = host_find_vm(map->task.commands->host, request_string(map->task.request, "vm"));
    VmInfo info = {0};

    if (vm)
        vm_describe(vm, &info);
    return info;
}

static gboolean continue_map(void *data)
{
    MapTask *map = data;
    VmInfo info = look_up(map);
    g_autoptr(EngineLayout) layout = info.engine ? info.engine->ops->layout(info.engine) : NULL;

    if (!layout || !info.tracker || layout->frame_count < map->layout->frame_count ||
        g_cancellable_is_cancelled(control_request_cancellable(map->task.request))) {
        control_fail(task_end(&map->task), "the VM was detached while it was being mapped");
        return G_SOURCE_REMOVE;
    }
    if (map->mapping < map->layout->map->len) {
        read_slice(map, &info);
        return G_SOURCE_CONTINUE;
    }
    JsonObject *report = map_report(map, &info);
    control_reply(task_end(&map->task), report);
    return G_SOURCE_REMOVE;
}

/* Sampling rests while memory is plentiful, and takes a moment to tell hot from cold. */
static gboolean await_samples(void *data)
{
    MapTask *map = data;
    VmInfo info = look_up(map);
    uint64_t now_ns = clock_now_ns();

    if (info.tracker && !tracker_prepare(info.tracker, now_ns) && now_ns < map->sample_deadline_ns)
        return G_SOURCE_CONTINUE;
    map->task.source = g_idle_add(continue_map, map);
    return G_SOURCE_REMOVE;
}

void command_map(Commands *commands, ControlRequest *request)
{
    uint64_t cells = member_uint(control_request_arguments(request), "cells");
    VmInfo info;

    if (!request_attached_vm(commands, request, &info))
        return;

    MapTask *map = g_new0(MapTask, 1);
    task_begin(&map->task, commands, request, map_task_clear);
    map->layout = info.engine->ops->layout(info.engine);
    map->cells = g_array_new(FALSE, FALSE, sizeof(Cell));

    uint64_t frames = 0;
    for (unsigned i = 0; i < map->layout->map->len; i++)
        frames += g_array_index(map->layout->map, EngineMapping, i).frames.count;
    cells = cells ? MIN(cells, MAX_CELLS) : DEFAULT_CELLS;
    for (map->cell_frames = 1; map->cell_frames * cells < frames;)
        map->cell_frames *= 2;
    map->sample_deadline_ns = clock_now_ns() + SAMPLE_WAIT_NS;
    map->task.source = g_timeout_add(SAMPLE_POLL_MS, await_samples, map);
}
