/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "host/budget.h"

#include <glib-unix.h>
#include <sys/eventfd.h>

#include "policy/grants.h"
#include "util/clock.h"
#include "util/record.h"

#define RECORD_VERSION 1

#define BUSY_LOOK_NS    (10 * NS_PER_MS)
#define IDLE_LOOK_NS    (250 * NS_PER_MS)
#define CLOSEST_LOOK_NS (NS_PER_MS / 2)
#define MEMINFO_NS      (100 * NS_PER_MS)
/* A shortfall is announced, and its end, once it has lasted this long. */
#define SETTLE_NS NS_PER_SECOND

struct Budget {
    const VmContext *context;
    const GPtrArray *vms;
    HostMemory (*read_memory)(void);
    BudgetSettings settings;
    uint64_t chosen_bytes; /* 0 for automatic */
    GSource *timer;
    unsigned attention_source;
    uint64_t looked_ns;
    uint64_t trickled_ns;
    uint64_t evictions;

    HostMemory memory;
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

static uint64_t nominal_bytes(const Budget *budget)
{
    return budget->chosen_bytes
               ? budget->chosen_bytes
               : size_less(budget->usable_bytes, host_memory_automatic_reserve(&budget->memory));
}

static void measure(const Budget *budget, uint64_t now_ns, Look *look)
{
    const GPtrArray *vms = budget->vms;
    bool disk_usable = tiers_have_room(budget->context->tiers);

    *look = (Look){
        .vms = g_new(Vm *, vms->len),
        .figures = g_new(ArbiterVm, vms->len),
        .orders = g_new0(ArbiterOrder, vms->len),
    };
    for (unsigned i = 0; i < vms->len; i++) {
        VmUsage usage;

        if (!vm_measure(vms->pdata[i], disk_usable, now_ns, &usage))
            continue;
        look->vms[look->count] = vms->pdata[i];
        look->figures[look->count++] = usage.figures;
        look->used_bytes += usage.figures.resident_bytes + usage.figures.pool_bytes;
        look->pool_bytes += usage.pool_bytes;
        look->evictions += usage.evictions;
        look->disk_is_slow |= usage.disk_is_slow;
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
static bool hand_out(const Budget *budget, const Look *look, const GrantHost *room)
{
    uint64_t pool_limit_bytes = budget->settings.pool_limit_bytes;
    double pool_fill = pool_limit_bytes ? (double)look->pool_bytes / (double)pool_limit_bytes : 2;
    bool tight = false;

    for (size_t i = 0; i < look->count; i++) {
        const ArbiterVm *figures = &look->figures[i];
        Grant grant = grant_for(room, figures, &look->orders[i]);
        int64_t frames = (int64_t)(grant.bytes / frame_size_bytes());

        if (figures->class == VM_CLASS_OFF)
            continue;
        vm_order(look->vms[i], &look->orders[i],
                 &(EngineGrant){figures->class, frames, grant.binding, pool_fill,
                                look->orders[i].tighten});
        tight |= frames <= 1;
    }
    return tight;
}

bool budget_look(Budget *budget, uint64_t now_ns)
{
    const BudgetSettings *settings = &budget->settings;
    g_auto(Look) look = {0};

    measure(budget, now_ns, &look);
    if (now_ns >= budget->measured_ns + MEMINFO_NS) {
        budget->memory = budget->read_memory();
        budget->usable_bytes = look.used_bytes + budget->memory.available_bytes;
        budget->measured_ns = now_ns;
    }

    uint64_t possible_bytes =
        size_less(budget->usable_bytes, host_memory_last_reserve(&budget->memory));
    ArbiterHost limits = {MIN(nominal_bytes(budget), possible_bytes), settings->pool_limit_bytes};
    ArbiterVerdict verdict =
        arbiter_decide(&settings->arbiter, &limits, look.figures, look.count, look.orders);

    note_shortfall(budget, &verdict, now_ns);

    GrantHost room = {
        .room_bytes = (int64_t)limits.budget_bytes - (int64_t)look.used_bytes,
        .freed_bytes = frames_to_bytes(size_less(look.evictions, budget->evictions)),
        .vm_count = look.count,
        .hopeless = budget->shortfall && verdict.shortfall && !look.disk_is_slow &&
                    look.used_bytes < possible_bytes,
        .trickle = now_ns >= budget->trickled_ns + BUSY_LOOK_NS,
    };

    budget->evictions = look.evictions;
    if (room.trickle)
        budget->trickled_ns = now_ns;
    return hand_out(budget, &look, &room) || verdict.has_orders;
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
    look_at(budget, now_ns + (budget_look(budget, now_ns) ? BUSY_LOOK_NS : IDLE_LOOK_NS));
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

static char *record_path(const Budget *budget)
{
    return g_build_filename(budget->context->runtime->dir, "budget", NULL);
}

void budget_configure(Budget *budget, const BudgetSettings *settings)
{
    uint64_t configured_bytes = settings->budget_bytes;
    g_autofree char *path = record_path(budget);
    g_autoptr(GKeyFile) record = record_load(path, RECORD_VERSION, NULL);

    budget->settings = *settings;
    budget->chosen_bytes = configured_bytes;
    if (record &&
        g_key_file_get_uint64(record, RECORD_GROUP, "configured", NULL) == configured_bytes)
        budget->chosen_bytes = g_key_file_get_uint64(record, RECORD_GROUP, "chosen", NULL);
    else if (record && !budget->context->leaving)
        unlink(path);
    budget_look_soon(budget);
}

bool budget_set(Budget *budget, uint64_t budget_bytes, GError **error)
{
    g_autofree char *path = record_path(budget);
    g_autoptr(GKeyFile) record = record_new(RECORD_VERSION);

    g_key_file_set_uint64(record, RECORD_GROUP, "configured", budget->settings.budget_bytes);
    g_key_file_set_uint64(record, RECORD_GROUP, "chosen", budget_bytes);
    if (!record_save(record, path, error))
        return false;
    budget->chosen_bytes = budget_bytes;
    budget_look_soon(budget);
    return true;
}

void budget_describe(const Budget *budget, BudgetInfo *info)
{
    g_auto(Look) look = {0};

    measure(budget, clock_now_ns(), &look);
    *info = (BudgetInfo){
        .budget_bytes = nominal_bytes(budget),
        .budget_is_automatic = budget->chosen_bytes == 0,
        .used_bytes = look.used_bytes,
        .pool_bytes = look.pool_bytes,
        .pool_limit_bytes = budget->settings.pool_limit_bytes,
        .unmet = budget->shortfall ? shortfall_text(budget->shortfall) : NULL,
    };
}

Budget *budget_new(const VmContext *context, const GPtrArray *vms, HostMemory (*read_memory)(void))
{
    static GSourceFuncs timer = {.dispatch = on_timer};
    Budget *budget = g_new0(Budget, 1);

    budget->context = context;
    budget->vms = vms;
    budget->read_memory = read_memory;
    budget->memory = read_memory();
    budget->usable_bytes = budget->memory.available_bytes;
    budget->timer = g_source_new(&timer, sizeof(GSource) + sizeof(Budget *));
    *(Budget **)(budget->timer + 1) = budget;
    g_source_attach(budget->timer, NULL);
    budget->attention_source = g_unix_fd_add(context->attention, G_IO_IN, on_attention, budget);
    return budget;
}

void budget_free(Budget *budget)
{
    g_source_destroy(budget->timer);
    g_source_unref(budget->timer);
    g_source_remove(budget->attention_source);
    g_free(budget);
}
