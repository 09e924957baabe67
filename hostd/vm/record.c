/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What a successor needs to know of a VM, without asking libvirt. */
#include "vm/driver.h"

#include <glib/gstdio.h>

#include "util/crash.h"
#include "util/error.h"
#include "util/record.h"

#define RECORD_NAME    "vm"
#define RECORD_VERSION 1

static char *pid_namespace(void)
{
    char *name = g_file_read_link("/proc/self/ns/pid", NULL);

    return name ? name : g_strdup("");
}

bool vm_save(Vm *vm, GError **error)
{
    if (!vm->dir) {
        g_autofree char *dir = g_build_filename(vm->context->runtime->vms_dir, "vm-XXXXXX", NULL);

        if (!g_mkdtemp(dir))
            return fail_errno(error, "cannot make a directory in %s",
                              vm->context->runtime->vms_dir);
        vm->dir = g_steal_pointer(&dir);
    }

    g_autoptr(GKeyFile) record = record_new(RECORD_VERSION);
    g_autofree char *path = g_build_filename(vm->dir, RECORD_NAME, NULL);
    g_autofree char *namespace = pid_namespace();

    g_key_file_set_string(record, RECORD_GROUP, "pid-namespace", namespace);
    g_key_file_set_string(record, RECORD_GROUP, "name", vm->name);
    if (vm->uuid)
        g_key_file_set_string(record, RECORD_GROUP, "uuid", vm->uuid);
    g_key_file_set_integer(record, RECORD_GROUP, "pid", vm->pid);
    g_key_file_set_uint64(record, RECORD_GROUP, "start-time", vm->start_time);
    g_key_file_set_uint64(record, RECORD_GROUP, "ram-bytes", vm->ram_bytes);
    g_key_file_set_boolean(record, RECORD_GROUP, "released", vm->released);
    g_key_file_set_boolean(record, RECORD_GROUP, "was-frozen", vm->was_frozen);
    g_key_file_set_boolean(record, "tag", "trusted", vm->tag_is_trusted);
    g_key_file_set_string(record, "tag", "class", vm_class_name(vm->tag.vm_class));
    g_key_file_set_string(record, "tag", "min", size_spec_format(&vm->tag.min).text);
    if (vm->tag.has_max)
        g_key_file_set_string(record, "tag", "max", size_spec_format(&vm->tag.max).text);
    g_key_file_set_uint64(record, "tag", "shares", vm->tag.shares);
    g_key_file_set_string(record, "tag", "engine", vm_engine_name(vm->tag.engine));
    return record_save(record, path, error);
}

static void load_tag(Vm *vm, GKeyFile *record)
{
    g_autofree char *vm_class = g_key_file_get_string(record, "tag", "class", NULL);
    g_autofree char *min = g_key_file_get_string(record, "tag", "min", NULL);
    g_autofree char *max = g_key_file_get_string(record, "tag", "max", NULL);
    g_autofree char *shares = g_key_file_get_string(record, "tag", "shares", NULL);
    g_autofree char *engine = g_key_file_get_string(record, "tag", "engine", NULL);

    /* If this fails the class is off, and the VM is released. */
    vm_tag_parse(&(VmTagText){vm_class, min, max, shares, engine}, &vm->tag, NULL);
    vm->tag_is_trusted = g_key_file_get_boolean(record, "tag", "trusted", NULL);
}

bool vm_dir_has_pages(const VmContext *context, const char *dir)
{
    for (const VmDriver *const *driver = context->drivers; *driver; driver++)
        if ((*driver)->has_pages(dir))
            return true;
    return false;
}

Vm *vm_load(VmContext *context, const char *dir, GError **error)
{
    g_autofree char *path = g_build_filename(dir, RECORD_NAME, NULL);
    g_autoptr(GKeyFile) record = record_load(path, RECORD_VERSION, error);

    if (!record)
        return NULL;

    g_autofree char *name = g_key_file_get_string(record, RECORD_GROUP, "name", NULL);
    g_autofree char *uuid = g_key_file_get_string(record, RECORD_GROUP, "uuid", NULL);
    pid_t pid = g_key_file_get_integer(record, RECORD_GROUP, "pid", NULL);
    uint64_t start_time = g_key_file_get_uint64(record, RECORD_GROUP, "start-time", NULL);
    g_autofree char *its_namespace =
        g_key_file_get_string(record, RECORD_GROUP, "pid-namespace", NULL);
    g_autofree char *namespace = pid_namespace();
    bool has_store = vm_dir_has_pages(context, dir);

    /* A store is made only once the process is known; without one, it could be taken for dead. */
    if (!name || (has_store && (pid <= 0 || start_time == 0))) {
        fail(error, VMTIER_ERROR_INVALID, "%s is damaged", path);
        return NULL;
    }
    if (has_store && g_strcmp0(its_namespace, namespace) != 0) {
        fail(error, VMTIER_ERROR_INVALID,
             "%s was written in another PID namespace; run vmtierd in that one", path);
        return NULL;
    }

    Vm *vm = vm_new(context, name, uuid);

    vm->dir = g_strdup(dir);
    vm->ram_bytes = g_key_file_get_uint64(record, RECORD_GROUP, "ram-bytes", NULL);
    vm->released = g_key_file_get_boolean(record, RECORD_GROUP, "released", NULL);
    vm->was_frozen = g_key_file_get_boolean(record, RECORD_GROUP, "was-frozen", NULL);
    load_tag(vm, record);
    if (pid > 0)
        vm_set_process(vm, pid, start_time);
    else
        vm->ended = true;
    return vm;
}

void vm_recover(Vm *vm)
{
    vm_thaw_after_crash(vm);
    for (const VmDriver *const *driver = vm->context->drivers; *driver; driver++)
        (*driver)->recover(vm);
}

void vm_remove_files(const VmContext *context, const char *dir)
{
    bool undone = true;

    for (const VmDriver *const *driver = context->drivers; *driver; driver++) {
        g_autoptr(GError) error = NULL;

        if (!(*driver)->remove_files(context, dir, &error)) {
            g_warning("%s", error->message);
            undone = false;
        }
    }
    /* The record stays, so that the next daemon tries again. */
    if (!undone)
        return;
    crash_point("vm-store-removed");

    g_autoptr(GDir) entries = g_dir_open(dir, 0, NULL);

    for (const char *name; entries && (name = g_dir_read_name(entries));) {
        g_autofree char *path = g_build_filename(dir, name, NULL);

        g_unlink(path);
    }
    g_rmdir(dir);
}
