/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Opens and measures the tiers on other threads, so that a hung disk cannot hold up the VMs. */
#include "host/internal.h"

#include "util/lock.h"
#include "util/text.h"

/* Tiers that answer within this time are there, and in the order given, when the loop goes on. */
#define PATIENCE_NS NS_PER_SECOND
/* Only reports depend on it, since each write checks the room itself. It costs a statvfs a tier. */
#define MEASURE_SECONDS 2

typedef bool (*OpenTier)(Tiers *tiers, const TierSpec *spec, GError **error);

typedef struct {
    Tiers *tiers;
    OpenTier open;
    TierSpec spec;
    pthread_mutex_t lock;
    pthread_cond_t ended;
    bool finished;
} Opening;

static void open_tier(void *data)
{
    Opening *opening = data;
    g_autoptr(GError) error = NULL;

    if (!opening->open(opening->tiers, &opening->spec, &error))
        g_warning("%s", error->message);

    LOCK_SCOPE(&opening->lock);
    opening->finished = true;
    pthread_cond_signal(&opening->ended);
}

static void opening_free(void *data)
{
    Opening *opening = data;

    pthread_cond_destroy(&opening->ended);
    pthread_mutex_destroy(&opening->lock);
    g_free(opening->spec.path);
    g_free(opening);
}

static void open_in_background(Host *host, OpenTier open, TierSpec spec, uint64_t deadline_ns)
{
    Opening *opening = g_new(Opening, 1);
    bool had_time = clock_now_ns() < deadline_ns;

    *opening = (Opening){.tiers = host->context.tiers, .open = open, .spec = spec};
    opening->spec.path = g_strdup(spec.path);
    lock_init(&opening->lock);
    pthread_cond_init(&opening->ended, NULL);
    background_run(&host->context.background, open_tier, opening_free, opening);

    LOCK_SCOPE(&opening->lock);
    while (!opening->finished && cond_wait_until(&opening->ended, &opening->lock, deadline_ns))
        continue;
    if (!opening->finished && had_time)
        g_warning("tier %s is slow to answer; going on without it until it does", spec.path);
}

static TierSpec configured_tier(const Host *host, unsigned index)
{
    const ConfigTier *tier = host->settings->config->tiers->pdata[index];

    return (TierSpec){tier->path, tier->size_bytes, tier->price};
}

static void open_configured(Host *host, uint64_t deadline_ns)
{
    for (unsigned i = 0; i < host->settings->config->tiers->len; i++)
        open_in_background(host, tiers_configure, configured_tier(host, i), deadline_ns);
}

/* With no VM waiting, the operator is best told of a bad tier by a start that fails. */
static bool require_configured(Host *host, GError **error)
{
    for (unsigned i = 0; i < host->settings->config->tiers->len; i++) {
        TierSpec spec = configured_tier(host, i);

        if (!tiers_configure(host->context.tiers, &spec, error))
            return false;
    }
    return true;
}

bool host_open_tiers(Host *host, GError **error)
{
    g_autofree char *file = g_build_filename(host->context.runtime->dir, "tiers", NULL);
    g_autoptr(GPtrArray) added = tiers_keep_changes(host->context.tiers, file);
    uint64_t deadline_ns = clock_now_ns() + PATIENCE_NS;

    if (host->vms->len > 0 || host->context.leaving)
        open_configured(host, deadline_ns);
    else if (!require_configured(host, error))
        return false;
    for (unsigned i = 0; i < added->len; i++)
        open_in_background(host, tiers_reopen, *(TierSpec *)added->pdata[i], deadline_ns);
    return true;
}

void host_reload_tiers(Host *host)
{
    open_configured(host, clock_now_ns() + PATIENCE_NS);
}

static void measure(void *tiers)
{
    tiers_measure(tiers);
}

static void log_health(Host *host)
{
    g_autoptr(GPtrArray) tiers = tiers_list(host->context.tiers);

    for (unsigned i = 0; i < tiers->len; i++) {
        const TierInfo *tier = tiers->pdata[i];
        const char *was = g_hash_table_lookup(host->tier_healths, tier->path);
        const char *health = tier->problem ? tier->health : NULL;
        g_autofree char *path = text_sanitize(tier->path);

        if (g_strcmp0(health, was) == 0)
            continue;
        if (health)
            g_warning("tier %s is %s: %s", path, health, tier->problem);
        else
            g_message("tier %s is no longer %s", path, was);
        g_hash_table_insert(host->tier_healths, g_strdup(tier->path), (char *)health);
    }
}

static gboolean start_measuring(void *data)
{
    Host *host = data;

    log_health(host);
    if (host->measuring.calls == 0 && !host->context.leaving)
        background_run(&host->measuring, measure, NULL, host->context.tiers);
    return G_SOURCE_CONTINUE;
}

unsigned host_watch_tiers(Host *host)
{
    return g_timeout_add_seconds(MEASURE_SECONDS, start_measuring, host);
}
