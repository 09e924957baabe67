/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The kernel engine's driver: it finds the VM's RAM through the host module or libvirt, and keeps
 * the engine set. */
#include "vm/driver.h"

#include <glib/gstdio.h>

#include "engine/kernel/cgroup.h"
#include "engine/kernel/slots.h"
#include "util/clock.h"
#include "util/error.h"
#include "util/record.h"
#include "util/text.h"
#include "virt/ram.h"

/* With it a successor goes on, or restores the pages, without libvirt. */
#define RECORD_NAME    "kernel"
#define RECORD_VERSION 1

/* A try may take several monitor commands. A change to the domain or its tag ends the wait. */
#define RETRY_NS (10 * NS_PER_SECOND)

extern const VmDriver kernel_driver;

typedef struct {
    /* Kept in the record. */
    char *why; /* it does not have the pager */
    bool forced;
    uint64_t ram_bytes; /* by libvirt, when the ranges were found */
    GArray *ranges;     /* RamRange */

    /* A call in the background has these while the VM is busy. */
    KernelTarget target;
    Engine *engine;
    GError *error;

    uint64_t module_instance; /* when the engine was made */
    char *limits;
    bool is_released;
} VmKernel;

static VmKernel *kernel_of(const Vm *vm)
{
    return vm->driver_state;
}

static VmKernel *kernel_new(const char *why)
{
    VmKernel *kernel = g_new0(VmKernel, 1);

    kernel->why = text_sanitize(why);
    kernel->ranges = g_array_new(false, false, sizeof(RamRange));
    return kernel;
}

static void kernel_free(void *state)
{
    VmKernel *kernel = state;

    g_free(kernel->why);
    g_array_unref(kernel->ranges);
    g_clear_pointer(&kernel->target.layout, engine_layout_unref);
    g_clear_error(&kernel->error);
    g_free(kernel->limits);
    g_free(kernel);
}

static char *record_path(const Vm *vm)
{
    return g_build_filename(vm->dir, RECORD_NAME, NULL);
}

static const struct {
    const char *key;
    size_t offset;
} range_fields[] = {
    {"block-address", offsetof(RamRange, block_address)},
    {"block-bytes", offsetof(RamRange, block_bytes)},
    {"offset-bytes", offsetof(RamRange, offset_bytes)},
    {"size-bytes", offsetof(RamRange, size_bytes)},
    {"guest-address", offsetof(RamRange, guest_address)},
};

static bool save(Vm *vm, GError **error)
{
    const VmKernel *kernel = kernel_of(vm);

    if (!vm_save(vm, error))
        return false;

    g_autoptr(GKeyFile) record = record_new(RECORD_VERSION);
    g_autofree char *path = record_path(vm);

    g_key_file_set_string(record, RECORD_GROUP, "why", kernel->why);
    g_key_file_set_boolean(record, RECORD_GROUP, "forced", kernel->forced);
    g_key_file_set_uint64(record, RECORD_GROUP, "ram-bytes", kernel->ram_bytes);
    for (unsigned i = 0; i < kernel->ranges->len; i++) {
        g_autofree char *group = g_strdup_printf("range %u", i);
        const RamRange *range = &g_array_index(kernel->ranges, RamRange, i);

        for (size_t f = 0; f < G_N_ELEMENTS(range_fields); f++)
            g_key_file_set_uint64(record, group, range_fields[f].key,
                                  G_STRUCT_MEMBER(uint64_t, range, range_fields[f].offset));
    }
    return record_save(record, path, error);
}

/* The kernel holds the evicted pages. */
static bool has_pages(G_GNUC_UNUSED const char *dir)
{
    return false;
}

static bool remove_files(G_GNUC_UNUSED const VmContext *context, const char *dir, GError **error)
{
    return cgroup_put_back(dir, error);
}

static void recover(Vm *vm)
{
    g_autoptr(GError) error = NULL;

    if (!cgroup_put_back(vm->dir, &error))
        g_warning("%s: %s", vm->name, error->message);

    g_autofree char *path = record_path(vm);
    g_autoptr(GKeyFile) record = vm->driver ? NULL : record_load(path, RECORD_VERSION, NULL);
    g_autofree char *why = record ? g_key_file_get_string(record, RECORD_GROUP, "why", NULL) : NULL;

    /* Without the record, libvirt tells it all again. */
    if (!why)
        return;
    vm_take(vm, &kernel_driver, kernel_new(why));
    kernel_of(vm)->forced = g_key_file_get_boolean(record, RECORD_GROUP, "forced", NULL);
    kernel_of(vm)->ram_bytes = g_key_file_get_uint64(record, RECORD_GROUP, "ram-bytes", NULL);
    for (unsigned i = 0; i < RAM_MAX_RANGES; i++) {
        g_autofree char *group = g_strdup_printf("range %u", i);
        RamRange range;

        for (size_t f = 0; f < G_N_ELEMENTS(range_fields); f++)
            G_STRUCT_MEMBER(uint64_t, &range, range_fields[f].offset) =
                g_key_file_get_uint64(record, group, range_fields[f].key, NULL);
        if (!ram_range_is_valid(&range))
            break;
        g_array_append_val(kernel_of(vm)->ranges, range);
    }
}

/* Returns the range's block, which it adds if that is new; NULL if it does not match. */
static const EngineBlock *block_for(EngineLayout *layout, const RamRange *range)
{
    EngineBlock block = {
        {layout->frame_count, (FrameCount)(range->block_bytes / frame_size_bytes())},
        range->block_address};

    for (unsigned i = 0; i < layout->blocks->len; i++) {
        const EngineBlock *known = &g_array_index(layout->blocks, EngineBlock, i);

        if (known->host_address == block.host_address)
            return frames_to_bytes(known->frames.count) == range->block_bytes ? known : NULL;
    }
    if (range->block_bytes > frames_to_bytes(VM_MAX_FRAMES - layout->frame_count))
        return NULL;
    layout->frame_count += (FrameCount)frames_align(block.frames.count);
    g_array_append_val(layout->blocks, block);
    return &g_array_index(layout->blocks, EngineBlock, layout->blocks->len - 1);
}

/* What libvirt says of its size bounds what QEMU can make us keep track of. */
static EngineLayout *make_layout(const VmKernel *kernel, GError **error)
{
    g_autoptr(EngineLayout) layout = engine_layout_new(1, 0);

    for (unsigned i = 0; i < kernel->ranges->len; i++) {
        const RamRange *range = &g_array_index(kernel->ranges, RamRange, i);
        const EngineBlock *block = block_for(layout, range);
        FrameCount padding = layout->blocks->len * FRAME_ALIGNMENT;

        if (!block ||
            frames_to_bytes(layout->frame_count) > kernel->ram_bytes + frames_to_bytes(padding))
            break;

        EngineMapping mapping = {
            {block->frames.first + (FrameIndex)(range->offset_bytes / frame_size_bytes()),
             (FrameCount)(range->size_bytes / frame_size_bytes())},
            range->guest_address};

        g_array_append_val(layout->map, mapping);
    }
    if (layout->map->len > 0 && layout->map->len == kernel->ranges->len)
        return g_steal_pointer(&layout);
    fail(error, VMTIER_ERROR_FAILED, "the RAM that QEMU shows does not fit the domain's %s",
         size_format(kernel->ram_bytes).text);
    return NULL;
}

static void refuse(Vm *vm, const char *why, const GError *error)
{
    vm->immovable = g_error_matches(error, KERNEL_ERROR, KERNEL_ERROR_IMMOVABLE);

    g_autofree char *reason =
        g_strdup_printf("%s. %s: %s", why,
                        vm->immovable ? "It counts against the budget and is left alone"
                                      : "The kernel engine cannot manage it",
                        error->message);

    vm_pass_on(vm, &kernel_driver, reason);
}

static void forget(Vm *vm)
{
    g_autofree char *path = vm->dir ? record_path(vm) : NULL;

    if (path)
        g_unlink(path);
    vm_drop(vm);
}

static void give_up(Vm *vm, const GError *error)
{
    /* Both may be part of the state that goes first. */
    g_autofree char *why = g_strdup(kernel_of(vm)->why);
    g_autoptr(GError) cause = g_error_copy(error);

    forget(vm);
    if (!vm->ended)
        refuse(vm, why, cause);
    vm->next_try_ns = clock_now_ns() + RETRY_NS;
}

static void free_engine(Vm *vm)
{
    g_clear_pointer(&kernel_of(vm)->engine, kernel_engine_free);
}

static const char *engine_freed(Vm *vm)
{
    bool is_released = kernel_of(vm)->is_released;

    forget(vm);
    return is_released ? NULL : "the VM has ended or changed its RAM";
}

static void stop(Vm *vm)
{
    /* Here and now: the background call may wait for a disk, and the daemon not for the call. */
    kernel_engine_let_go(kernel_of(vm)->engine);
    vm_stop_engine(vm, free_engine, engine_freed);
}

static void set_policy(Vm *vm)
{
    bool wanted = vm_is_wanted(vm);

    kernel_engine_set_policy(kernel_of(vm)->engine, wanted ? vm->tag.vm_class : VM_CLASS_OFF,
                             wanted ? vm_bounds(vm).min_bytes : 0);
}

static void make_engine(void *data)
{
    VmKernel *kernel = kernel_of(data);
    g_autoptr(GError) problem = NULL;

    kernel->module_instance = module_instance();

    g_autoptr(Sampler) sampler = ept_sampler_new(kernel->target.pid, &problem);

    kernel->target.sampler_problem = sampler ? NULL : problem->message;
    kernel->engine = kernel_engine_new(&kernel->target, &kernel->error);
    kernel->target.sampler_problem = NULL;
}

static void engine_made(void *data)
{
    Vm *vm = data;
    VmKernel *kernel = kernel_of(vm);

    vm_end_call(vm);
    if (kernel->engine) {
        vm->immovable = false;
        set_policy(vm);
        if (!vm_start_engine(vm, kernel->engine, &kernel->error))
            free_engine(vm);
    }
    if (kernel->engine)
        g_message("%s has the kernel engine because %s", vm->name, kernel->why);
    else
        give_up(vm, kernel->error);
    vm_advance(vm);
}

static void start(Vm *vm)
{
    VmKernel *kernel = kernel_of(vm);
    g_autoptr(GError) error = NULL;

    kernel->target.layout = make_layout(kernel, &error);
    if (!kernel->target.layout || !save(vm, &error)) {
        give_up(vm, error);
        return;
    }
    kernel->target.pid = vm->pid;
    kernel->target.pidfd = vm->pidfd;
    kernel->target.vm_dir = vm->dir;
    kernel->target.options = vm->context->settings.kernel;
    kernel->target.only_to_restore = !vm_is_wanted(vm);
    vm_begin_call(vm);
    background_run(&vm->context->background, make_engine, engine_made, vm);
}

static void on_ram_found(const GError *error, void *data)
{
    Vm *vm = data;

    vm_end_call(vm);
    if (error)
        give_up(vm, error);
    else if (!vm_is_wanted(vm))
        forget(vm);
    vm_advance(vm);
}

static void read_slots(void *data)
{
    VmKernel *kernel = kernel_of(data);

    slots_find_ram(kernel->target.pid, kernel->ram_bytes, kernel->ranges, &kernel->error);
}

/* The monitor comes second, since libvirt marks a domain as tainted once that has been used. */
static void slots_read(void *data)
{
    Vm *vm = data;
    VmKernel *kernel = kernel_of(vm);
    g_autoptr(GError) problem = g_steal_pointer(&kernel->error);

    if (!problem || !vm_is_wanted(vm) || !vm->context->virt) {
        on_ram_found(NULL, vm);
        return;
    }
    if (module_instance() != 0)
        g_message("%s: asking QEMU's monitor where its RAM is: %s", vm->name, problem->message);
    virt_find_ram(vm->context->virt, vm->uuid, kernel->ranges, on_ram_found, vm);
}

static bool is_immovable(const VirtDomain *domain)
{
    return domain->blockers & BLOCKERS_IMMOVABLE;
}

static bool check_possible(const Vm *vm, GError **error)
{
    if (is_immovable(vm->domain)) {
        g_set_error_literal(error, KERNEL_ERROR, KERNEL_ERROR_IMMOVABLE,
                            "hugetlb, locked, encrypted and passed-through memory cannot move");
        return false;
    }
    if (vm->tag.engine == VM_ENGINE_PAGER)
        return fail(error, VMTIER_ERROR_FAILED,
                    "its tag allows only the pager; `vmtier set` with --engine auto lifts that");
    if (vm->pidfd < 0)
        return fail(error, VMTIER_ERROR_FAILED,
                    "its QEMU process cannot be found; run vmtierd on libvirt's host, as root");
    return kernel_engine_check_host(error);
}

static void offer(Vm *vm, const char *why)
{
    g_autoptr(GError) error = NULL;

    if (!check_possible(vm, &error)) {
        refuse(vm, why, error);
    } else if (!virt_domain_is_incoming(vm->domain)) {
        vm_take(vm, &kernel_driver, kernel_new(why));
        kernel_of(vm)->forced = vm->tag.engine == VM_ENGINE_KERNEL;
        kernel_of(vm)->ram_bytes = vm->domain->ram_bytes;
        kernel_of(vm)->target.pid = vm->pid;
        vm_begin_call(vm);
        background_run(&vm->context->background, read_slots, slots_read, vm);
    }
}

/* Then it starts over, with its pages left where they are. */
static bool is_out_of_date(const Vm *vm)
{
    const VirtDomain *domain = vm->domain;

    return domain && vm_is_wanted(vm) && !vm_is_releasing(vm) &&
           (domain->ram_bytes != kernel_of(vm)->ram_bytes || is_immovable(domain) ||
            kernel_engine_is_outdated(vm->engine) ||
            kernel_of(vm)->module_instance != module_instance() ||
            (kernel_of(vm)->forced && vm->tag.engine == VM_ENGINE_AUTO));
}

static void update_limits(Vm *vm)
{
    char *limits = kernel_engine_limits(vm->engine);

    if (limits && g_strcmp0(limits, kernel_of(vm)->limits) != 0 && vm_is_wanted(vm))
        g_message("%s: %s", vm->name, limits);
    g_free(kernel_of(vm)->limits);
    kernel_of(vm)->limits = limits;
}

static void advance(Vm *vm)
{
    if (!vm->engine && vm->ended) {
        forget(vm);
    } else if (!vm->engine) {
        start(vm);
    } else if (vm->ended || is_out_of_date(vm)) {
        stop(vm);
    } else if (vm->cannot_leave) {
        g_warning("%s keeps running with pages in the host's swap, which the kernel brings back",
                  vm->name);
        vm->context->left_behind++;
        stop(vm);
    } else {
        set_policy(vm);
        update_limits(vm);
        kernel_of(vm)->is_released = vm_tend_engine(vm);
        if (kernel_of(vm)->is_released)
            stop(vm);
    }
}

/* It never waits for us. */
static void help_to_end(G_GNUC_UNUSED Vm *vm)
{
}

static void describe(const Vm *vm, VmInfo *info)
{
    if (vm->engine) {
        info->engine_reason = kernel_of(vm)->why;
        info->engine_limits = kernel_of(vm)->limits;
    }
}

static bool delays_exit(G_GNUC_UNUSED const Vm *vm)
{
    return true;
}

static VmRemains abandon(Vm *vm)
{
    if (!vm->engine)
        return (VmRemains){0};
    kernel_engine_let_go(vm->engine);
    return (VmRemains){.has_pages_out = true, .has_threads = true};
}

const VmDriver kernel_driver = {
    .name = "kernel",
    .has_pages = has_pages,
    .recover = recover,
    .remove_files = remove_files,
    .offer = offer,
    .advance = advance,
    .help_to_end = help_to_end,
    .describe = describe,
    .delays_exit = delays_exit,
    .abandon = abandon,
    .free = kernel_free,
};
