/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/internal.h"

#include <fcntl.h>
#include <stdlib.h>

#include "engine/pages.h"
#include "util/clock.h"
#include "util/fd.h"
#include "util/lock.h"

#define STALE_SCRATCH_NS (5 * NS_PER_SECOND)
/* Many VMs that do little need about so many at once, and a new one takes a millisecond. */
#define KEPT_SCRATCH 4U

#define FIELD(name) offsetof(PagerOptions, name)

const OptionSpec pager_option_table[] = {
    {"prefetch", "enabled", OPTION_BOOL, FIELD(prefetch.enabled), "true", 0, 0, NULL},
    {"prefetch", "step", OPTION_UINT, FIELD(prefetch.step), "8", 1, PREFETCH_MAX_WINDOW, NULL},
    {"prefetch", "max-window", OPTION_UINT, FIELD(prefetch.max_window), "32", 1,
     PREFETCH_MAX_WINDOW, NULL},
    {"prefetch", "shrink", OPTION_BOOL, FIELD(prefetch.shrink), "true", 0, 0, NULL},
    /* Zeroing 128 pages stalls the vCPU for less than one huge-page fault does. */
    {"pager", "fill-ahead", OPTION_UINT, FIELD(fill_ahead), "128", 1, FRAME_ALIGNMENT, NULL},
    {"pager", "huge-pages", OPTION_BOOL, FIELD(huge_pages), "true", 0, 0, NULL},
    {0},
};

G_STATIC_ASSERT(PREFETCH_MAX_WINDOW == STORE_WINDOW_FRAMES);
G_STATIC_ASSERT(ENGINE_BATCH_FRAMES <= STORE_BATCH_FRAMES);

static void scratch_free(void *data)
{
    Scratch *scratch = data;

    store_context_free(scratch->context);
    free(scratch->pages);
    g_free(scratch);
}

PagerShared *pager_shared_new(const PagerOptions *options, const StoreOptions *store_options,
                              Tiers *tiers, Courtesy *courtesy, int attention, GError **error)
{
    Steering *steering = steering_new(courtesy, error);

    if (!steering)
        return NULL;

    PagerShared *shared = g_new0(PagerShared, 1);

    shared->options = *options;
    shared->store_options = *store_options;
    shared->tiers = tiers;
    shared->steering = steering;
    shared->attention = attention;
    shared->host_nodes = nodes_of_host("");
    shared->device = open("/dev/userfaultfd", O_RDWR | O_CLOEXEC);
    shared->page_flags = open(PAGE_FLAGS_PATH, O_RDONLY | O_CLOEXEC);
    shared->courtesy = courtesy;
    shared->helpers = helpers_new(courtesy);
    shared->spare_scratch = g_ptr_array_new_with_free_func(scratch_free);
    lock_init(&shared->lock);
    return shared;
}

void pager_shared_free(PagerShared *shared)
{
    steering_free(shared->steering);
    helpers_free(shared->helpers);
    g_ptr_array_unref(shared->spare_scratch);
    fd_clear(&shared->page_flags);
    fd_clear(&shared->device);
    pthread_mutex_destroy(&shared->lock);
    g_free(shared);
}

static Scratch *take_spare(PagerShared *shared)
{
    LOCK_SCOPE(&shared->lock);
    unsigned count = shared->spare_scratch->len;

    return count > 0 ? g_ptr_array_steal_index(shared->spare_scratch, count - 1) : NULL;
}

Scratch *scratch_borrow(PagerShared *shared)
{
    Scratch *scratch = take_spare(shared);

    if (scratch)
        return scratch;
    scratch = g_new0(Scratch, 1);
    scratch->shared = shared;
    scratch->context = store_context_new(STORE_CONTEXT_WORKER);
    scratch->pages = aligned_alloc(frame_size_bytes(), frames_to_bytes(ENGINE_BATCH_FRAMES));
    if (!scratch->pages)
        g_error("out of memory");
    return scratch;
}

/* The spares are a stack, so the one at its bottom has been unused for longest. */
static Scratch *swap_for_stale(PagerShared *shared, Scratch *returned)
{
    LOCK_SCOPE(&shared->lock);
    returned->returned_ns = clock_now_ns();
    g_ptr_array_add(shared->spare_scratch, returned);

    const Scratch *oldest = shared->spare_scratch->pdata[0];

    return shared->spare_scratch->len > KEPT_SCRATCH &&
                   returned->returned_ns > oldest->returned_ns + STALE_SCRATCH_NS
               ? g_ptr_array_steal_index(shared->spare_scratch, 0)
               : NULL;
}

void scratch_return(Scratch *scratch)
{
    Scratch *stale = swap_for_stale(scratch->shared, scratch);

    if (stale)
        scratch_free(stale);
}
