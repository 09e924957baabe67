/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <stdlib.h>

#include "store/private.h"

StoreContext *store_context_new(StoreContextKind kind)
{
    StoreContext *context = g_new0(StoreContext, 1);
    bool worker = kind == STORE_CONTEXT_WORKER;

    codecs_init(&context->codecs, worker);
    context->copies = pages_new(worker ? MOVE_PAGES : 1);
    if (worker) {
        context->estimator = g_new(Estimator, 1);
        estimator_init(context->estimator);
        context->io = io_batch_new(true);
        context->transfers = g_new(Transfer, STORE_BATCH_FRAMES);
        context->pages = pages_new(MOVE_PAGES);
    }
    return context;
}

void store_context_free(StoreContext *context)
{
    codecs_clear(&context->codecs);
    g_clear_pointer(&context->io, io_batch_free);
    g_free(context->estimator);
    g_free(context->transfers);
    free(context->pages);
    free(context->copies);
    g_free(context);
}
