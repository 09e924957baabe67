/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The host's start and end, and the round that advances its VMs. */
#include "host/internal.h"

#include <glib-unix.h>
#include <sys/eventfd.h>

#include "util/error.h"
#include "util/fd.h"

/* For retries, alarms and progress. All else comes as an event. */
#define ROUND_MS         200U
#define RESTING_ROUND_MS 1000U
/* With many VMs at rest, rounds lie further apart. */
#define RESTING_MS_PER_VM 30U
#define LONGEST_ROUND_MS  3000U

const Config *host_config(const Host *host)
{
    return host->settings->config;
}

Budget *host_budget(const Host *host)
{
    return host->budget;
}

Tiers *host_tiers(const Host *host)
{
    return host->context.tiers;
}

Virt *host_virt(const Host *host)
{
    return host->context.virt;
}

static gboolean make_round(void *data);

static void schedule_round(Host *host)
{
    unsigned resting_ms =
        CLAMP(host->vms->len * RESTING_MS_PER_VM, RESTING_ROUND_MS, LONGEST_ROUND_MS);
    bool at_rest = host->vms->len > 0;

    for (unsigned i = 0; i < host->vms->len; i++)
        at_rest &= vm_is_at_rest(host->vms->pdata[i]);
    g_clear_handle_id(&host->round_source, g_source_remove);
    host->round_source = g_timeout_add(at_rest ? resting_ms : ROUND_MS, make_round, host);
}

static gboolean make_round(void *data)
{
    Host *host = data;

    vm_socket_follow_sessions(host->socket);

    g_autoptr(GPtrArray) vms = g_ptr_array_copy(host->vms, NULL, NULL);

    /* LC first: where not all VMs can be released, those come back whole. */
    for (unsigned i = 0; i < vms->len; i++)
        if (vm_tag(vms->pdata[i])->vm_class == VM_CLASS_LC)
            vm_advance(g_steal_pointer(&vms->pdata[i]));
    for (unsigned i = 0; i < vms->len; i++)
        if (vms->pdata[i])
            vm_advance(vms->pdata[i]);
    schedule_round(host);
    return G_SOURCE_CONTINUE;
}

static gboolean on_changed(int fd, G_GNUC_UNUSED GIOCondition condition, void *data)
{
    eventfd_t rings;

    eventfd_read(fd, &rings);
    return make_round(data);
}

static gboolean has_process(pid_t pid, void *host)
{
    return host_find_process(host, pid) != NULL;
}

static bool start(Host *host, GError **error)
{
    const Settings *settings = host->settings;

    host->context.attention = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    host->context.changed = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (host->context.attention < 0 || host->context.changed < 0)
        return fail_errno(error, "cannot make an eventfd");
    host->context.runtime =
        runtime_open(settings->config->runtime_dir, settings->host.pool_limit_bytes, error);
    if (!host->context.runtime)
        return false;
    host->context.courtesy = courtesy_new();
    host->context.tiers = tiers_new(&settings->store);
    host_load_vms(host);
    lifelines_prune(host->context.lifelines, has_process, host);
    if (!host_open_tiers(host, error))
        return false;
    host->context.pagers = pager_shared_new(&settings->pager, &settings->store, host->context.tiers,
                                            host->context.courtesy, host->context.attention, error);
    if (host->context.pagers)
        host->socket = vm_socket_new(host, error);
    return host->socket != NULL;
}

static void host_free(Host *host)
{
    while (host->vms->len > 0)
        host_remove_vm(host->vms->pdata[0], host);
    g_ptr_array_unref(host->vms);
    g_clear_handle_id(&host->changed_source, g_source_remove);
    g_clear_handle_id(&host->round_source, g_source_remove);
    g_clear_handle_id(&host->measure_source, g_source_remove);
    g_clear_pointer(&host->budget, budget_free);
    g_clear_pointer(&host->socket, vm_socket_free);
    g_clear_pointer(&host->context.pagers, pager_shared_free);
    g_clear_pointer(&host->context.tiers, tiers_free);
    g_clear_pointer(&host->context.courtesy, courtesy_free);
    g_hash_table_unref(host->tier_healths);
    lifelines_free(host->context.lifelines);
    if (host->context.runtime)
        runtime_tidy(host->context.runtime);
    g_clear_pointer(&host->context.runtime, runtime_free);
    fd_clear(&host->context.attention);
    fd_clear(&host->context.changed);
    settings_free(host->settings);
    g_free(host);
}

static void take_settings(Host *host, Settings *settings)
{
    g_clear_pointer(&host->settings, settings_free);
    host->settings = settings;
    host->context.settings = (VmSettings){settings->tracker, settings->kernel,
                                          settings->config->socket.largest_min_bytes};
}

static void configure_budget(Host *host)
{
    const Settings *settings = host->settings;

    budget_configure(host->budget,
                     &(BudgetSettings){settings->config->budget_bytes,
                                       settings->host.pool_limit_bytes,
                                       settings->host.follow_cgroups, settings->arbiter});
}

Host *host_new(Settings *settings, bool rescue, GError **error)
{
    Host *host = g_new0(Host, 1);

    take_settings(host, settings);
    host->vms = g_ptr_array_new();
    host->tier_healths = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    host->context.lifelines = lifelines_new();
    host->context.owner = (VmOwner){domains_admit, host_release_fits, host_remove_vm, host};
    host->context.drivers = vm_drivers;
    host->context.leaving = rescue;
    if (!start(host, error)) {
        if (host->context.background.calls == 0)
            host_free(host);
        return NULL;
    }
    host->budget = budget_new(&host->context, host->vms, &(HostProbe){host_memory_read, ""});
    configure_budget(host);
    host->changed_source = g_unix_fd_add(host->context.changed, G_IO_IN, on_changed, host);
    schedule_round(host);
    host->measure_source = host_watch_tiers(host);
    if (settings->config->connect && !rescue)
        host->context.virt = domains_watch(host, settings->config->connect);
    vm_context_poke(&host->context);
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
    take_settings(host, settings);
    host_reload_tiers(host);
    vm_socket_set_access(host->socket);
    configure_budget(host);
}

void host_leave(Host *host)
{
    host->context.leaving = true;
    for (unsigned i = 0; i < host->vms->len; i++)
        vm_retry_now(host->vms->pdata[i]);
    vm_context_poke(&host->context);
}

bool host_is_leaving(const Host *host, uint64_t *progress)
{
    bool waiting = host->context.background.calls > 0;

    *progress = 0;
    for (unsigned i = 0; i < host->vms->len; i++)
        waiting |= vm_delays_exit(host->vms->pdata[i], progress);
    return waiting;
}

unsigned host_finish(Host *host)
{
    unsigned left = host->unreadable_stores + host->context.left_behind;
    bool in_use = host->context.background.calls > 0 || host->measuring.calls > 0;

    g_clear_pointer(&host->context.virt, virt_free);
    for (unsigned i = 0; i < host->vms->len; i++) {
        VmRemains remains = vm_abandon(host->vms->pdata[i]);

        left += remains.has_pages_out;
        in_use |= remains.has_threads;
    }
    /* Otherwise the process ends under its threads, which is a crash like any other. */
    if (!in_use)
        host_free(host);
    return left;
}
