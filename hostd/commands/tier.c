/* SPDX-License-Identifier: GPL-2.0-or-later */
/* tier-list, tier-add and tier-drain. */
#include "commands/internal.h"

#include <stdlib.h>

#define POLL_MS 50

/* Adding and draining can wait for a disk, so each starts on a thread. */
typedef struct {
    Task task;
    bool drains;
    char *path; /* the thread's until it is joined */
    uint64_t limit_bytes;
    double price;
    GThread *thread; /* returns a GError or NULL */
    int finished;    /* atomic */
    uint64_t total_bytes;
} TierTask;

static JsonObject *tier_report(const TierInfo *info)
{
    JsonObject *tier = json_object_new();

    member_set_string(tier, "path", info->path);
    member_set_string(tier, "kind", info->kind);
    member_set_string(tier, "health", info->health);
    member_set_string(tier, "problem", info->problem);
    json_object_set_boolean_member(tier, "direct", info->direct);
    member_set_uint(tier, "limit_bytes", info->limit_bytes);
    member_set_uint(tier, "used_bytes", info->used_bytes);
    member_set_uint(tier, "peak_bytes", info->peak_bytes);
    member_set_uint(tier, "written_bytes", info->written_bytes);
    member_set_uint(tier, "read_bytes", info->read_bytes);
    member_set_uint(tier, "errors", info->errors);
    member_set_uint(tier, "latency_ns", info->latency_ns);
    json_object_set_double_member(tier, "price", info->price);
    json_object_set_double_member(tier, "cost", info->cost);
    return tier;
}

JsonArray *tiers_report(const Host *host)
{
    g_autoptr(GPtrArray) tiers = tiers_list(host_tiers(host));
    JsonArray *list = json_array_new();

    for (unsigned i = 0; i < tiers->len; i++)
        json_array_add_object_element(list, tier_report(tiers->pdata[i]));
    return list;
}

void command_tier_list(Commands *commands, ControlRequest *request)
{
    JsonObject *result = json_object_new();

    json_object_set_array_member(result, "tiers", tiers_report(commands->host));
    control_reply(request, result);
}

static void *change_tier(void *data)
{
    TierTask *change = data;
    Tiers *tiers = host_tiers(change->task.commands->host);
    char *listed_path = realpath(change->path, NULL);
    GError *error = NULL;

    if (listed_path) {
        g_free(change->path);
        change->path = listed_path;
    }
    if (change->drains)
        tiers_drain(tiers, change->path, &error);
    else
        tiers_add(tiers, change->path, change->limit_bytes, change->price, &error);
    g_atomic_int_set(&change->finished, TRUE);
    return error;
}

/* The thread must not outlive the tiers. */
static void tier_task_clear(Task *task)
{
    TierTask *change = (TierTask *)task;
    g_autoptr(GError) unreported = change->thread ? g_thread_join(change->thread) : NULL;

    g_free(change->path);
}

static const TierInfo *find_tier(const GPtrArray *tiers, const char *path)
{
    for (unsigned i = 0; i < tiers->len; i++) {
        const TierInfo *tier = tiers->pdata[i];

        if (g_str_equal(tier->path, path))
            return tier;
    }
    return NULL;
}

static gboolean poll_change(void *data)
{
    TierTask *change = data;
    Commands *commands = change->task.commands;

    if (!g_atomic_int_get(&change->finished))
        return G_SOURCE_CONTINUE;

    g_autoptr(GError) error =
        change->thread ? g_thread_join(g_steal_pointer(&change->thread)) : NULL;
    g_autoptr(GPtrArray) tiers = tiers_list(host_tiers(commands->host));
    const TierInfo *draining = change->drains ? find_tier(tiers, change->path) : NULL;
    /* A drain goes on without its client. */
    bool client_left =
        g_cancellable_is_cancelled(control_request_cancellable(change->task.request));

    if (error) {
        control_fail(task_end(&change->task), "%s", error->message);
    } else if (!draining || client_left) {
        command_tier_list(commands, task_end(&change->task));
    } else if (!g_str_equal(draining->health, "draining")) {
        control_fail(task_end(&change->task), "the drain was ended by adding the tier again");
    } else {
        change->total_bytes = MAX(change->total_bytes, draining->used_bytes);
        request_progress(change->task.request, change->total_bytes - draining->used_bytes,
                         change->total_bytes);
        return G_SOURCE_CONTINUE;
    }
    return G_SOURCE_REMOVE;
}

/* tier-add and tier-drain. */
void command_tier_change(Commands *commands, ControlRequest *request)
{
    JsonObject *arguments = control_request_arguments(request);
    const char *path = request_require(request, "path");

    if (!path)
        return;
    if (!g_path_is_absolute(path)) {
        control_fail(request, "a tier's path must be absolute");
        return;
    }

    TierTask *change = g_new0(TierTask, 1);
    task_begin(&change->task, commands, request, tier_task_clear);
    change->drains = g_str_equal(control_request_command(request), "tier-drain");
    change->path = g_strdup(path);
    change->limit_bytes = member_uint(arguments, "limit_bytes");
    change->price = MIN(member_double(arguments, "price"), CONFIG_MAX_PRICE);
    change->thread = g_thread_new("tier-change", change_tier, change);
    change->task.source = g_timeout_add(POLL_MS, poll_change, change);
}
