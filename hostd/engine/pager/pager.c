/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A pager's life, and its face as an engine. */
#include "engine/pager/internal.h"

#include <errno.h>
#include <inttypes.h>

#include "util/lock.h"

static EngineLayout *layout(Engine *engine)
{
    Pager *pager = pager_of(engine);

    LOCK_SCOPE(&pager->lock);
    return engine_layout_ref(pager->layout);
}

static void stats(Engine *engine, EngineStats *stats)
{
    Pager *pager = pager_of(engine);
    g_autoptr(EngineLayout) now = layout(engine);
    uint64_t ram_frames = 0;
    StoreStats store;

    store_stats(pager->store, &store);
    for (unsigned i = 0; i < now->blocks->len; i++)
        ram_frames += g_array_index(now->blocks, EngineBlock, i).frames.count;
    *stats = (EngineStats){
        .ram_bytes = frames_to_bytes(ram_frames),
        .resident_bytes = frames_to_bytes(pager->frames.resident_count),
        .huge_bytes = frames_to_bytes(pager->huge.count * FRAME_ALIGNMENT),
        .compressed_bytes = frames_to_bytes(store.pool_frames + store.same_filled_frames),
        .same_filled_bytes = frames_to_bytes(store.same_filled_frames),
        .pool_bytes = store.pool_bytes,
        .disk_bytes = frames_to_bytes(store.tier_frames),
        .metadata_bytes = store.metadata_bytes + frames_size_bytes(now->frame_count) +
                          (frames_to_bytes(ram_frames) >> VMTIER_PIN_SHIFT) * sizeof(uint32_t),
        .swap_ins_pool = pager->swap_ins[FAULT_SOURCE_POOL],
        .swap_ins_disk = pager->swap_ins[FAULT_SOURCE_DISK],
        .evictions_pool = pager->evictions_pool,
        .evictions_disk = pager->evictions_disk,
        .prefetched = pager->prefetched,
        .throttled_faults = pager->throttled_faults,
        .scanning = pager->scan.thread != 0,
        .scan_filled_bytes = frames_to_bytes(pager->scan.filled_frames),
        .awaits_room = pager->queues[WAIT_FOR_GRANT].count > 0,
        .awaits_repair = pager->retry_due,
        .read_since_ns = pager_oldest_read_ns(pager),
        .waiting_workers = pager_waiting_workers(pager),
    };

    LOCK_SCOPE(&pager->lock);
    stats->host_swapped_bytes = MIN(pager->surroundings.swapped_bytes, stats->resident_bytes);
    stats->nodes = pager->surroundings.nodes;
}

static void fault_latency(Engine *engine, FaultSource source, HistogramSnapshot *snapshot)
{
    histogram_snapshot(&pager_of(engine)->latency[source], snapshot);
}

static uint64_t on_disk(const Pager *pager, FrameIndex first, uint64_t evicted)
{
    uint64_t word = 0;

    while (evicted) {
        unsigned bit = word_pop_bit(&evicted);

        if (store_place(pager->store, first + bit) == STORE_PLACE_TIER)
            word |= bitmap_mask(bit);
    }
    return word;
}

static void read_bits(Engine *engine, EngineBits which, FrameRange range, uint64_t *bits)
{
    static const FrameFlag flags[] = {
        [ENGINE_BITS_RESIDENT] = FRAME_RESIDENT, [ENGINE_BITS_EVICTED] = FRAME_EVICTED,
        [ENGINE_BITS_ON_DISK] = FRAME_EVICTED,   [ENGINE_BITS_SWAPPED_IN] = FRAME_SWAPPED_IN,
        [ENGINE_BITS_UNASKED] = FRAME_UNASKED,
    };
    Pager *pager = pager_of(engine);

    if (which == ENGINE_BITS_HUGE) {
        for (size_t i = 0; i < bitmap_words(range.count); i++)
            bits[i] =
                *huge_state(&pager->huge, range.first + (FrameIndex)i * WORD_BITS) == REGION_HUGE
                    ? UINT64_MAX
                    : 0;
        return;
    }
    for (size_t i = 0; i < bitmap_words(range.count); i++) {
        FrameIndex first = range.first + (FrameIndex)i * WORD_BITS;
        _Atomic uint64_t *word = frames_word(&pager->frames, first, flags[which]);

        bits[i] = *word;
        if (which == ENGINE_BITS_ON_DISK)
            bits[i] = on_disk(pager, first, bits[i]);
        else if (bits[i] && (which == ENGINE_BITS_SWAPPED_IN || which == ENGINE_BITS_UNASKED))
            bits[i] = atomic_exchange(word, 0);
    }
}

static int drop_mappings(Engine *engine, const FrameRange *ranges, size_t count)
{
    Pager *pager = pager_of(engine);
    VmtierDrop drop = {.type = VMTIER_MSG_DROP};

    for (size_t i = 0; i < count; i++) {
        Block *block = pager_block_from_frame(pager, ranges[i].first);

        if (block && ranges[i].first >= block->frames.first)
            drop.ranges[drop.count++] = (VmtierRange){
                .serial = block->serial,
                .offset = block_offset(block, ranges[i].first),
                .size = frames_to_bytes(MIN(ranges[i].count, block_end(block) - ranges[i].first)),
            };
        block_put(&block);
        if (drop.count == VMTIER_MAX_DROP_RANGES || (i + 1 == count && drop.count > 0)) {
            int result = channel_drop(pager->channel, &drop);

            if (result < 0)
                return result;
            drop.count = 0;
        }
    }
    return 0;
}

static int64_t write_back(Engine *engine, uint64_t pool_bytes)
{
    Pager *pager = pager_of(engine);
    g_autoptr(Scratch) scratch = scratch_borrow(pager->shared);

    return store_write_back(pager->store, scratch->context, pool_bytes);
}

static bool maintain(Engine *engine)
{
    Pager *pager = pager_of(engine);
    g_autoptr(Scratch) scratch = scratch_borrow(pager->shared);

    pager_look_around(pager);
    return store_maintain(pager->store, scratch->context, clock_now_ns());
}

static int restore(Engine *engine, FrameRange range)
{
    Pager *pager = pager_of(engine);
    g_autoptr(Scratch) scratch = scratch_borrow(pager->shared);
    FrameIndex end = range.first + range.count;
    int failure = 0;

    NODE_POLICY_SCOPE(pager_node_policy(pager, NODE_UNKNOWN));
    for (FrameIndex frame = range.first; frame < end;) {
        used_block *block = pager_block_from_frame(pager, frame);

        if (!block || block->frames.first >= end)
            break;
        frame = MAX(frame, block->frames.first);

        FrameRange part = {frame, MIN(end, block_end(block)) - frame};
        int result = pager_restore_range(pager, block, part, scratch);

        if (failure == 0)
            failure = result;
        frame += part.count;
    }
    return failure;
}

static char *alarm_text(Engine *engine)
{
    Pager *pager = pager_of(engine);
    uint64_t trouble = pager->trouble;
    uint64_t bypassed = pager->bypassed_frames;
    FrameIndex frame = (FrameIndex)trouble;
    int cause = (int)(trouble >> 32);

    if (bypassed > 0)
        return g_strdup_printf("%" PRIu64 " evicted pages were filled behind the pager's back, and "
                               "the guest has lost their contents; find what else maps its RAM",
                               bypassed);
    if (trouble == NO_TROUBLE || !frame_is(&pager->frames, frame, FRAME_EVICTED))
        return NULL;
    if (cause == ENOMEM)
        return g_strdup_printf("the VM waits for memory to restore frame %u into; raise its "
                               "cgroup's memory limit",
                               frame);
    return g_strdup_printf("the VM waits for frame %u, which %s%s; it goes on by itself once the "
                           "tier gives the right bytes",
                           frame, cause == EBADMSG ? "fails its checksum" : "cannot be read: ",
                           cause == EBADMSG ? "" : g_strerror(cause));
}

static const EngineOps pager_ops = {
    .name = "pager",
    .can = {.drop_mappings = true, .find_zeros = true, .reopen_holes = true, .resize_pages = true},
    .stats = stats,
    .fault_latency = fault_latency,
    .layout = layout,
    .read_bits = read_bits,
    .drop_mappings = drop_mappings,
    .evict = pager_evict,
    .write_back = write_back,
    .maintain = maintain,
    .restore = restore,
    .grant = pager_grant,
    .alarm = alarm_text,
    .is_zero = pager_is_zero,
    .reopen_holes = pager_reopen_holes,
    .resize_pages = pager_resize_pages,
};

static bool make_read_buffers(Pager *pager, GError **error)
{
    size_t size_bytes = frames_to_bytes(WIDE_READS * PREFETCH_MAX_WINDOW + ALL_READS - WIDE_READS);

    if (!arena_init(&pager->read_buffers, size_bytes, error) ||
        !arena_grow(&pager->read_buffers, size_bytes, error))
        return false;

    char *next = pager->read_buffers.base;

    for (unsigned i = 0; i < ALL_READS; i++) {
        pager->reads[i].io.buffer = next;
        next += frames_to_bytes(i < WIDE_READS ? PREFETCH_MAX_WINDOW : 1);
    }
    return true;
}

Pager *pager_new(const PagerParts *parts, GError **error)
{
    Pager *pager = g_new0(Pager, 1);

    pager->engine = (Engine){.ops = &pager_ops, .pid = parts->pid};
    pager->shared = parts->shared;
    pager->channel = parts->channel;
    pager->uffd = parts->uffd;
    pager->session_bell = parts->session_bell;
    pager->store = parts->store;
    pager->placement = parts->placement;
    pager->blocks = g_ptr_array_new();
    pager->layout = engine_layout_new(0, 0);
    pager->trouble = NO_TROUBLE;
    /* Until the first grant. */
    pager->granted_frames = INT32_MAX;
    lock_init(&pager->lock);
    lock_init(&pager->prefetch_lock);
    lock_init(&pager->scan.lock);
    for (Wait wait = 0; wait < WAIT_KINDS; wait++)
        fault_queue_init(&pager->queues[wait]);
    if (!pager_init_huge(pager, parts->qemu_takes_advice, error) ||
        !make_read_buffers(pager, error) ||
        !arena_init(&pager->frames.groups, frames_size_bytes(VM_MAX_FRAMES), error))
        g_clear_pointer(&pager, pager_free);
    return pager;
}

bool pager_start(Pager *pager, GPtrArray *blocks, GError **error)
{
    pager_forget_other_blocks(pager, blocks);
    while (blocks->len > 0)
        if (!pager_place_block(pager, g_ptr_array_steal_index(blocks, 0), error))
            return false;
    pager_look_around(pager);
    pager->steered = steering_add(pager->shared->steering, pager->uffd, pager->engine.pid, false,
                                  &pager_fault_handler, pager, error);
    if (!pager->steered)
        return false;
    /* A fault that an earlier daemon read and did not serve is not delivered again. */
    pager_wake_all(pager);
    for (unsigned i = 0; i < pager->blocks->len; i++)
        if (!pager_survey_block(pager, pager->blocks->pdata[i], error))
            return false;
    return true;
}

bool pager_unregister(Pager *pager)
{
    StoreStats store;

    store_stats(pager->store, &store);
    if (store.same_filled_frames + store.pool_frames + store.tier_frames > 0)
        return false;
    for (unsigned i = 0; i < pager->blocks->len; i++) {
        const Block *block = pager->blocks->pdata[i];

        uffd_unregister(pager->uffd, block->host_address, frames_to_bytes(block->frames.count));
    }
    pager_wake_all(pager);
    return true;
}

void pager_free(Pager *pager)
{
    if (pager->steered)
        steering_remove(pager->shared->steering, pager->steered);
    /* With no fault thread to add more, the reads end with those in flight. */
    for (Wait wait = 0; wait < WAIT_KINDS; wait++)
        fault_queue_clear(&pager->queues[wait]);
    while (pager->unfinished_reads > 0)
        g_usleep(1000);
    for (Wait wait = 0; wait < WAIT_KINDS; wait++)
        fault_queue_destroy(&pager->queues[wait]);
    g_ptr_array_set_free_func(pager->blocks, (GDestroyNotify)block_free);
    g_ptr_array_unref(pager->blocks);
    engine_layout_unref(pager->layout);
    arena_clear(&pager->frames.groups);
    arena_clear(&pager->read_buffers);
    pager_clear_huge(pager);
    pthread_mutex_destroy(&pager->lock);
    pthread_mutex_destroy(&pager->prefetch_lock);
    pthread_mutex_destroy(&pager->scan.lock);
    g_free(pager);
}
