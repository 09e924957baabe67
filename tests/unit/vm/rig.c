/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "rig.h"

#include <glib/gstdio.h>
#include <sys/eventfd.h>

#include "util/error.h"
#include "util/process.h"

/* A file in a VM's directory, which stands for the first driver's store. */
#define PAGES_NAME "pages"

static Rig *rig_of(const VmContext *context)
{
    return context->owner.data;
}

FakeEngine *rig_engine(const Vm *vm)
{
    return vm->driver_state;
}

static bool has_pages(const char *dir)
{
    g_autofree char *path = g_build_filename(dir, PAGES_NAME, NULL);

    return g_file_test(path, G_FILE_TEST_EXISTS);
}

static void recover(Vm *vm)
{
    if (!vm->driver && has_pages(vm->dir)) {
        vm->engaged = true;
        vm_take(vm, &first_driver, NULL);
    }
}

static bool remove_files(const VmContext *context, G_GNUC_UNUSED const char *dir, GError **error)
{
    return !rig_of(context)->files_are_stuck || fail(error, VMTIER_ERROR_FAILED, "stuck");
}

static void take_or_pass_on(Vm *vm, const VmDriver *driver, const char *refusal)
{
    if (refusal) {
        vm_pass_on(vm, driver, refusal);
        return;
    }
    vm_take(vm, driver, NULL);
    if (rig_of(vm->context)->calls)
        vm_begin_call(vm);
}

static void offer_first(Vm *vm, const char *why)
{
    g_assert_null(why);
    take_or_pass_on(vm, &first_driver,
                    vm->tag.engine == VM_ENGINE_KERNEL ? "the tag says so"
                                                       : rig_of(vm->context)->first_refuses);
}

static void offer_second(Vm *vm, const char *why)
{
    Rig *rig = rig_of(vm->context);

    g_free(rig->why_offered);
    rig->why_offered = g_strdup(why);
    vm->immovable = rig->immovable;
    take_or_pass_on(vm, &second_driver, rig->second_refuses);
}

static void free_engine(G_GNUC_UNUSED Vm *vm)
{
}

static const char *engine_freed(Vm *vm)
{
    vm->engaged = false;
    vm_drop(vm);
    return vm->ended ? "it has ended" : NULL;
}

static void advance(Vm *vm)
{
    g_assert_false(vm_phase_is_busy(vm->phase));
    if (vm->ended || (vm->engine && vm_tend_engine(vm))) {
        vm_stop_engine(vm, free_engine, engine_freed);
    } else if (!vm->engine) {
        vm->driver_state = fake_engine_new(RIG_VM_BYTES, true);
        vm->engaged = true;
        g_assert_true(vm_start_engine(vm, &rig_engine(vm)->engine, NULL));
    }
}

static void describe(const Vm *vm, VmInfo *info)
{
    info->engine_reason = vm->driver->name;
}

static bool delays_exit(const Vm *vm)
{
    return !vm->cannot_leave;
}

static VmRemains abandon(Vm *vm)
{
    return (VmRemains){vm->engaged, vm->engine != NULL};
}

static void free_state(void *state)
{
    fake_engine_free(state);
}

#define COMMON_OPS                                                                                 \
    .has_pages = has_pages, .recover = recover, .advance = advance, .help_to_end = free_engine,    \
    .describe = describe, .delays_exit = delays_exit, .abandon = abandon, .free = free_state,      \
    .remove_files = remove_files

const VmDriver first_driver = {.name = "pager", .offer = offer_first, COMMON_OPS};
const VmDriver second_driver = {.name = "kernel", .offer = offer_second, COMMON_OPS};

static bool admit(G_GNUC_UNUSED const Vm *vm, void *rig, GError **error)
{
    return !((Rig *)rig)->host_is_full || fail(error, VMTIER_ERROR_FAILED, "the host is full");
}

static bool release_fits(G_GNUC_UNUSED const Vm *vm, void *rig, GError **error)
{
    return !((Rig *)rig)->ram_is_short || fail(error, VMTIER_ERROR_FAILED, "RAM is short");
}

static void gone(Vm *vm, void *rig)
{
    g_assert_true(g_ptr_array_remove(((Rig *)rig)->vms, vm));
    vm_free(vm);
}

void rig_set_up(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    static const VmDriver *const drivers[] = {&first_driver, &second_driver, NULL};
    VmContext *context = &rig->context;
    StoreOptions store = {0};

    rig->vms = g_ptr_array_new();
    rig->dir = g_dir_make_tmp("vmtier-rig-XXXXXX", NULL);
    options_init(tracker_option_table, &context->settings.tracker);
    options_init(store_option_specs, &store);
    context->owner = (VmOwner){admit, release_fits, gone, rig};
    context->drivers = drivers;
    context->runtime = runtime_open(rig->dir, 0, NULL);
    context->tiers = tiers_new(&store);
    context->courtesy = courtesy_new();
    context->attention = eventfd(0, EFD_NONBLOCK);
    context->changed = eventfd(0, EFD_NONBLOCK);
    g_assert_nonnull(context->runtime);
}

void rig_tear_down(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    rig->files_are_stuck = false;
    for (unsigned i = 0; i < rig->vms->len; i++)
        ((Vm *)rig->vms->pdata[i])->ended = true;
    ADVANCE_UNTIL(rig, rig->vms->len == 0);
    runtime_tidy(rig->context.runtime);
    runtime_free(rig->context.runtime);
    tiers_free(rig->context.tiers);
    courtesy_free(rig->context.courtesy);
    close(rig->context.attention);
    close(rig->context.changed);

    g_autoptr(GDir) entries = g_dir_open(rig->dir, 0, NULL);

    for (const char *name; (name = g_dir_read_name(entries));) {
        g_autofree char *path = g_build_filename(rig->dir, name, NULL);

        /* No VM may leave files behind. */
        g_assert_cmpstr(name, !=, "vms");
        g_assert_no_errno(g_remove(path));
    }
    g_assert_no_errno(g_rmdir(rig->dir));
    g_ptr_array_unref(rig->vms);
    g_free(rig->why_offered);
    g_free(rig->dir);
}

Vm *rig_add(Rig *rig, const char *name, VmClass vm_class)
{
    Vm *vm = vm_new(&rig->context, name, name);
    VmTag tag = vm_tag_default(vm_class);

    g_ptr_array_add(rig->vms, vm);
    vm_set_process(vm, getpid(), process_start_time(getpid()));
    vm_set_tag(vm, &tag);
    vm->ram_bytes = RIG_VM_BYTES;
    return vm;
}

Vm *rig_add_managed(Rig *rig, const char *name, VmClass vm_class)
{
    Vm *vm = rig_add(rig, name, vm_class);

    ADVANCE_UNTIL(rig, vm->phase == VM_PHASE_MANAGED);
    return vm;
}

bool rig_round(Rig *rig)
{
    for (unsigned i = rig->vms->len; i-- > 0;)
        vm_advance(rig->vms->pdata[i]);
    return true;
}
