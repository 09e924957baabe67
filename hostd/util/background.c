/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/background.h"

#include <glib.h>

typedef struct {
    Background *background;
    void (*work)(void *data);
    void (*done)(void *data);
    void *data;
    GThread *thread;
} Call;

static gboolean finish_call(void *data)
{
    g_autofree Call *call = data;

    g_thread_join(call->thread);
    call->background->calls--;
    if (call->done)
        call->done(call->data);
    return G_SOURCE_REMOVE;
}

static void *run_call(void *data)
{
    Call *call = data;

    call->work(call->data);
    g_idle_add_full(G_PRIORITY_DEFAULT, finish_call, call, NULL);
    return NULL;
}

void background_run(Background *background, void (*work)(void *data), void (*done)(void *data),
                    void *data)
{
    Call *call = g_new(Call, 1);

    *call = (Call){background, work, done, data, NULL};
    background->calls++;
    call->thread = g_thread_new("cleanup", run_call, call);
}
