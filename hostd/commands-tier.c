/* SPDX-License-Identifier: GPL-2.0-or-later */
/* tier-list, tier-add and tier-drain. */
#include "commands-private.h"

#define POLL_MS       20
#define DRAIN_POLL_MS 250

typedef struct {
    Task task;
    char *path;
    uint64_t limit_bytes;
    double price;
    GThread *thread; /* returns a GError or NULL */
    int finished;    /* atomic */
} AddTask;

typedef struct {
    Task task;
    char *path;
    uint64_t total_bytes;
} DrainTask;

static JsonObject *tier_report(const TierInfo *info)
{
    JsonObject *tier = json_object_new();

    member_set_string(tier, "path", info->path);
    member_set_string(tier, "kind", info->kind);
    member_set_string(tier, "health", info->health);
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

static char *require_path(ControlRequest *request)
{
    const char *path = request_require(request, "path");

    if (path && g_path_is_absolute(path))
        return g_canonicalize_filename(path, "/");
    if (path)
        control_fail(request, "a tier's path must be absolute");
    return NULL;
}

static void *add_tier(void *data)
{
    AddTask *add = data;
    GError *error = NULL;

    tiers_add(host_tiers(add->task.commands->host), add->path, add->limit_bytes, add->price,
              &error);
    g_atomic_int_set(&add->finished, TRUE);
    return error;
}

/* The thread must not outlive the tiers. */
static void add_task_clear(Task *task)
{
    AddTask *add = (AddTask *)task;
    g_autoptr(GError) unreported = add->thread ? g_thread_join(add->thread) : NULL;

    g_free(add->path);
}

static gboolean poll_add(void *data)
{
    AddTask *add = data;
    Commands *commands = add->task.commands;

    if (!g_atomic_int_get(&add->finished))
        return G_SOURCE_CONTINUE;

    g_autoptr(GError) error = g_thread_join(g_steal_pointer(&add->thread));
    if (error)
        control_fail(task_end(&add->task), "%s", error->message);
    else
        command_tier_list(commands, task_end(&add->task));
    return G_SOURCE_REMOVE;
}

void command_tier_add(Commands *commands, ControlRequest *request)
{
    JsonObject *arguments = control_request_arguments(request);
    char *path = require_path(request);
    if (!path)
        return;

    AddTask *add = g_new0(AddTask, 1);
    task_begin(&add->task, commands, request, add_task_clear);
    add->path = path;
    add->limit_bytes = member_uint(arguments, "limit_bytes");
    add->price = CLAMP(member_double(arguments, "price"), 0, CONFIG_MAX_PRICE);
    add->thread = g_thread_new("tier-add", add_tier, add);
    add->task.source = g_timeout_add(POLL_MS, poll_add, add);
}

static void drain_task_clear(Task *task)
{
    g_free(((DrainTask *)task)->path);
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

/* The drain goes on if the client leaves. */
static gboolean poll_drain(void *data)
{
    DrainTask *drain = data;
    Commands *commands = drain->task.commands;
    g_autoptr(GPtrArray) tiers = tiers_list(host_tiers(commands->host));
    const TierInfo *tier = find_tier(tiers, drain->path);

    if (!tier || g_cancellable_is_cancelled(control_request_cancellable(drain->task.request))) {
        command_tier_list(commands, task_end(&drain->task));
        return G_SOURCE_REMOVE;
    }
    if (!g_str_equal(tier->health, "draining")) {
        control_fail(task_end(&drain->task), "the drain has ended early: the tier is now %s",
                     tier->health);
        return G_SOURCE_REMOVE;
    }

    JsonObject *progress = json_object_new();
    drain->total_bytes = MAX(drain->total_bytes, tier->used_bytes);
    member_set_uint(progress, "done_bytes", drain->total_bytes - tier->used_bytes);
    member_set_uint(progress, "total_bytes", drain->total_bytes);
    control_progress(drain->task.request, progress);
    return G_SOURCE_CONTINUE;
}

void command_tier_drain(Commands *commands, ControlRequest *request)
{
    g_autofree char *path = require_path(request);
    g_autoptr(GError) error = NULL;

    if (!path)
        return;
    if (!tiers_drain(host_tiers(commands->host), path, &error)) {
        control_fail(request, "%s", error->message);
        return;
    }

    DrainTask *drain = g_new0(DrainTask, 1);
    task_begin(&drain->task, commands, request, drain_task_clear);
    drain->path = g_steal_pointer(&path);
    drain->task.source = g_timeout_add(DRAIN_POLL_MS, poll_drain, drain);
}
