/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The set of VMs: finding, naming, loading and removing them. */
#include "host/internal.h"

#include <string.h>

#include "util/error.h"

static int compare_names(const void *left, const void *right)
{
    return strcmp(vm_name(*(Vm *const *)left), vm_name(*(Vm *const *)right));
}

GPtrArray *host_list_vms(const Host *host)
{
    GPtrArray *vms = g_ptr_array_new();

    for (unsigned i = 0; i < host->vms->len; i++)
        g_ptr_array_add(vms, host->vms->pdata[i]);
    g_ptr_array_sort(vms, compare_names);
    return vms;
}

Vm *host_find_vm(const Host *host, const char *name)
{
    Vm *found = NULL;

    for (unsigned i = 0; i < host->vms->len; i++) {
        Vm *vm = host->vms->pdata[i];

        if (!vm_has_ended(vm) && vm_uuid(vm) && g_ascii_strcasecmp(vm_uuid(vm), name) == 0)
            return vm;
        if (!vm_has_ended(vm) && strcmp(vm_name(vm), name) == 0)
            found = vm;
    }
    return found;
}

Vm *host_find_process(const Host *host, pid_t pid)
{
    for (unsigned i = 0; i < host->vms->len; i++) {
        Vm *vm = host->vms->pdata[i];

        if (!vm_has_ended(vm) && vm_pid(vm) == pid)
            return vm;
    }
    return NULL;
}

/* Commands go by name, and a VM on the socket chooses its own: it must not stand in for another. */
static void give_way(const Host *host, Vm *vm)
{
    for (unsigned i = 2; true; i++) {
        g_autofree char *name = g_strdup_printf("%s#%u", vm_name(vm), i);

        if (!host_find_vm(host, name)) {
            vm_rename(vm, name);
            return;
        }
    }
}

Vm *host_add_vm(Host *host, Vm *vm)
{
    Vm *namesake = host_find_vm(host, vm_name(vm));

    if (namesake && !vm_uuid(vm))
        give_way(host, vm);
    else if (namesake && !vm_uuid(namesake))
        give_way(host, namesake);
    g_ptr_array_add(host->vms, vm);
    return vm;
}

void host_remove_vm(Vm *vm, void *data)
{
    Host *host = data;

    g_ptr_array_remove(host->vms, vm);
    vm_free(vm);
}

bool host_release_fits(const Vm *vm, void *data, GError **error)
{
    const Host *host = data;
    HostMemory memory = host_memory_read();
    uint64_t needed_bytes = vm_release_cost_bytes(vm);
    uint64_t spare_bytes = host_memory_spare(&memory);

    for (unsigned i = 0; i < host->vms->len; i++)
        if (vm_is_releasing(host->vms->pdata[i]))
            spare_bytes = size_less(spare_bytes, vm_release_cost_bytes(host->vms->pdata[i]));
    return needed_bytes <= spare_bytes ||
           fail(error, VMTIER_ERROR_FAILED,
                "restoring its pages takes %s of RAM and the host can spare %s; stop or migrate a "
                "VM first",
                size_format(needed_bytes).text, size_format(spare_bytes).text);
}

static void load(Host *host, const char *dir, bool has_pages)
{
    g_autoptr(GError) error = NULL;
    Vm *vm = vm_load(&host->context, dir, &error);

    /* A second record of a process is from a release that could not read the one with the store. */
    if (vm && !has_pages && host_find_process(host, vm_pid(vm))) {
        vm_free(vm);
        vm_remove_files(&host->context, dir);
    } else if (vm) {
        vm_recover(host_add_vm(host, vm));
    } else if (!has_pages && g_error_matches(error, G_FILE_ERROR, G_FILE_ERROR_NOENT)) {
        vm_remove_files(&host->context, dir);
    } else {
        g_warning("%s. The store beside it is left untouched, and its VM waits", error->message);
        host->unreadable_stores++;
    }
}

static void load_those(Host *host, bool with_pages)
{
    const char *vms_dir = host->context.runtime->vms_dir;
    g_autoptr(GDir) entries = g_dir_open(vms_dir, 0, NULL);

    for (const char *name; entries && (name = g_dir_read_name(entries));) {
        g_autofree char *dir = g_build_filename(vms_dir, name, NULL);

        if (vm_dir_has_pages(&host->context, dir) == with_pages)
            load(host, dir, with_pages);
    }
}

void host_load_vms(Host *host)
{
    load_those(host, true);
    load_those(host, false);
}
