/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The registry of VMs, and the host's start and end. */
#include "registry.h"

#include <glib-unix.h>
#include <string.h>
#include <sys/eventfd.h>

#include "util/error.h"
#include "util/fd.h"

/* For retries, alarms and progress. All else comes as an event. */
#define ROUND_MS 200

Tiers *host_tiers(const Host *host)
{
    return host->tiers;
}

Virt *host_virt(const Host *host)
{
    return host->virt;
}

static int compare_names(const void *left, const void *right)
{
    return strcmp((*(Vm *const *)left)->name, (*(Vm *const *)right)->name);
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

        if (!vm->ended && vm->uuid && g_ascii_strcasecmp(vm->uuid, name) == 0)
            return vm;
        if (!vm->ended && strcmp(vm->name, name) == 0)
            found = vm;
    }
    return found;
}

Vm *host_find_process(const Host *host, pid_t pid)
{
    for (unsigned i = 0; i < host->vms->len; i++) {
        Vm *vm = host->vms->pdata[i];

        if (!vm->ended && vm->pid == pid)
            return vm;
    }
    return NULL;
}

typedef struct {
    Host *host;
    void (*work)(void *data);
    void (*done)(void *data);
    void *data;
    GThread *thread;
} BackgroundCall;

static gboolean finish_call(void *data)
{
    g_autofree BackgroundCall *call = data;

    g_thread_join(call->thread);
    call->host->background_calls--;
    if (call->done)
        call->done(call->data);
    return G_SOURCE_REMOVE;
}

static void *run_call(void *data)
{
    BackgroundCall *call = data;

    call->work(call->data);
    g_idle_add_full(G_PRIORITY_DEFAULT, finish_call, call, NULL);
    return NULL;
}

/* A thread each, so that no call queues behind one that waits for a disk. */
void host_in_background(Host *host, void (*work)(void *data), void (*done)(void *data), void *data)
{
    BackgroundCall *call = g_new(BackgroundCall, 1);

    *call = (BackgroundCall){host, work, done, data, NULL};
    host->background_calls++;
    call->thread = g_thread_new("cleanup", run_call, call);
}

static gboolean make_round(void *data)
{
    Host *host = data;

    vm_socket_follow_sessions(host->socket);

    g_autoptr(GPtrArray) vms = g_ptr_array_copy(host->vms, NULL, NULL);

    /* LC first: where not all VMs can be released, those come back whole. */
    for (unsigned i = 0; i < vms->len; i++)
        if (((Vm *)vms->pdata[i])->tag.vm_class == VM_CLASS_LC)
            vm_advance(g_steal_pointer(&vms->pdata[i]));
    for (unsigned i = 0; i < vms->len; i++)
        if (vms->pdata[i])
            vm_advance(vms->pdata[i]);
    return G_SOURCE_CONTINUE;
}

static gboolean on_changed(int fd, G_GNUC_UNUSED GIOCondition condition, void *data)
{
    eventfd_t rings;

    eventfd_read(fd, &rings);
    return make_round(data);
}

void host_poke(Host *host)
{
    eventfd_write(host->changed, 1);
    eventfd_write(host->attention, 1);
}

static bool start(Host *host, GError **error)
{
    const Settings *settings = host->settings;

    host->attention = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    host->changed = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (host->attention < 0 || host->changed < 0)
        return fail_errno(error, "cannot make an eventfd");
    host->runtime =
        runtime_open(settings->config->runtime_dir, settings->host.pool_limit_bytes, error);
    if (!host->runtime)
        return false;
    host->tiers = tiers_new(&settings->store);
    vm_load_all(host);
    if (!host_open_tiers(host, error))
        return false;
    host->pagers =
        pager_shared_new(&settings->pager, &settings->store, host->tiers, host->attention, error);
    if (host->pagers)
        host->socket = vm_socket_new(host, error);
    return host->socket != NULL;
}

static void host_free(Host *host)
{
    while (host->vms->len > 0)
        vm_free(host->vms->pdata[0]);
    g_ptr_array_unref(host->vms);
    g_clear_handle_id(&host->changed_source, g_source_remove);
    g_clear_handle_id(&host->round_source, g_source_remove);
    g_clear_pointer(&host->budget, budget_free);
    g_clear_pointer(&host->socket, vm_socket_free);
    g_clear_pointer(&host->pagers, pager_shared_free);
    g_clear_pointer(&host->tiers, tiers_free);
    if (host->runtime)
        runtime_tidy(host->runtime);
    g_clear_pointer(&host->runtime, runtime_free);
    fd_clear(&host->attention);
    fd_clear(&host->changed);
    settings_free(host->settings);
    g_free(host);
}

Host *host_new(Settings *settings, bool rescue, GError **error)
{
    Host *host = g_new0(Host, 1);

    host->settings = settings;
    host->vms = g_ptr_array_new();
    host->leaving = rescue;
    if (!start(host, error)) {
        if (host->background_calls == 0)
            host_free(host);
        return NULL;
    }
    host->budget = budget_new(host);
    host->changed_source = g_unix_fd_add(host->changed, G_IO_IN, on_changed, host);
    host->round_source = g_timeout_add(ROUND_MS, make_round, host);
    if (settings->config->connect && !rescue)
        host->virt = domains_watch(host, settings->config->connect);
    host_poke(host);
    return host;
}

static bool differs_in_fixed_settings(const Settings *old, const Settings *new)
{
    return !settings_engines_equal(old, new) ||
           g_strcmp0(old->config->connect, new->config->connect) != 0 ||
           g_strcmp0(old->config->runtime_dir, new->config->runtime_dir) != 0;
}

void host_reconfigure(Host *host, Settings *settings)
{
    if (differs_in_fixed_settings(host->settings, settings))
        g_message("some of the new settings apply only after a restart; SIGUSR2 makes one that "
                  "restores no pages");
    settings_free(host->settings);
    host->settings = settings;
    host_reload_tiers(host);
    vm_socket_set_access(host->socket);
    budget_configure(host->budget);
}

void host_leave(Host *host)
{
    host->leaving = true;
    for (unsigned i = 0; i < host->vms->len; i++)
        ((Vm *)host->vms->pdata[i])->next_try_ns = 0;
    host_poke(host);
}

bool host_is_leaving(const Host *host, uint64_t *progress)
{
    bool waiting = host->background_calls > 0;

    *progress = 0;
    for (unsigned i = 0; i < host->vms->len; i++) {
        const Vm *vm = host->vms->pdata[i];

        waiting |= !vm->cannot_leave && (vm->engaged || vm->session || vm->ended);
        waiting |= vm->kernel != NULL;
        *progress += vm->release_waiter.done_bytes + vm->engaged;
    }
    return waiting;
}

unsigned host_finish(Host *host)
{
    unsigned left = host->unreadable_stores + host->left_in_swap;
    bool in_use = host->background_calls > 0;

    g_clear_pointer(&host->virt, virt_free);
    for (unsigned i = 0; i < host->vms->len; i++) {
        const Vm *vm = host->vms->pdata[i];

        in_use |= vm->session || vm->engine;
        if (vm->kernel && vm->engine) {
            kernel_engine_let_go(vm->engine);
            left++;
        }
        if (!vm->engaged || vm->ended)
            continue;
        left++;
        g_warning("%s is left recoverable (%s). It waits at its next fault until vmtierd runs "
                  "again with --runtime-dir %s",
                  vm->name, vm->reason ? vm->reason : "it or its disk does not answer",
                  host->runtime->dir);
    }
    /* Otherwise the process ends under its threads, which is a crash like any other. */
    if (!in_use)
        host_free(host);
    return left;
}
