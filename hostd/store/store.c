/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The life cycle of a store. */
#include "store/private.h"
#include "util/clock.h"
#include "util/crash.h"
#include "util/error.h"

/* While the pool keeps maintenance busy, the slabs are looked at this often. */
#define SLAB_LOOK_NS (100 * NS_PER_MS)

static Store *store_new(const char *dir, Tiers *tiers, const StoreOptions *options)
{
    Store *store = g_new0(Store, 1);

    lock_init(&store->lock);
    lock_init(&store->grow_lock);
    lock_init(&store->maintain_lock);
    lock_init(&store->lottery.lock);
    lock_init(&store->repack.lock);
    store->options = *options;
    store->dir = g_strdup(dir);
    store->tiers = tiers;
    admission_init(&store->admission, options->write_cost);
    return store;
}

static void store_free(Store *store, bool erase)
{
    ageing_leave_pace(store);
    slabs_close(&store->slabs, erase);
    pool_close(&store->pool);
    index_close(&store->index);
    returns_clear(&store->returns);
    dictionary_free_encoder(&store->dictionary, store->dense.encoder);
    dictionary_clear(&store->dictionary);
    pthread_mutex_destroy(&store->lock);
    pthread_mutex_destroy(&store->grow_lock);
    pthread_mutex_destroy(&store->maintain_lock);
    pthread_mutex_destroy(&store->lottery.lock);
    pthread_mutex_destroy(&store->repack.lock);
    g_free(store->lottery.victims);
    g_free(store->twins);
    g_free(store->remnants.table);
    g_free(store->dir);
    g_free(store);
}

static bool open_parts(Store *store, bool create, GError **error)
{
    return returns_init(&store->returns, error) &&
           pool_open(&store->pool, &store->lock, store->dir, create, error) &&
           dictionary_load(&store->dictionary, store->dir, error) &&
           slabs_open(&store->slabs, &store->lock, store->tiers, store->dir, store->index.key,
                      create, error);
}

static bool remove_files(const char *dir, GError **error)
{
    g_autoptr(GDir) listing = g_dir_open(dir, 0, NULL);

    for (const char *name; listing && (name = g_dir_read_name(listing));) {
        g_autofree char *path = g_build_filename(dir, name, NULL);

        if (g_str_has_prefix(name, STORE_FILE_PREFIX) && unlink(path) < 0)
            return fail_errno(error, "cannot remove %s", path);
    }
    return true;
}

Store *store_create(const char *dir, const char *id, Tiers *tiers, const StoreOptions *options,
                    GError **error)
{
    Store *store = store_new(dir, tiers, options);

    if (index_create(&store->index, dir, id, error) && open_parts(store, true, error))
        return store;
    /* Without an index of our own, the files are another store's. */
    if (store->index.table.base)
        remove_files(dir, NULL);
    store_free(store, false);
    return NULL;
}

Store *store_open(const char *dir, Tiers *tiers, const StoreOptions *options, GError **error)
{
    Store *store = store_new(dir, tiers, options);

    if (index_open(&store->index, dir, error) && open_parts(store, false, error) &&
        recover(store, error))
        return store;
    store_free(store, false);
    return NULL;
}

bool store_grow(Store *store, FrameCount frame_count, GError **error)
{
    LOCK_SCOPE(&store->grow_lock);
    return index_grow(&store->index, frame_count, error);
}

FrameCount store_frame_count(const Store *store)
{
    return store->index.frame_count;
}

void store_close(Store *store)
{
    store_free(store, false);
}

void store_destroy(Store *store)
{
    g_autofree char *dir = g_strdup(store->dir);

    /* The index goes first, so that half a store never opens. */
    file_remove(dir, INDEX_FILE);
    crash_point("store-index-removed");
    store_free(store, true);
    remove_files(dir, NULL);
}

bool store_remove(const char *dir, Tiers *tiers, GError **error)
{
    g_autoptr(GError) problem = NULL;
    Index index = {0};

    index_open(&index, dir, &problem);
    index_close(&index);
    if (g_error_matches(problem, VMTIER_ERROR, VMTIER_ERROR_VERSION)) {
        g_propagate_error(error, g_steal_pointer(&problem));
        return false;
    }
    file_remove(dir, INDEX_FILE);
    for (unsigned number = 0; number < MAX_TIERS; number++) {
        if (!volume_is_recorded(dir, number))
            continue;
        g_clear_error(&problem);
        Volume *volume = volume_open(tiers, dir, number, &problem);
        if (volume)
            volume_destroy(volume);
        else
            g_message("cannot free what %s may have on a tier: %s", dir, problem->message);
    }
    return remove_files(dir, error);
}

StorePlace store_place(const Store *store, FrameIndex frame)
{
    if (frame >= store->index.frame_count)
        return STORE_PLACE_NONE;
    switch (entry_kind(index_get(&store->index, frame))) {
    case ENTRY_FILLED:
        return STORE_PLACE_SAME_FILLED;
    case ENTRY_POOL:
    case ENTRY_LOST:
        return STORE_PLACE_POOL;
    case ENTRY_TIER:
        return STORE_PLACE_TIER;
    default:
        return STORE_PLACE_NONE;
    }
}

static uint64_t metadata_bytes(const Store *store)
{
    return sizeof(*store) + store->index.table.size_bytes + store->twin_count * sizeof(ObjectId) +
           store->pool.classes_file.size_bytes + store->pool.heap_bytes +
           store->slabs.places.size_bytes + store->slabs.count * sizeof(Slab) +
           store->lottery.size_bytes + returns_size_bytes(&store->returns) +
           store->remnants.count * sizeof(Remnant);
}

void store_stats(const Store *store, StoreStats *stats)
{
    *stats = (StoreStats){
        .same_filled_frames = store->filled_frames,
        .pool_frames = store->pool_frames + store->lost_frames,
        .zstd_frames = store->codec_frames[CODEC_ZSTD],
        .tier_frames = store->tier_frames,
        .pool_bytes = store->pool.backed_bytes + store->dictionary.size_bytes,
        .tier_bytes = store->slabs.size_bytes,
        .metadata_bytes = metadata_bytes(store),
        .turned_down = store->turned_down,
        .deduplicated = store->deduplicated,
        .written_back = store->written_back,
        .writes_saved = store->writes_saved,
        .demoted = store->demoted,
        .promoted = store->promoted,
        .bad_checksums = store->bad_checksums,
        .tier_reads = store->tier_reads,
    };
}

bool store_maintain(Store *store, StoreContext *context, uint64_t now_ns)
{
    LOCK_SCOPE(&store->maintain_lock);
    Migration *migration = &store->migration;

    store->slabs.now_ns = now_ns;
    bool pool_busy = repack_step(store, context) || ageing_step(store, context, now_ns);
    if (!pool_busy || migration->busy || now_ns - migration->looked_ns >= SLAB_LOOK_NS) {
        migration->looked_ns = now_ns;
        migration->busy = migration_step(store, context);
    }
    return pool_busy || migration->busy;
}
