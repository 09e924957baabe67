/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/lanes.h"

/* Reference-counted: a job in the pool keeps it. */
struct Lanes {
    const LaneOps *ops;
    GThreadPool *pool;
    GHashTable *queues; /* lane -> GQueue of Ticket, whose head is in the pool; NULL once freed */
    int closed;         /* atomic */
};

typedef struct {
    Lanes *lanes;
    char *lane;
    void *job;
} Ticket;

static void ticket_free(Ticket *ticket)
{
    ticket->lanes->ops->free(ticket->job);
    g_atomic_rc_box_release(ticket->lanes);
    g_free(ticket->lane);
    g_free(ticket);
}

static gboolean finish_ticket(void *data)
{
    Ticket *ticket = data;
    Lanes *lanes = ticket->lanes;

    if (lanes->queues) {
        GQueue *queue = g_hash_table_lookup(lanes->queues, ticket->lane);

        g_queue_pop_head(queue);
        if (queue->head)
            g_thread_pool_push(lanes->pool, queue->head->data, NULL);
        else
            g_hash_table_remove(lanes->queues, ticket->lane);
        lanes->ops->finish(ticket->job);
    }
    ticket_free(ticket);
    return G_SOURCE_REMOVE;
}

static void run_ticket(void *data, void *unused G_GNUC_UNUSED)
{
    Ticket *ticket = data;

    if (!g_atomic_int_get(&ticket->lanes->closed))
        ticket->lanes->ops->run(ticket->job);
    g_idle_add_full(G_PRIORITY_DEFAULT, finish_ticket, ticket, NULL);
}

static void queue_free(void *data)
{
    GQueue *queue = data;

    while (queue->length > 1)
        ticket_free(g_queue_pop_tail(queue));
    g_queue_free(queue);
}

Lanes *lanes_new(const LaneOps *ops, int max_threads)
{
    Lanes *lanes = g_atomic_rc_box_new0(Lanes);

    lanes->ops = ops;
    lanes->pool = g_thread_pool_new(run_ticket, NULL, max_threads, FALSE, NULL);
    lanes->queues = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, queue_free);
    return lanes;
}

void lanes_free(Lanes *lanes)
{
    g_atomic_int_set(&lanes->closed, TRUE);
    g_clear_pointer(&lanes->queues, g_hash_table_unref);
    g_thread_pool_free(lanes->pool, FALSE, FALSE);
    g_atomic_rc_box_release(lanes);
}

void lanes_push(Lanes *lanes, const char *lane, void *job)
{
    Ticket *ticket = g_new(Ticket, 1);
    GQueue *queue = g_hash_table_lookup(lanes->queues, lane);

    *ticket = (Ticket){g_atomic_rc_box_acquire(lanes), g_strdup(lane), job};
    if (!queue) {
        queue = g_queue_new();
        g_hash_table_insert(lanes->queues, g_strdup(lane), queue);
    }
    g_queue_push_tail(queue, ticket);
    if (queue->length == 1)
        g_thread_pool_push(lanes->pool, ticket, NULL);
}

unsigned lanes_length(const Lanes *lanes, const char *lane)
{
    const GQueue *queue = g_hash_table_lookup(lanes->queues, lane);

    return queue ? queue->length : 0;
}
