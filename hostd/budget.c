/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The loop that holds the budget: it measures, asks the arbiter, and hands out orders and grants.
 */
#include "registry.h"

#include <glib-unix.h>
#include <sys/eventfd.h>

#include "policy/grants.h"
#include "util/clock.h"
#include "util/process.h"
#include "util/record.h"

#define RECORD_VERSION 1

#define BUSY_LOOK_NS    (10 * NS_PER_MS)
#define IDLE_LOOK_NS    (250 * NS_PER_MS)
#define CLOSEST_LOOK_NS (NS_PER_MS / 2)
#define MEMINFO_NS      (100 * NS_PER_MS)
/* A shortfall is announced, and its end, once it has lasted this long. */
#define SETTLE_NS NS_PER_SECOND

/* Of the host's RAM: what an automatic budget keeps available, and what any budget does. */
#define AUTOMATIC_RESERVE 0.10
#define LAST_RESERVE      0.03

struct Budget {
    Host *host;
    uint64_t chosen_bytes; /* 0 for automatic */
    GSource *timer;
    unsigned attention_source;
    uint64_t looked_ns;
    uint64_t trickled_ns;
    uint64_t evictions;

    uint64_t usable_bytes; /* what the VMs use plus what the host has available */
    uint64_t measured_ns;

    Shortfall shortfall;
    uint64_t shortfall_seen_ns; /* when the verdict last agreed with it */
};

/* The VMs that the budget covers, at one look. */
typedef struct {
    size_t count;
    Vm **vms;
    ArbiterVm *figures;
    ArbiterOrder *orders;
    uint64_t used_bytes;
    uint64_t pool_bytes;
    uint64_t evictions;
    bool disk_is_slow;
} Look;

static uint64_t reserve_bytes(double share)
{
    return (uint64_t)((double)size_of_host_ram() * share);
}

static uint64_t less(uint64_t bytes, uint64_t taken_bytes)
{
    return bytes - MIN(bytes, taken_bytes);
}

uint64_t spare_host_bytes(void)
{
    return less(meminfo_bytes("MemAvailable"), reserve_bytes(LAST_RESERVE));
}

static uint64_t nominal_bytes(const Budget *budget)
{
    return budget->chosen_bytes ? budget->chosen_bytes
                                : less(budget->usable_bytes, reserve_bytes(AUTOMATIC_RESERVE));
}

static void add_vm(Look *look, Vm *vm, bool disk_usable, uint64_t now_ns)
{
    EngineStats stats;
    MoverStatus mover;
    TrackerCensus tracker;

    vm->engine->ops->stats(vm->engine, &stats);
    mover_status(vm->mover, &mover);
    tracker_census(vm->tracker, now_ns, &tracker);
    vm->ram_bytes = stats.ram_bytes;
    if (vm->engine->ops->reclaim) {
        tracker.census.cold_bytes = stats.cold_bytes;
        tracker.census.warm_bytes = stats.resident_bytes - stats.cold_bytes;
        tracker.census.unjudged_bytes = 0;
    }

    VmBounds bounds = vm_bounds(vm);
    uint64_t stuck_bytes = stats.pool_is_stuck ? stats.pool_bytes : 0;

    look->vms[look->count] = vm;
    look->figures[look->count++] = (ArbiterVm){
        /* One that should be released and cannot be still has to fit. */
        .class = vm->tag.vm_class == VM_CLASS_OFF ? VM_CLASS_LC : vm->tag.vm_class,
        .shares = vm->tag.shares,
        .min_bytes = bounds.min_bytes + stuck_bytes,
        .max_bytes = bounds.max_bytes < stats.ram_bytes ? MAX(bounds.max_bytes, 1U) : 0,
        .resident_bytes = stats.resident_bytes + stuck_bytes,
        .pool_bytes = stats.pool_bytes - stuck_bytes,
        .disk_usable = vm_disk_has_room(vm, disk_usable),
        .stalled = mover.stalled || mover.overdue,
        .census = tracker.census,
    };
    look->used_bytes += stats.resident_bytes + stats.pool_bytes;
    look->pool_bytes += stats.pool_bytes;
    look->evictions += stats.evictions_pool + stats.evictions_disk;
    look->disk_is_slow |= mover.overdue;
}

static void add_immovable_vm(Look *look, Vm *vm)
{
    look->vms[look->count] = vm;
    look->figures[look->count++] =
        (ArbiterVm){.class = VM_CLASS_OFF, .resident_bytes = vm->ram_bytes};
    look->used_bytes += vm->ram_bytes;
}

static void measure(const Host *host, Look *look)
{
    bool disk_usable = tiers_have_room(host->tiers);
    uint64_t now_ns = clock_now_ns();

    *look = (Look){
        .vms = g_new(Vm *, host->vms->len),
        .figures = g_new(ArbiterVm, host->vms->len),
        .orders = g_new0(ArbiterOrder, host->vms->len),
    };
    for (unsigned i = 0; i < host->vms->len; i++) {
        Vm *vm = host->vms->pdata[i];

        if (vm->engine && !vm->releasing)
            add_vm(look, vm, disk_usable, now_ns);
        else if (vm_is_counted_only(vm))
            add_immovable_vm(look, vm);
    }
}

static void look_clear(Look *look)
{
    g_free(look->vms);
    g_free(look->figures);
    g_free(look->orders);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Look, look_clear)

static void note_shortfall(Budget *budget, const ArbiterVerdict *verdict, uint64_t now_ns)
{
    /* Those two follow from the figures; the others come and go with each attempt. */
    bool certain =
        verdict->shortfall == SHORTFALL_MINIMUMS || verdict->shortfall == SHORTFALL_UNMANAGED;

    if (!verdict->shortfall != !budget->shortfall && !certain &&
        now_ns < budget->shortfall_seen_ns + SETTLE_NS)
        return;
    if (verdict->shortfall && !budget->shortfall)
        g_warning("the budget cannot be met, by %s: %s", size_format(verdict->shortfall_bytes).text,
                  shortfall_text(verdict->shortfall));
    else if (!verdict->shortfall && budget->shortfall)
        g_message("the budget can be met again");
    budget->shortfall = verdict->shortfall;
    budget->shortfall_seen_ns = now_ns;
}

/* Returns whether a VM may be waiting for the next grant. */
static bool hand_out(const Host *host, const Look *look, const GrantHost *room)
{
    uint64_t pool_limit_bytes = host->settings->host.pool_limit_bytes;
    double pool_fill = pool_limit_bytes ? (double)look->pool_bytes / (double)pool_limit_bytes : 2;
    bool tight = false;

    for (size_t i = 0; i < look->count; i++) {
        const ArbiterVm *figures = &look->figures[i];
        Engine *engine = look->vms[i]->engine;
        Grant grant = grant_for(room, figures, &look->orders[i]);
        int64_t frames = (int64_t)(grant.bytes / frame_size_bytes());

        if (!engine)
            continue;
        mover_order(look->vms[i]->mover, &look->orders[i], vm_bounds(look->vms[i]).min_bytes);
        engine->ops->grant(engine, &(EngineGrant){figures->class, frames, grant.binding, pool_fill,
                                                  look->orders[i].tighten});
        tight |= frames <= 1;
    }
    return tight;
}

/* Returns whether there is work under way. */
static bool take_look(Budget *budget, uint64_t now_ns)
{
    const Settings *settings = budget->host->settings;
    g_auto(Look) look = {0};

    measure(budget->host, &look);
    if (now_ns >= budget->measured_ns + MEMINFO_NS) {
        budget->usable_bytes = look.used_bytes + meminfo_bytes("MemAvailable");
        budget->measured_ns = now_ns;
    }

    uint64_t possible_bytes = less(budget->usable_bytes, reserve_bytes(LAST_RESERVE));
    ArbiterHost limits = {MIN(nominal_bytes(budget), possible_bytes),
                          settings->host.pool_limit_bytes};
    ArbiterVerdict verdict =
        arbiter_decide(&settings->arbiter, &limits, look.figures, look.count, look.orders);

    note_shortfall(budget, &verdict, now_ns);

    GrantHost room = {
        .room_bytes = (int64_t)limits.budget_bytes - (int64_t)look.used_bytes,
        .freed_bytes = frames_to_bytes(less(look.evictions, budget->evictions)),
        .vm_count = look.count,
        .hopeless = budget->shortfall && verdict.shortfall && !look.disk_is_slow &&
                    look.used_bytes < possible_bytes,
        .trickle = now_ns >= budget->trickled_ns + BUSY_LOOK_NS,
    };

    budget->evictions = look.evictions;
    if (room.trickle)
        budget->trickled_ns = now_ns;
    return hand_out(budget->host, &look, &room) || verdict.has_orders;
}

static void look_at(Budget *budget, uint64_t when_ns)
{
    g_source_set_ready_time(budget->timer, (int64_t)(when_ns / NS_PER_US));
}

static gboolean on_timer(GSource *source, G_GNUC_UNUSED GSourceFunc callback,
                         G_GNUC_UNUSED void *unused)
{
    Budget *budget = *(Budget **)(source + 1);
    uint64_t now_ns = clock_now_ns();

    budget->looked_ns = now_ns;
    look_at(budget, now_ns + (take_look(budget, now_ns) ? BUSY_LOOK_NS : IDLE_LOOK_NS));
    return G_SOURCE_CONTINUE;
}

static void budget_look_soon(Budget *budget)
{
    look_at(budget, budget->looked_ns + CLOSEST_LOOK_NS);
}

static gboolean on_attention(int fd, G_GNUC_UNUSED GIOCondition condition, void *data)
{
    eventfd_t rings;

    eventfd_read(fd, &rings);
    budget_look_soon(data);
    return G_SOURCE_CONTINUE;
}

static char *record_path(const Host *host)
{
    return g_build_filename(host->runtime->dir, "budget", NULL);
}

void budget_configure(Budget *budget)
{
    uint64_t configured_bytes = budget->host->settings->config->budget_bytes;
    g_autofree char *path = record_path(budget->host);
    g_autoptr(GKeyFile) record = record_load(path, RECORD_VERSION, NULL);

    budget->chosen_bytes = configured_bytes;
    if (record &&
        g_key_file_get_uint64(record, RECORD_GROUP, "configured", NULL) == configured_bytes)
        budget->chosen_bytes = g_key_file_get_uint64(record, RECORD_GROUP, "chosen", NULL);
    else if (record && !budget->host->leaving)
        unlink(path);
    budget_look_soon(budget);
}

bool host_set_budget(Host *host, uint64_t budget_bytes, GError **error)
{
    g_autofree char *path = record_path(host);
    g_autoptr(GKeyFile) record = record_new(RECORD_VERSION);

    g_key_file_set_uint64(record, RECORD_GROUP, "configured", host->settings->config->budget_bytes);
    g_key_file_set_uint64(record, RECORD_GROUP, "chosen", budget_bytes);
    if (!record_save(record, path, error))
        return false;
    host->budget->chosen_bytes = budget_bytes;
    budget_look_soon(host->budget);
    return true;
}

void host_describe(const Host *host, HostInfo *info)
{
    const Budget *budget = host->budget;
    g_auto(Look) look = {0};

    measure(host, &look);
    *info = (HostInfo){
        .budget_bytes = nominal_bytes(budget),
        .budget_is_automatic = budget->chosen_bytes == 0,
        .used_bytes = look.used_bytes,
        .pool_bytes = look.pool_bytes,
        .pool_limit_bytes = host->settings->host.pool_limit_bytes,
        .unmet = budget->shortfall ? shortfall_text(budget->shortfall) : NULL,
    };
}

Budget *budget_new(Host *host)
{
    static GSourceFuncs timer = {.dispatch = on_timer};
    Budget *budget = g_new0(Budget, 1);

    budget->host = host;
    budget->usable_bytes = meminfo_bytes("MemAvailable");
    budget->timer = g_source_new(&timer, sizeof(GSource) + sizeof(Budget *));
    *(Budget **)(budget->timer + 1) = budget;
    g_source_attach(budget->timer, NULL);
    budget->attention_source = g_unix_fd_add(host->attention, G_IO_IN, on_attention, budget);
    budget_configure(budget);
    return budget;
}

void budget_free(Budget *budget)
{
    g_source_destroy(budget->timer);
    g_source_unref(budget->timer);
    g_source_remove(budget->attention_source);
    g_free(budget);
}
