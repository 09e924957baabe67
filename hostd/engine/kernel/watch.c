/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Follows a VM whose faults we never see. Its size comes from the process's own counters, which are
 * cheap and always current. Passes over its page table, as often as the CPU budget allows, find
 * the swap-ins and tell how much of that size is QEMU's own.
 */
#include "engine/kernel/internal.h"

#include "util/error.h"

#define MAPPED_FRESH_NS  (20 * NS_PER_MS)
#define CHECK_NS         (NS_PER_SECOND / 2)
#define SLICE_NS         (4 * NS_PER_MS)
#define LONGEST_REST_NS  (30 * NS_PER_SECOND)
#define THOROUGH_PASSES  16U
#define CPU_BUDGET_BYTES (16 * GIB)
/* The policy looks once in about this time. Beyond 1 GiB or so, the CPU budget asks for more. */
#define EVICTING_REST_NS (200 * NS_PER_MS)
/* About as long as a whole batch takes to compress. */
#define EVICTING_SLICES 3U

/*
 * Nothing tells how much of a VM the kernel takes for cold. With most of it presumed so, each VM
 * gives until its swap-ins show that it thrashes, and then the next one does.
 */
#define PRESUMED_COLD_QUARTERS 3U

/* Needs the lock. */
static uint64_t read_mapped(KernelEngine *kernel)
{
    ProcessMemory memory;

    process_memory_read(kernel->status_fd, &memory);
    kernel->mapped_ns = clock_now_ns();
    kernel->mapped_bytes = memory.anonymous_bytes + memory.shared_bytes;
    kernel->nodes = memory.nodes;
    return kernel->mapped_bytes;
}

/* Needs the lock. */
static uint64_t resident_size(const KernelEngine *kernel)
{
    int64_t bytes = (int64_t)kernel->mapped_bytes - kernel->overhead_bytes;

    return (uint64_t)CLAMP(bytes, 0, (int64_t)kernel->ram_bytes);
}

static SwapUsage read_usage(KernelEngine *kernel)
{
    SwapUsage usage;

    if (kernel_cgroup(kernel))
        cgroup_read_usage(kernel->cgroup, &usage);
    else
        host_swap_estimate(frames_to_bytes(frames_count(kernel->frames).evicted), &usage);
    /* Splitting a huge page of shared RAM unmaps all of it. */
    if (frames_has_shared_ram(kernel->frames))
        usage.cached_bytes += usage.unmapped_shared_bytes;
    return usage;
}

uint64_t kernel_measure(KernelEngine *kernel)
{
    SwapUsage usage = read_usage(kernel);
    bool in_vain = !stat_lag_correct(&kernel->lag, &usage, clock_now_ns());

    if (usage.cached_bytes < NOISE_BYTES)
        usage.cached_bytes = 0;

    LOCK_SCOPE(&kernel->lock);
    if (in_vain)
        kernel->stuck_until_ns = clock_now_ns() + STUCK_NS;
    kernel->usage = usage;
    return read_mapped(kernel);
}

uint64_t kernel_read_size(KernelEngine *kernel)
{
    SwapUsage usage = read_usage(kernel);

    LOCK_SCOPE(&kernel->lock);
    read_mapped(kernel);
    return resident_size(kernel) + usage.zswap_bytes + usage.cached_bytes;
}

/*
 * An evicted page that the swap cache still holds takes RAM as one in zswap does, so it counts as
 * pool, and writing the pool back frees it.
 */
static void divide_evicted(const SwapUsage *usage, uint64_t evicted_bytes, EngineStats *stats)
{
    uint64_t zswapped_bytes = MIN(usage->zswapped_bytes, evicted_bytes);
    uint64_t cached_bytes = MIN(usage->cached_bytes, evicted_bytes - zswapped_bytes);
    uint64_t rest_bytes = evicted_bytes - zswapped_bytes - cached_bytes;

    stats->same_filled_bytes = MIN(usage->zero_bytes, rest_bytes);
    stats->disk_bytes = rest_bytes - stats->same_filled_bytes;
    stats->compressed_bytes = evicted_bytes - stats->disk_bytes;
    stats->pool_bytes = usage->zswap_bytes + cached_bytes;
}

uint64_t kernel_disk_bytes(const KernelEngine *kernel)
{
    EngineStats stats;

    divide_evicted(&kernel->usage, frames_to_bytes(frames_count(kernel->frames).evicted), &stats);
    return stats.disk_bytes;
}

void kernel_stats(Engine *engine, EngineStats *stats)
{
    KernelEngine *kernel = kernel_of(engine);
    uint64_t now_ns = clock_now_ns();

    LOCK_SCOPE(&kernel->lock);
    if (now_ns >= kernel->mapped_ns + MAPPED_FRESH_NS)
        read_mapped(kernel);

    /* Under the lock, so that they are no older than the exchanges. */
    FrameCounts counts = frames_count(kernel->frames);
    uint64_t mistaken = exchanges_count_mistaken(&kernel->exchanges, counts.swap_ins_disk);

    *stats = (EngineStats){
        .ram_bytes = kernel->ram_bytes,
        .resident_bytes = resident_size(kernel),
        .metadata_bytes = sizeof *kernel + frames_metadata_bytes(kernel->frames),
        .swap_ins_pool = counts.swap_ins_pool + mistaken,
        .swap_ins_disk = counts.swap_ins_disk - mistaken,
        .evictions_pool = kernel->evictions_pool,
        .evictions_disk = kernel->evictions_disk,
        .pool_is_stuck = now_ns < kernel->stuck_until_ns,
        .pool_overflows = now_ns < kernel->overflows_until_ns,
        .nodes.allowed =
            kernel->host_nodes & ~kernel->nodes ? kernel->host_nodes & kernel->nodes : 0,
    };
    divide_evicted(&kernel->usage, frames_to_bytes(counts.evicted), stats);
    stats->stale_pool_bytes = kernel_stale_pool_bytes(kernel, &counts);
    stats->huge_bytes = MIN(frames_to_bytes(counts.huge), stats->resident_bytes);
    /* Cold LC frames are meant for the pool. Without one, they go last and count as warm. */
    if (kernel->vm_class != VM_CLASS_LC || (kernel->host.zswap_is_on && kernel->pool_fill <= 1))
        stats->cold_bytes = stats->resident_bytes / 4 * PRESUMED_COLD_QUARTERS;
}

void kernel_count_evictions(KernelEngine *kernel, uint64_t count, bool to_disk)
{
    LOCK_SCOPE(&kernel->lock);
    *(to_disk ? &kernel->evictions_disk : &kernel->evictions_pool) += count;
}

int kernel_scan(KernelEngine *kernel, FrameIndex first, ScanMode mode)
{
    if (!mode.as_sent)
        mode.to_disk = kernel->resting_route == ROUTE_DISK || !kernel->host.zswap_is_on;

    int status = frames_scan(kernel->frames, first, mode);
    uint64_t found = frames_count(kernel->frames).departures - kernel->counted_departures;
    uint64_t expected = MIN(found, kernel->unseen_departures);

    kernel->counted_departures += found;
    kernel->unseen_departures -= expected;
    kernel_count_evictions(kernel, found - expected, mode.to_disk);
    return status;
}

static void follow_exchanges(KernelEngine *kernel)
{
    FrameCounts counts = frames_count(kernel->frames);

    LOCK_SCOPE(&kernel->lock);

    /* Readahead would count among the loads. */
    bool is_known =
        kernel->pass.number > 0 && kernel->usage.pushed_bytes > 0 && !kernel->host.reads_ahead;

    exchanges_follow(&kernel->exchanges,
                     (Returns){kernel->usage.loaded_bytes / frame_size_bytes(), kernel->own_reads,
                               counts.swap_ins_pool, counts.swap_ins_disk},
                     is_known);
}

static void end_pass(KernelEngine *kernel)
{
    Pass *pass = &kernel->pass;
    double size = MAX((double)kernel->ram_bytes / (double)CPU_BUDGET_BYTES, 1);
    uint64_t resident_bytes = frames_to_bytes(frames_count(kernel->frames).resident);
    uint64_t mapped_bytes = kernel_measure(kernel);

    follow_exchanges(kernel);
    pass->due_ns = pass->begun_ns +
                   (uint64_t)((double)pass->cpu_ns / (kernel->options.scan_cpu_budget * size));
    pass->next = 0;
    pass->number++;
    /* The kernel may have reclaimed behind the pass, and then the two figures do not match. */
    if (pass->overtaken)
        return;
    kernel->unseen_departures = 0;
    LOCK_SCOPE(&kernel->lock);
    kernel->overhead_bytes = (int64_t)mapped_bytes - (int64_t)resident_bytes;
}

/* Returns 1 if the pass goes on, 0 at its end, or -errno. */
static int continue_pass(KernelEngine *kernel, ScanMode mode)
{
    Pass *pass = &kernel->pass;
    uint64_t start_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
    uint64_t spent_ns = 0;
    int status = 0;

    if (pass->next == 0) {
        pass->begun_ns = clock_now_ns();
        pass->cpu_ns = 0;
        pass->mapped_bytes = kernel_measure(kernel);
        pass->huge_bytes = kernel->usage.huge_bytes;
        pass->overtaken = false;
        pass->outdated = false;
    }
    mode.thorough = pass->number % THOROUGH_PASSES == 0;
    while (pass->next < kernel->layout->frame_count && spent_ns < SLICE_NS && status == 0) {
        status = kernel_scan(kernel, pass->next, mode);
        pass->next += FRAME_ALIGNMENT;
        spent_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID) - start_ns;
    }
    pass->cpu_ns += spent_ns;
    if (pass->next < kernel->layout->frame_count)
        return status < 0 ? status : 1;
    end_pass(kernel);
    return status;
}

bool kernel_first_pass(KernelEngine *kernel, GError **error)
{
    int status;

    kernel_measure(kernel);
    /* If zswap has any of its pages, each may be there; writing back finds out. */
    ScanMode mode = {.first = true,
                     .as_sent = true,
                     .to_disk = kernel->cgroup && kernel->usage.zswapped_bytes < NOISE_BYTES};

    do
        status = continue_pass(kernel, mode);
    while (status > 0);
    return status == 0 ||
           fail(error, VMTIER_ERROR_FAILED, "cannot read its page table: %s", g_strerror(-status));
}

static bool pass_is_due(KernelEngine *kernel, uint64_t now_ns)
{
    const Pass *pass = &kernel->pass;

    if (pass->next > 0)
        return true;
    return now_ns >= pass->due_ns && (kernel_measure(kernel) != pass->mapped_bytes ||
                                      kernel->usage.huge_bytes != pass->huge_bytes ||
                                      pass->outdated || now_ns >= pass->begun_ns + LONGEST_REST_NS);
}

/*
 * A frame that has come back is often the best victim, but only once a pass has found it. Evictions
 * that follow each other closely would keep the passes waiting for seconds.
 */
void kernel_look_for_returns(KernelEngine *kernel)
{
    uint64_t now_ns = clock_now_ns();
    bool goes_on = kernel->pass.next > 0 || (now_ns >= kernel->pass.begun_ns + EVICTING_REST_NS &&
                                             pass_is_due(kernel, now_ns));

    for (unsigned slice = 0; goes_on && slice < EVICTING_SLICES; slice++)
        goes_on = continue_pass(kernel, (ScanMode){0}) > 0;
}

static void check_host(KernelEngine *kernel)
{
    HostSwap host;

    host_swap_read(&host);
    pthread_mutex_lock(&kernel->lock);
    kernel->host = host;
    pthread_mutex_unlock(&kernel->lock);
    kernel_check_cgroup(kernel);
    kernel_measure(kernel);
    kernel_rest(kernel);
}

bool kernel_maintain(Engine *engine)
{
    KernelEngine *kernel = kernel_of(engine);

    LOCK_SCOPE(&kernel->work);

    uint64_t now_ns = clock_now_ns();

    if (now_ns >= kernel->checked_ns + CHECK_NS) {
        kernel->checked_ns = now_ns;
        check_host(kernel);
        kernel_follow_pool(kernel, now_ns);
    }

    bool more = kernel_sweep(kernel);

    return (pass_is_due(kernel, now_ns) && continue_pass(kernel, (ScanMode){0}) > 0) || more;
}
