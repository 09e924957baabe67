/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/virt.h"

#include <fcntl.h>

#include "util/error.h"
#include "util/fd.h"
#include "util/text.h"
#include "virt/emulator.h"
#include "virt/lanes.h"
#include "virt/link.h"
#include "virt/rule.h"
#include "virt/starts.h"

/* Reads do not wait for QEMU, so a few threads serve any number of domains. */
#define READ_THREADS 8
/* A domain that is arriving can take a GiB in a second, and not every change of it is an event. */
#define RETRY_MS 250

struct Virt {
    VirtCallbacks callbacks;
    Link *link;
    StartWatch *starts;
    char *problem;
    VirtSettings settings;
    Lanes *reads;
    Lanes *actions;        /* apart from the reads: a hung QEMU's stop is still seen */
    GHashTable *known;     /* uuid -> Known: the active domains, as last reported */
    GHashTable *unsettled; /* uuids to read again shortly */
    unsigned retry_timer;
};

typedef struct {
    VirtDomain *domain;
    unsigned id; /* libvirt's, which is new for each start */
    bool stale;  /* not reported since libvirt came back */
} Known;

typedef enum {
    JOB_REFRESH,
    JOB_IDENTIFY,
    JOB_LOOKUP,
    JOB_SET_TAG,
    JOB_HOT_ADD,
    JOB_HOT_REMOVE,
    JOB_FIND_RAM,
} JobKind;

typedef struct {
    Virt *virt; /* for the main loop only */
    Link *link;
    JobKind kind;
    char *target; /* a UUID; for IDENTIFY, LOOKUP and SET_TAG, a name too */
    int fd;
    pid_t pid;
    GStrv tag_text; /* class, min, max, shares, engine */
    VirtSettings settings;
    VirtEdit edit;
    GArray *ranges;

    VirtDone done;
    VirtDomainDone domain_done;
    void *data;

    char uuid[VIR_UUID_STRING_BUFLEN];
    unsigned id;
    VirtDomain *domain;
    Outlook *outlook;
    GError *error;
} Job;

static VirtSettings settings_copy(const VirtSettings *settings)
{
    return (VirtSettings){g_ptr_array_ref(settings->rules), g_strdup(settings->emulator)};
}

static void settings_clear(VirtSettings *settings)
{
    g_clear_pointer(&settings->rules, g_ptr_array_unref);
    g_free(settings->emulator);
}

static void known_free(void *data)
{
    Known *known = data;

    virt_domain_unref(known->domain);
    g_free(known);
}

static Job *job_new(Virt *virt, JobKind kind, const char *target, void *data)
{
    Job *job = g_new(Job, 1);

    *job = (Job){.virt = virt,
                 .link = link_ref(virt->link),
                 .kind = kind,
                 .target = g_strdup(target),
                 .fd = -1,
                 .data = data};
    return job;
}

static void job_free(void *data)
{
    Job *job = data;

    link_unref(job->link);
    g_free(job->target);
    fd_clear(&job->fd);
    g_strfreev(job->tag_text);
    settings_clear(&job->settings);
    g_clear_pointer(&job->outlook, outlook_free);
    g_clear_pointer(&job->ranges, g_array_unref);
    g_clear_pointer(&job->domain, virt_domain_unref);
    g_clear_error(&job->error);
    g_free(job);
}

/*
 * libvirtd serves five calls of a connection at a time, so whatever can wait for a QEMU gets a
 * connection of its own.
 */
static virConnect *job_connect(Job *job)
{
    virConnect *shared = job->kind <= JOB_IDENTIFY ? link_connection(job->link) : NULL;

    return shared ? shared : call_connect(link_uri(job->link), &job->error);
}

static void job_run(void *data)
{
    Job *job = data;
    bool is_uuid = job->kind != JOB_IDENTIFY && job->kind != JOB_LOOKUP && job->kind != JOB_SET_TAG;
    g_autoptr(virConnect) connection = job->error ? NULL : job_connect(job);
    g_autoptr(virDomain) handle =
        connection ? call_find(connection, job->target, is_uuid, &job->error) : NULL;

    if (!handle)
        return;
    virDomainGetUUIDString(handle, job->uuid);
    job->id = virDomainGetID(handle);

    if (job->kind == JOB_HOT_ADD) {
        call_hot_add(handle, job->pid, job->fd, &job->error);
    } else if (job->kind == JOB_HOT_REMOVE) {
        call_hot_remove(handle, &job->error);
    } else if (job->kind == JOB_FIND_RAM) {
        call_find_ram(handle, job->ranges, &job->error);
    } else if (job->kind == JOB_SET_TAG) {
        VmTagText text = {job->tag_text[0], job->tag_text[1], job->tag_text[2], job->tag_text[3],
                          job->tag_text[4]};
        call_set(handle, &text, job->edit, &job->settings, job->outlook, &job->error);
    } else if (job->kind != JOB_IDENTIFY) {
        job->domain = call_describe(handle, link_uri(job->link), &job->error);
    }
    if (!job->error && (job->kind == JOB_LOOKUP || job->kind == JOB_SET_TAG))
        call_judge(handle, &job->settings, job->outlook, &job->error);
}

/* A read that waits behind the running one will see this change too. */
static void refresh(const char *uuid, void *data)
{
    Virt *virt = data;

    if (lanes_length(virt->reads, uuid) < 2)
        lanes_push(virt->reads, uuid, job_new(virt, JOB_REFRESH, uuid, NULL));
}

static gboolean refresh_unsettled(void *data)
{
    Virt *virt = data;
    GHashTableIter iter;
    void *uuid;

    g_hash_table_iter_init(&iter, virt->unsettled);
    while (!virt->problem && g_hash_table_iter_next(&iter, &uuid, NULL))
        refresh(uuid, virt);
    virt->retry_timer = 0;
    return G_SOURCE_REMOVE;
}

/* Returns whether the domain was settled before. */
static bool refresh_later(Virt *virt, const char *uuid)
{
    if (!virt->retry_timer)
        virt->retry_timer = g_timeout_add(RETRY_MS, refresh_unsettled, virt);
    return g_hash_table_add(virt->unsettled, g_strdup(uuid));
}

static bool domains_equal(const VirtDomain *a, const VirtDomain *b)
{
    return a->pid == b->pid && a->state == b->state && a->ram_bytes == b->ram_bytes &&
           a->tagged == b->tagged && vm_tag_equal(&a->tag, &b->tag) && a->blockers == b->blockers &&
           !g_strcmp0(a->name, b->name) && !g_strcmp0(a->tag_error, b->tag_error) &&
           !g_strcmp0(a->agent_path, b->agent_path) && !g_strcmp0(a->flavor, b->flavor) &&
           !g_strcmp0(a->partition, b->partition);
}

static void report_stopped(Virt *virt, const char *uuid)
{
    if (g_hash_table_remove(virt->known, uuid))
        virt->callbacks.stopped(uuid, virt->callbacks.data);
}

static void report_active(Virt *virt, const char *uuid, unsigned id, VirtDomain *domain)
{
    Known *known = g_hash_table_lookup(virt->known, uuid);

    if (known && (known->id != id ||
                  (known->domain->pid && domain->pid && known->domain->pid != domain->pid))) {
        report_stopped(virt, uuid); /* and started again, between two reads */
        known = NULL;
    }
    /* libvirt pauses both ends of a migration for the same reason. This is the source. */
    if (known && !virt_domain_is_incoming(known->domain) && domain->state == VIRT_DOMAIN_INCOMING)
        domain->state = VIRT_DOMAIN_PAUSED;
    if (known && !domain->pid)
        domain->pid = known->domain->pid;
    if (known && !known->stale && domains_equal(known->domain, domain))
        return;

    known = g_new(Known, 1);
    *known = (Known){.domain = virt_domain_ref(domain), .id = id};
    g_hash_table_insert(virt->known, g_strdup(uuid), known);
    virt->callbacks.domain(domain, virt->callbacks.data);
}

static void finish_refresh(Virt *virt, const Job *job)
{
    if (g_error_matches(job->error, VIRT_ERROR, VIRT_ERROR_NO_DOMAIN) ||
        (job->domain && job->domain->state == VIRT_DOMAIN_INACTIVE)) {
        g_hash_table_remove(virt->unsettled, job->target);
        report_stopped(virt, job->target);
    } else if (!job->domain) {
        if (refresh_later(virt, job->target) && !virt->problem)
            g_warning("domain %s: %s; trying again", job->target, job->error->message);
    } else if (job->id == (unsigned)-1) {
        refresh_later(virt, job->target); /* it started in the middle of the read */
    } else {
        report_active(virt, job->target, job->id, job->domain);
        if (virt_domain_is_incoming(job->domain))
            refresh_later(virt, job->target);
        else
            g_hash_table_remove(virt->unsettled, job->target);
    }
}

static void job_finish(void *data)
{
    Job *job = data;

    if (job->kind == JOB_SET_TAG && !job->error) {
        /* The watcher reports the new tag before the caller hears that it is set. */
        Job *read = job_new(job->virt, JOB_REFRESH, job->uuid, job->data);

        read->domain_done = job->domain_done;
        read->outlook = g_steal_pointer(&job->outlook);
        lanes_push(job->virt->reads, job->uuid, read);
        return;
    }
    if (job->domain)
        virt_rules_apply(job->virt->settings.rules, job->domain);
    if (job->kind == JOB_REFRESH)
        finish_refresh(job->virt, job);
    if (job->kind == JOB_IDENTIFY && !job->error)
        refresh(job->uuid, job->virt);
    if (job->done)
        job->done(job->error, job->data);
    if (job->domain_done)
        job->domain_done(job->domain, job->outlook, job->error, job->data);
}

/* A name may be a UUID. In that UUID's lane it would pass for a refresh, or wait for a hot-add. */
static void push_by_name(Lanes *lanes, Job *job)
{
    g_autofree char *lane = g_strconcat("name ", job->target, NULL);

    lanes_push(lanes, lane, job);
}

static void on_started(const char *name, void *data)
{
    Virt *virt = data;

    push_by_name(virt->reads, job_new(virt, JOB_IDENTIFY, name, NULL));
}

static void on_connected(void *data)
{
    Virt *virt = data;
    GHashTableIter iter;
    void *uuid, *known;

    g_message("connected to libvirt at %s", virt_uri(virt));
    g_clear_pointer(&virt->problem, g_free);
    g_clear_pointer(&virt->starts, start_watch_free);
    virt->starts = start_watch_new(virt_uri(virt), on_started, virt);
    g_hash_table_iter_init(&iter, virt->known);
    while (g_hash_table_iter_next(&iter, &uuid, &known)) {
        ((Known *)known)->stale = true;
        refresh(uuid, virt);
    }
}

static void on_lost(const char *reason, void *data)
{
    Virt *virt = data;

    if (g_strcmp0(virt->problem, reason) != 0)
        g_message("%s; trying again", reason);
    g_free(virt->problem);
    virt->problem = g_strdup(reason);
}

Virt *virt_new(const char *uri, const VirtCallbacks *callbacks)
{
    static const LaneOps ops = {job_run, job_finish, job_free};
    Virt *virt = g_new0(Virt, 1);

    virt->callbacks = *callbacks;
    virt->problem = g_strdup_printf("libvirt at %s has not answered yet", uri);
    virt->settings = (VirtSettings){g_ptr_array_new(), g_strdup(EMULATOR_DEFAULT_PATH)};
    virt->reads = lanes_new(&ops, READ_THREADS);
    virt->actions = lanes_new(&ops, -1);
    virt->known = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, known_free);
    virt->unsettled = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    virt->link = link_new(uri, &(LinkCallbacks){on_connected, on_lost, refresh, virt});
    return virt;
}

void virt_free(Virt *virt)
{
    g_clear_handle_id(&virt->retry_timer, g_source_remove);
    g_clear_pointer(&virt->starts, start_watch_free);
    lanes_free(virt->reads);
    lanes_free(virt->actions);
    link_close(virt->link);
    g_hash_table_unref(virt->known);
    g_hash_table_unref(virt->unsettled);
    settings_clear(&virt->settings);
    g_free(virt->problem);
    g_free(virt);
}

void virt_configure(Virt *virt, const VirtSettings *settings)
{
    g_autoptr(GList) uuids = g_hash_table_get_keys(virt->known);

    settings_clear(&virt->settings);
    virt->settings = settings_copy(settings);
    for (const GList *uuid = uuids; uuid; uuid = uuid->next)
        refresh(uuid->data, virt);
}

const char *virt_uri(const Virt *virt)
{
    return link_uri(virt->link);
}

const char *virt_problem(const Virt *virt)
{
    return virt->problem;
}

void virt_hot_add(Virt *virt, const char *uuid, pid_t pid, int listen_fd, VirtDone done, void *data)
{
    Job *job = job_new(virt, JOB_HOT_ADD, uuid, data);

    job->pid = pid;
    job->done = done;
    job->fd = fcntl(listen_fd, F_DUPFD_CLOEXEC, 0);
    if (job->fd < 0)
        fail_errno(&job->error, "cannot duplicate the socket for QEMU");
    lanes_push(virt->actions, uuid, job);
}

void virt_hot_remove(Virt *virt, const char *uuid, VirtDone done, void *data)
{
    Job *job = job_new(virt, JOB_HOT_REMOVE, uuid, data);

    job->done = done;
    lanes_push(virt->actions, uuid, job);
}

void virt_find_ram(Virt *virt, const char *uuid, GArray *ranges, VirtDone done, void *data)
{
    Job *job = job_new(virt, JOB_FIND_RAM, uuid, data);

    job->done = done;
    job->ranges = g_array_ref(ranges);
    lanes_push(virt->actions, uuid, job);
}

static Job *job_for_command(Virt *virt, JobKind kind, const char *name, VirtDomainDone done,
                            void *data)
{
    Job *job = job_new(virt, kind, name, data);

    job->domain_done = done;
    job->settings = settings_copy(&virt->settings);
    job->outlook = outlook_new();
    return job;
}

void virt_lookup(Virt *virt, const char *name, VirtDomainDone done, void *data)
{
    push_by_name(virt->reads, job_for_command(virt, JOB_LOOKUP, name, done, data));
}

void virt_set_tag(Virt *virt, const char *name, const VmTagText *text, VirtEdit edit,
                  VirtDomainDone done, void *data)
{
    const char *values[] = {text->vm_class, text->min, text->max, text->shares, text->engine};
    Job *job = job_for_command(virt, JOB_SET_TAG, name, done, data);

    job->edit = edit;
    job->tag_text = g_new0(char *, G_N_ELEMENTS(values) + 1);
    for (size_t i = 0; i < G_N_ELEMENTS(values); i++)
        job->tag_text[i] = g_strdup(values[i] ? values[i] : "");
    push_by_name(virt->actions, job);
}
