/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The kernel engine's start and end, and what it tells the operator. */
#include "engine/kernel/internal.h"

#include <fcntl.h>
#include <sys/mman.h>

#include "util/error.h"
#include "util/fd.h"

/* With less free swap than this, evictions fail as often as not. */
#define SWAP_FULL_BYTES (4 * MIB)

static const char *const victims_names[] = {"auto", "kernel", NULL};

const OptionSpec kernel_option_table[] = {
    {"kernel", "victims", OPTION_CHOICE, offsetof(KernelOptions, victims), "auto", 0, 0,
     victims_names},
    {"kernel", "scan-cpu-budget", OPTION_FRACTION, offsetof(KernelOptions, scan_cpu_budget), "1%",
     0.0001, 1, NULL},
    /* What an LC guest does every few minutes is not to meet the disk, however idle it looks. */
    {"kernel", "pool-idle-after", OPTION_DURATION, offsetof(KernelOptions, pool_idle_after_ns),
     "5min", 1e9, 86400e9, NULL},
    {0},
};

/* The kernel serves the faults, and does not say how fast. */
static void kernel_fault_latency(G_GNUC_UNUSED Engine *engine, G_GNUC_UNUSED FaultSource source,
                                 HistogramSnapshot *snapshot)
{
    *snapshot = (HistogramSnapshot){0};
}

static EngineLayout *kernel_layout(Engine *engine)
{
    return engine_layout_ref(kernel_of(engine)->layout);
}

static void kernel_read_bits(Engine *engine, EngineBits which, FrameRange range, uint64_t *bits)
{
    frames_read_bits(kernel_of(engine)->frames, which, range, bits);
}

static void kernel_grant(Engine *engine, const EngineGrant *grant)
{
    KernelEngine *kernel = kernel_of(engine);

    LOCK_SCOPE(&kernel->lock);
    kernel->pool_fill = grant->pool_fill;
    kernel->is_short = grant->tighten;
    kernel->cornered = grant->cornered;
    kernel->was_crowded |= grant->crowded;
}

/* Only the VM's own cgroup can send pages past zswap, and free them once they are written. */
static bool kernel_disk_has_room(Engine *engine)
{
    KernelEngine *kernel = kernel_of(engine);

    LOCK_SCOPE(&kernel->lock);
    return kernel_cgroup(kernel) && kernel->host.free_bytes >= SWAP_FULL_BYTES;
}

static char *kernel_alarm(Engine *engine)
{
    KernelEngine *kernel = kernel_of(engine);

    LOCK_SCOPE(&kernel->lock);
    if (kernel->host.free_bytes < SWAP_FULL_BYTES && kernel->vm_class != VM_CLASS_OFF)
        return g_strdup("the host's swap is full or off, and a page in zswap needs room there too; "
                        "add some with swapon, or with `" SETUP_FIX "` if it has none");
    return g_strdup(kernel->failure);
}

#define COMMON_OPS                                                                                 \
    .name = "kernel", .stats = kernel_stats, .fault_latency = kernel_fault_latency,                \
    .layout = kernel_layout, .read_bits = kernel_read_bits, .evict = kernel_evict,                 \
    .write_back = kernel_write_back, .maintain = kernel_maintain, .restore = kernel_restore,       \
    .grant = kernel_grant, .alarm = kernel_alarm, .disk_has_room = kernel_disk_has_room,           \
    .is_zero = kernel_is_zero, .brake = kernel_brake

static const EngineOps with_our_victims = {COMMON_OPS,
                                           .can = {.use_own_disk = true,
                                                   .find_zeros = true,
                                                   .brake = true,
                                                   .resize_pages = true,
                                                   .rescan = true},
                                           .resize_pages = kernel_resize_pages,
                                           .rescan = kernel_rescan};
static const EngineOps with_the_kernels_victims = {
    COMMON_OPS,
    .can = {.use_own_disk = true, .find_zeros = true, .brake = true, .pick_victims = true},
    .reclaim = kernel_reclaim};

bool kernel_engine_check_host(GError **error)
{
    HostSwap swap;

    host_swap_read(&swap);
    return swap.total_bytes > 0 ||
           fail(error, VMTIER_ERROR_FAILED, "the host has no swap; add some with `" SETUP_FIX "`");
}

static bool open_process(KernelEngine *kernel, const KernelTarget *target, GError **error)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/status", (int)target->pid);
    ProcessMemory memory;

    kernel->pidfd = fcntl(target->pidfd, F_DUPFD_CLOEXEC, 0);
    kernel->status_fd = open(path, O_RDONLY | O_CLOEXEC);
    if (kernel->pidfd < 0 || !process_memory_read(kernel->status_fd, &memory))
        return fail_errno(error, "cannot read %s", path);
    kernel->frames = frames_new(target->pid, target->layout, error);
    if (!kernel->frames)
        return false;
    /* Last, since it also shows that the files above are those of the process meant. */
    if (kernel_advise(kernel, NULL, 0, MADV_COLD) < 0)
        return fail_errno(error, "cannot advise its QEMU, which takes root with CAP_SYS_NICE");
    if (memory.locked_bytes < kernel->ram_bytes / 2 || target->only_to_restore)
        return true;
    g_set_error_literal(error, KERNEL_ERROR, KERNEL_ERROR_IMMOVABLE, "its RAM is locked or pinned");
    return false;
}

/* Without one, it can still fill zswap. */
static bool open_cgroup(KernelEngine *kernel, const KernelTarget *target, GError **error)
{
    g_autoptr(GError) problem = NULL;

    kernel->cgroup = cgroup_open_process(target->pid, target->vm_dir, &problem);
    if (kernel->cgroup)
        return true;
    kernel->cgroup_problem = g_strdup(problem->message);
    return kernel->host.zswap_is_on || target->only_to_restore ||
           fail(error, VMTIER_ERROR_FAILED,
                "%s. Until then it can use zswap alone, once `" SETUP_FIX "` has switched that on",
                problem->message);
}

Engine *kernel_engine_new(const KernelTarget *target, GError **error)
{
    KernelEngine *kernel = g_new0(KernelEngine, 1);

    kernel->engine = (Engine){&with_our_victims, target->pid};
    kernel->options = target->options;
    kernel->elders.least_age_ns = target->options.pool_idle_after_ns;
    kernel->layout = engine_layout_ref(target->layout);
    kernel->vm_dir = g_strdup(target->vm_dir);
    kernel->sampler_problem = g_strdup(target->sampler_problem);
    kernel->pidfd = kernel->status_fd = -1;
    kernel->writes = g_array_new(false, false, sizeof(Write));
    lock_init(&kernel->work);
    lock_init(&kernel->lock);
    host_swap_read(&kernel->host);
    kernel->host_nodes = nodes_of_host("");
    /* Until the first grant. */
    kernel->cornered = true;
    for (unsigned i = 0; i < kernel->layout->blocks->len; i++)
        kernel->ram_bytes +=
            frames_to_bytes(g_array_index(kernel->layout->blocks, EngineBlock, i).frames.count);
    if (!cgroup_put_back(target->vm_dir, error) || !open_process(kernel, target, error) ||
        !open_cgroup(kernel, target, error) || !kernel_first_pass(kernel, error)) {
        kernel_engine_free(&kernel->engine);
        return NULL;
    }
    if (kernel->cgroup &&
        (kernel->sampler_problem || kernel->options.victims == KERNEL_VICTIMS_KERNEL))
        kernel->engine.ops = &with_the_kernels_victims;
    return &kernel->engine;
}

void kernel_engine_free(Engine *engine)
{
    KernelEngine *kernel = kernel_of(engine);

    g_clear_pointer(&kernel->cgroup, cgroup_free);
    g_clear_pointer(&kernel->frames, frames_free);
    g_array_unref(kernel->writes);
    engine_layout_unref(kernel->layout);
    fd_clear(&kernel->pidfd);
    fd_clear(&kernel->status_fd);
    pthread_mutex_destroy(&kernel->work);
    pthread_mutex_destroy(&kernel->lock);
    g_free(kernel->vm_dir);
    g_free(kernel->sampler_problem);
    g_free(kernel->cgroup_problem);
    g_free(kernel->failure);
    g_free(kernel);
}

void kernel_engine_set_policy(Engine *engine, VmClass vm_class, uint64_t min_bytes)
{
    KernelEngine *kernel = kernel_of(engine);

    LOCK_SCOPE(&kernel->lock);
    kernel->vm_class = vm_class;
    kernel->min_bytes = min_bytes;
}

bool kernel_engine_is_outdated(Engine *engine)
{
    return kernel_of(engine)->cgroup_is_back;
}

void kernel_engine_let_go(Engine *engine)
{
    if (kernel_of(engine)->cgroup)
        cgroup_let_go(kernel_of(engine)->cgroup);
}

static void add_limit(GString *text, const char *effect, const char *cause)
{
    g_string_append_printf(text, "%s%s: %s.", text->len ? " " : "", effect, cause);
}

static void add_pool_limits(const KernelEngine *kernel, GString *text)
{
    const Cgroup *cgroup = kernel_cgroup(kernel);

    if (!kernel->host.zswap_is_on && (kernel->vm_class == VM_CLASS_LC || !cgroup))
        add_limit(text, "Its pages cannot be compressed",
                  kernel->host.has_zswap ? "zswap is off; switch it on with `" SETUP_FIX "`"
                                         : "boot a kernel with CONFIG_ZSWAP");
    else if (cgroup && kernel->vm_class == VM_CLASS_LC &&
             !cgroup_has(cgroup, CGROUP_ZSWAP_WRITEBACK))
        add_limit(text, "What zswap turns down goes to disk",
                  "there is no memory.zswap.writeback; boot Linux 6.8 or later");
    if (kernel->host.zswap_is_full && kernel->vm_class == VM_CLASS_LC)
        add_limit(text, "No more of its pages can be compressed",
                  "zswap is at its cap; raise " ZSWAP_CAP_PATH);
}

char *kernel_engine_limits(Engine *engine)
{
    KernelEngine *kernel = kernel_of(engine);
    GString *text = g_string_new(NULL);

    LOCK_SCOPE(&kernel->lock);
    if (kernel->cgroup_problem && engine->ops->can.pick_victims)
        add_limit(text, "Nothing is evicted", kernel->cgroup_problem);
    else if (kernel->cgroup_problem)
        add_limit(text, "Pages go to zswap whatever the class, and min binds vmtier alone",
                  kernel->cgroup_problem);
    if (engine->ops->can.pick_victims)
        add_limit(text, "The kernel's own ageing chooses the pages, through memory.reclaim",
                  kernel->sampler_problem ? kernel->sampler_problem : "[kernel] victims says so");
    else if (kernel->sampler_problem)
        add_limit(text, "Only swap-ins tell hot from cold", kernel->sampler_problem);
    add_pool_limits(kernel, text);
    if (kernel->host.khugepaged_reads_back)
        add_limit(text, "khugepaged may read up to an eighth of a region back",
                  "stop that with `" SETUP_FIX "`");
    return g_string_free(text, text->len == 0);
}
