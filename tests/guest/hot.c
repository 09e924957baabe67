/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "hot.h"

#include <err.h>
#include <unistd.h>

static void *keep_busy(void *data)
{
    HotSet *hot = data;
    const HotSpec *spec = &hot->spec;
    bool (*visit)(Pages *, size_t) = spec->write ? pages_rewrite : pages_peek;
    size_t own = hot->started++;

    while (!hot->stopping) {
        for (size_t i = own; i < spec->count && !hot->stopping; i += spec->threads) {
            visit(hot->pages, spec->first + i * spec->stride);
            hot->operations++;
            if (spec->step_ms > 0)
                usleep(spec->step_ms * 1000);
        }
        if (spec->pause_ms > 0)
            usleep(spec->pause_ms * 1000);
    }
    return NULL;
}

void hot_start(HotSet *hot, const HotSpec *spec)
{
    hot_stop(hot);
    hot->spec = *spec;
    for (size_t i = 0; i < spec->threads; i++) {
        if (pthread_create(&hot->threads[i], NULL, keep_busy, hot) != 0)
            errx(1, "cannot start a thread");
    }
}

void hot_stop(HotSet *hot)
{
    hot->stopping = true;
    for (size_t i = 0; i < hot->spec.threads; i++)
        pthread_join(hot->threads[i], NULL);
    hot->spec = (HotSpec){0};
    hot->started = 0;
    hot->stopping = false;
}

bool hot_contains(const HotSet *hot, size_t index)
{
    const HotSpec *spec = &hot->spec;

    if (spec->count == 0 || index < spec->first)
        return false;
    index -= spec->first;
    return index % spec->stride == 0 && index / spec->stride < spec->count;
}
