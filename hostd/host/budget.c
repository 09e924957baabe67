/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "host/budget.h"

#include <glib-unix.h>
#include <sys/eventfd.h>

#include "host/arrivals.h"
#include "host/troubles.h"
#include "policy/ceiling.h"
#include "util/clock.h"
#include "util/record.h"

#define RECORD_VERSION 1

#define BUSY_LOOK_NS    (10 * NS_PER_MS)
#define IDLE_LOOK_NS    (250 * NS_PER_MS)
#define CLOSEST_LOOK_NS (NS_PER_MS / 2)
/* A look takes 10 µs a VM. While nothing moves, that is held to a thousandth of a core. */
#define RESTING_NS_PER_VM (10 * NS_PER_MS)
#define LONGEST_LOOK_NS   NS_PER_SECOND
/* An arrival cannot ask for a look. In this time, 25 Gbit/s bring in 6 MiB. */
#define ARRIVAL_LOOK_NS (2 * NS_PER_MS)

/* A VM that has rested asks for a look at the first. The second is well within any reserve. */
#define RESTED_GRANT_BYTES (4 * MIB)
#define RESTED_LIMIT_BYTES (16 * MIB)

struct Budget {
    const VmContext *context;
    const GPtrArray *vms;
    Fences *fences;
    BudgetSettings settings;
    uint64_t chosen_bytes; /* 0 for automatic */
    Ceiling ceiling;
    GSource *timer;
    unsigned attention_source;
    uint64_t looked_ns;
    uint64_t trickled_ns;
    uint64_t idle_ns; /* until the next look, if this one has found nothing to do */
    bool has_arrivals;
    Troubles troubles;
};

static uint64_t nominal_bytes(const Budget *budget)
{
    uint64_t reserve_bytes = host_memory_automatic_reserve(fences_host_memory(budget->fences));

    return budget->chosen_bytes ? budget->chosen_bytes
                                : size_less(fences_usable_bytes(budget->fences), reserve_bytes);
}

static void measure(const Budget *budget, uint64_t now_ns, Look *look)
{
    const GPtrArray *vms = budget->vms;
    bool disk_usable = tiers_have_room(budget->context->tiers);

    *look = (Look){
        .now_ns = now_ns,
        .vms = g_new(Vm *, vms->len),
        .usages = g_new(VmUsage, vms->len),
        .figures = g_new(ArbiterVm, vms->len),
        .orders = g_new0(ArbiterOrder, vms->len),
    };
    for (unsigned i = 0; i < vms->len; i++) {
        VmUsage *usage = &look->usages[look->count];

        if (!vm_measure(vms->pdata[i], disk_usable, now_ns, usage))
            continue;
        look->vms[look->count] = vms->pdata[i];
        look->figures[look->count++] = usage->figures;
        look->used_bytes += usage->figures.resident_bytes + usage->figures.pool_bytes;
        look->pool_bytes += usage->pool_bytes;
        look->freed_bytes += usage->freed_bytes;
        look->growth_bytes_per_second += usage->figures.census.growth_bytes_per_second;
        look->disk_is_slow |= usage->disk_is_slow;
        look->has_arrivals |= usage->figures.arriving;
        look->has_newcomers |= usage->is_new;
    }
}

static void look_clear(Look *look)
{
    g_free(look->vms);
    g_free(look->usages);
    g_free(look->figures);
    g_free(look->orders);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Look, look_clear)

static ArbiterVerdict decide(const Budget *budget, const Look *look, uint64_t budget_bytes)
{
    const GPtrArray *list = fences_list(budget->fences);
    g_autofree ArbiterFence *fences = g_new(ArbiterFence, list->len);

    for (unsigned i = 0; i < list->len; i++) {
        const Fence *fence = list->pdata[i];

        fences[i] = (ArbiterFence){fence->limit_bytes, fence->roles};
    }
    return arbiter_decide(&budget->settings.arbiter,
                          &(ArbiterHost){budget_bytes, budget->settings.pool_limit_bytes, fences,
                                         list->len, budget->ceiling.bytes},
                          look->figures, look->count, look->orders);
}

static bool is_near(const Fence *fence)
{
    return fence->now.room_bytes < (int64_t)fence->reserve_bytes;
}

/* Whether it could meet a fence before an engine that acts once a second has heard of that. */
static bool is_cornered(const Budget *budget, const Fence *fence)
{
    bool is_the_hosts = fence == fences_list(budget->fences)->pdata[0];

    return !is_the_hosts || is_near(fence);
}

static bool is_crowded(const Look *look)
{
    for (size_t i = 0; i < look->count; i++)
        if (look->orders[i].thrashing && look->orders[i].demand == DEMAND_SHORT)
            return true;
    return false;
}

/* Returns whether a VM may be waiting for the next grant. */
static bool hand_out(const Budget *budget, const Look *look, const GrantHost *room)
{
    uint64_t pool_limit_bytes = budget->settings.pool_limit_bytes;
    double pool_fill = pool_limit_bytes ? (double)look->pool_bytes / (double)pool_limit_bytes : 2;
    bool crowded = is_crowded(look), tight = false;

    for (size_t i = 0; i < look->count; i++) {
        const ArbiterVm *figures = &look->figures[i];

        if (figures->class == VM_CLASS_OFF)
            continue;

        const Fence *fence = fences_tightest(budget->fences, i);
        Grant grant = grant_for(room, &fence->now, figures, &look->orders[i]);

        if (fences_may_be_stale(budget->fences, look, i))
            grant = (Grant){MIN(grant.bytes, RESTED_GRANT_BYTES),
                            MIN(grant.limit_bytes, RESTED_LIMIT_BYTES)};

        int64_t frames = (int64_t)(grant.bytes / frame_size_bytes());

        /* zstd frees less in a second than lz4, which a large cut at a fence cannot afford. */
        vm_order(look->vms[i], &look->orders[i],
                 &(EngineGrant){
                     .vm_class = figures->class,
                     .frames = frames,
                     .slack_frames = (int64_t)(grant.limit_bytes / frame_size_bytes()) - frames,
                     .cornered = is_cornered(budget, fence),
                     .pool_fill = pool_fill,
                     .brake = grant_brake(room, figures, &look->orders[i]),
                     .crowded = crowded,
                     .tighten = look->orders[i].tighten &&
                                !(order_is_large(&look->orders[i]) && is_cornered(budget, fence)),
                 });
        tight |= frames <= 1 || look->usages[i].is_waiting || figures->scanning;
    }
    return tight;
}

/* A VM under the pager asks for a look when it has used its grant. The kernel engine cannot. */
static uint64_t idle_ns(const Budget *budget, const Look *look)
{
    const GPtrArray *fences = fences_list(budget->fences);

    for (size_t i = 0; i < look->count; i++)
        if (look->usages[i].pool_is_its_own)
            return IDLE_LOOK_NS;
    for (unsigned i = 0; i < fences->len; i++)
        if (is_near(fences->pdata[i]))
            return IDLE_LOOK_NS;
    return CLAMP(look->count * RESTING_NS_PER_VM, IDLE_LOOK_NS, LONGEST_LOOK_NS);
}

bool budget_look(Budget *budget, uint64_t now_ns)
{
    g_auto(Look) look = {0};

    measure(budget, now_ns, &look);
    fences_follow(budget->fences, &look, budget->settings.follow_cgroups);

    const Fence *host = fences_list(budget->fences)->pdata[0];
    uint64_t budget_bytes = MIN(nominal_bytes(budget), host->limit_bytes);

    if (look.has_newcomers)
        budget->ceiling = CEILING_NONE;
    ceiling_follow(&budget->ceiling, budget_bytes, look.used_bytes, look.growth_bytes_per_second,
                   now_ns);

    ArbiterVerdict verdict = decide(budget, &look, budget_bytes);

    troubles_follow(&budget->troubles, &look, budget->fences, budget->context->tiers, &verdict,
                    budget_bytes);
    troubles_check_backing(&budget->troubles, budget->fences, budget->chosen_bytes, now_ns);
    arrivals_pace(&look, budget->fences, budget_bytes);
    budget->has_arrivals = look.has_arrivals;
    budget->idle_ns = idle_ns(budget, &look);

    GrantHost room = {
        .budget_bytes = budget->ceiling.bytes,
        .used_bytes = look.used_bytes,
        .freed_bytes = look.freed_bytes,
        .vm_count = look.count,
        .hopeless =
            budget->troubles.unmet && !look.disk_is_slow ? verdict.shortfall : SHORTFALL_NONE,
        .trickle = now_ns >= budget->trickled_ns + BUSY_LOOK_NS,
    };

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
    courtesy_follow(budget->context->courtesy);

    uint64_t wait_ns = budget_look(budget, now_ns) ? BUSY_LOOK_NS : budget->idle_ns;

    look_at(budget, now_ns + (budget->has_arrivals ? ARRIVAL_LOOK_NS : wait_ns));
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
        .unmet = budget->troubles.unmet,
    };
}

char *budget_describe_backing(const Budget *budget)
{
    return troubles_describe_backing(budget->fences, budget->chosen_bytes);
}

Budget *budget_new(const VmContext *context, const GPtrArray *vms, const HostProbe *probe)
{
    static GSourceFuncs timer = {.dispatch = on_timer};
    Budget *budget = g_new0(Budget, 1);

    budget->context = context;
    budget->vms = vms;
    budget->fences = fences_new(probe);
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
    fences_free(budget->fences);
    troubles_clear(&budget->troubles);
    g_free(budget);
}
