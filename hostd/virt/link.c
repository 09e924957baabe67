/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/link.h"

#include <glib-object.h>
#include <libxml/parser.h>
#include <stdlib.h>

#define RETRY_US G_USEC_PER_SEC
/* A libvirtd that is silent for half a minute counts as lost. */
#define KEEPALIVE_SECONDS 5
#define KEEPALIVE_COUNT   5

/* Reference-counted. */
struct Link {
    char *uri;
    LinkCallbacks callbacks;

    GMutex lock; /* never held across a call that waits for libvirtd */
    GCond wake;
    virConnect *connection;
    bool lost;
    bool closed; /* written by the main loop alone, which may read it without the lock */
};

typedef enum {
    NEWS_CONNECTED,
    NEWS_LOST,
    NEWS_CHANGED,
} NewsKind;

typedef struct {
    Link *link;
    NewsKind kind;
    char *text;
} News;

static void link_clear(void *data)
{
    Link *link = data;

    g_free(link->uri);
    g_mutex_clear(&link->lock);
    g_cond_clear(&link->wake);
}

Link *link_ref(Link *link)
{
    return g_atomic_rc_box_acquire(link);
}

void link_unref(Link *link)
{
    g_atomic_rc_box_release_full(link, link_clear);
}

static void release_link(void *link)
{
    link_unref(link);
}

static gboolean deliver(void *data)
{
    g_autofree News *news = data;
    g_autofree char *text = news->text;
    const LinkCallbacks *callbacks = &news->link->callbacks;

    if (!news->link->closed) {
        if (news->kind == NEWS_CONNECTED)
            callbacks->connected(callbacks->data);
        else if (news->kind == NEWS_LOST)
            callbacks->lost(text, callbacks->data);
        else
            callbacks->changed(text, callbacks->data);
    }
    link_unref(news->link);
    return G_SOURCE_REMOVE;
}

static void post(Link *link, NewsKind kind, const char *text)
{
    News *news = g_new(News, 1);

    *news = (News){link_ref(link), kind, g_strdup(text)};
    g_idle_add_full(G_PRIORITY_DEFAULT, deliver, news, NULL);
}

static void post_changed(Link *link, virDomain *handle)
{
    char uuid[VIR_UUID_STRING_BUFLEN];

    if (virDomainGetUUIDString(handle, uuid) == 0)
        post(link, NEWS_CHANGED, uuid);
}

static int on_lifecycle(virConnect *connection G_GNUC_UNUSED, virDomain *handle,
                        int event G_GNUC_UNUSED, int detail G_GNUC_UNUSED, void *link)
{
    post_changed(link, handle);
    return 0;
}

static void on_metadata(virConnect *connection G_GNUC_UNUSED, virDomain *handle,
                        int type G_GNUC_UNUSED, const char *uri G_GNUC_UNUSED, void *link)
{
    post_changed(link, handle);
}

static void on_device(virConnect *connection G_GNUC_UNUSED, virDomain *handle,
                      const char *alias G_GNUC_UNUSED, void *link)
{
    post_changed(link, handle);
}

static void on_close(virConnect *connection, int reason G_GNUC_UNUSED, void *data)
{
    Link *link = data;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&link->lock);

    if (link->connection == connection) {
        link->lost = true;
        g_cond_signal(&link->wake);
    }
}

static const struct {
    int event;
    void (*callback)(void);
} subscriptions[] = {
    {VIR_DOMAIN_EVENT_ID_LIFECYCLE, G_CALLBACK(on_lifecycle)},
    {VIR_DOMAIN_EVENT_ID_METADATA_CHANGE, G_CALLBACK(on_metadata)},
    {VIR_DOMAIN_EVENT_ID_DEVICE_ADDED, G_CALLBACK(on_device)},
    {VIR_DOMAIN_EVENT_ID_DEVICE_REMOVED, G_CALLBACK(on_device)},
};

/* Adds the id of each subscription to ids. */
static bool subscribe(Link *link, virConnect *connection, GArray *ids, GError **error)
{
    for (size_t i = 0; i < G_N_ELEMENTS(subscriptions); i++) {
        int id = virConnectDomainEventRegisterAny(
            connection, NULL, subscriptions[i].event,
            VIR_DOMAIN_EVENT_CALLBACK(subscriptions[i].callback), link_ref(link), release_link);

        if (id < 0) {
            link_unref(link);
            return fail_libvirt(error, "cannot subscribe to libvirt's events");
        }
        g_array_append_val(ids, id);
    }
    return true;
}

static bool announce(Link *link, virConnect *connection, GError **error)
{
    virDomain **handles;
    int count = virConnectListAllDomains(connection, &handles, VIR_CONNECT_LIST_DOMAINS_ACTIVE);

    if (count < 0)
        return fail_libvirt(error, "cannot list libvirt's domains");
    post(link, NEWS_CONNECTED, NULL);
    for (int i = 0; i < count; i++) {
        post_changed(link, handles[i]);
        virDomainFree(handles[i]);
    }
    free(handles);
    return true;
}

static void set_connection(Link *link, virConnect *connection)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&link->lock);

    link->connection = connection;
    link->lost = false;
}

static void wait_for_loss(Link *link)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&link->lock);

    while (!link->lost && !link->closed)
        g_cond_wait(&link->wake, &link->lock);
}

/* Lasts as long as one connection. Subscribing before listing leaves no gap for a domain. */
static void watch(Link *link)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(virConnect) connection = call_connect(link->uri, &error);
    g_autoptr(GArray) ids = g_array_new(FALSE, FALSE, sizeof(int));

    if (!connection) {
        post(link, NEWS_LOST, error->message);
        return;
    }
    set_connection(link, connection);
    /* Both fail harmlessly for a driver that runs inside this process. */
    virConnectSetKeepAlive(connection, KEEPALIVE_SECONDS, KEEPALIVE_COUNT);
    if (virConnectRegisterCloseCallback(connection, on_close, link_ref(link), release_link) < 0)
        link_unref(link);

    if (subscribe(link, connection, ids, &error) && announce(link, connection, &error))
        wait_for_loss(link);
    set_connection(link, NULL);
    post(link, NEWS_LOST, error ? error->message : "the connection to libvirt was lost");

    virConnectUnregisterCloseCallback(connection, on_close);
    for (unsigned i = 0; i < ids->len; i++)
        virConnectDomainEventDeregisterAny(connection, g_array_index(ids, int, i));
}

/* Returns false if the link is closed. */
static bool wait_to_retry(Link *link)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&link->lock);

    if (!link->closed)
        g_cond_wait_until(&link->wake, &link->lock, g_get_monotonic_time() + RETRY_US);
    return !link->closed;
}

static void *keep_connected(void *link)
{
    do
        watch(link);
    while (wait_to_retry(link));
    link_unref(link);
    return NULL;
}

/* libvirt would print each error, also those that we expect. */
static void ignore_error(void *data G_GNUC_UNUSED, virError *error G_GNUC_UNUSED)
{
}

/*
 * libvirt's default event loop is GLib's default main context, so the daemon's own loop reads the
 * events and keepalives, without blocking. No thread may call virEventRunDefaultImpl(): it would
 * run the daemon's sources too.
 */
static void *start_library(void *unused G_GNUC_UNUSED)
{
    xmlInitParser();
    virInitialize();
    virSetErrorFunc(NULL, ignore_error);
    virEventRegisterDefaultImpl();
    return NULL;
}

Link *link_new(const char *uri, const LinkCallbacks *callbacks)
{
    static GOnce library = G_ONCE_INIT;
    Link *link = g_atomic_rc_box_new0(Link);

    g_once(&library, start_library, NULL);
    link->uri = g_strdup(uri);
    link->callbacks = *callbacks;
    g_mutex_init(&link->lock);
    g_cond_init(&link->wake);
    g_thread_unref(g_thread_new("virt-link", keep_connected, link_ref(link)));
    return link;
}

void link_close(Link *link)
{
    g_mutex_lock(&link->lock);
    link->closed = true;
    g_cond_signal(&link->wake);
    g_mutex_unlock(&link->lock);
    link_unref(link);
}

const char *link_uri(const Link *link)
{
    return link->uri;
}

virConnect *link_connection(Link *link)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&link->lock);

    if (link->connection)
        virConnectRef(link->connection);
    return link->connection;
}
