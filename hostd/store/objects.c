/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A page in the pool: a header, the packed bytes, and at the very end of the slot the entry of
 * its copy, if it has one. An object never changes, so frames with equal pages can share it.
 */
#include <errno.h>
#include <xxhash.h>

#include "store/private.h"
#include "util/crash.h"

/* The table of twins is lossy, and costs two thirds of a byte per frame at this size. */
#define FRAMES_PER_TWIN 6U

#define CACHE_LINE_BYTES 64U

typedef struct __attribute__((packed)) {
    uint32_t checksum; /* of the packed bytes */
    uint16_t last;     /* their length - 1 */
} Header;

G_STATIC_ASSERT(sizeof(Header) + sizeof(Entry) <= MAX_OVERHEAD);

static uint32_t packed_checksum(Packed packed)
{
    return (uint32_t)XXH3_64bits(packed.data, packed.length);
}

static uint8_t *copy_address(const Pool *pool, ObjectId object)
{
    return pool_address(pool, object) + pool_slot_bytes(pool, object) - sizeof(Entry);
}

Entry object_copy(const Store *store, ObjectId object)
{
    Entry copy;

    memcpy(&copy, copy_address(&store->pool, object), sizeof(copy));
    return copy;
}

/* Made on first use, since the VMs that page to disk never need it. */
static void size_twins(Store *store)
{
    uint32_t count = store->index.frame_count / FRAMES_PER_TWIN + 1;

    if (store->twin_count >= count)
        return;
    g_autofree ObjectId *table = g_new(ObjectId, count);
    memset(table, 0xff, count * sizeof(*table));

    LOCK_SCOPE(&store->lock);
    if (store->twin_count < count) {
        ObjectId *old = store->twins;

        store->twins = table;
        store->twin_count = count;
        table = old;
    }
}

static ObjectId *twin_locked(const Store *store, uint32_t checksum)
{
    return &store->twins[(uint64_t)checksum * store->twin_count >> 32];
}

static bool share_twin(Store *store, Header header, Packed packed, ObjectId *object)
{
    Pool *pool = &store->pool;

    {
        LOCK_SCOPE(&store->lock);
        *object = *twin_locked(store, header.checksum);
        if (!pool_can_share_locked(pool, *object,
                                   pool_class_for(pool, sizeof(header) + packed.length)))
            return false;
        ++*pool_holders_locked(pool, *object);
    }
    /* The checksum only finds a candidate; a guest can make pages collide. */
    const uint8_t *address = pool_address(pool, *object);
    if (memcmp(address, &header, sizeof(header)) == 0 &&
        memcmp(address + sizeof(header), packed.data, packed.length) == 0)
        return true;
    LOCK_SCOPE(&store->lock);
    pool_release_locked(pool, *object);
    return false;
}

int object_put(Store *store, StoreContext *context, Packed packed, ObjectId *object)
{
    Pool *pool = &store->pool;
    Header header = {.checksum = packed_checksum(packed), .last = packed.length - 1};
    bool shareable = store->options.deduplicate && !packed.copy;

    if (shareable) {
        size_twins(store);
        if (share_twin(store, header, packed, object))
            return OBJECT_SHARED;
    }
    size_t size_bytes = sizeof(header) + packed.length + (packed.copy ? sizeof(Entry) : 0);
    int taken_bytes = pool_allocate(pool, size_bytes, object);
    if (taken_bytes < 0)
        return taken_bytes;
    context->taken_bytes += taken_bytes;

    uint8_t *address = pool_address(pool, *object);
    memcpy(address, &header, sizeof(header));
    crash_point("store-object-half-written");
    memcpy(address + sizeof(header), packed.data, packed.length);
    if (packed.copy)
        memcpy(copy_address(pool, *object), &packed.copy, sizeof(Entry));

    LOCK_SCOPE(&store->lock);
    *pool_holders_locked(pool, *object) = 1;
    if (shareable)
        *twin_locked(store, header.checksum) = *object;
    return 0;
}

void object_prefetch(const Store *store, ObjectId object)
{
    const uint8_t *address = pool_address(&store->pool, object);

    for (size_t at = 0; at < pool_slot_bytes(&store->pool, object); at += CACHE_LINE_BYTES)
        __builtin_prefetch(address + at);
}

bool object_view(Store *store, ObjectId object, Packed *packed)
{
    const uint8_t *address = pool_address(&store->pool, object);
    Header header;

    memcpy(&header, address, sizeof(header));
    *packed = (Packed){.data = address + sizeof(header), .length = header.last + 1U};
    if (sizeof(header) + packed->length <= pool_slot_bytes(&store->pool, object) &&
        packed_checksum(*packed) == header.checksum)
        return true;
    counter_add(&store->bad_checksums, 1);
    return false;
}

bool object_unpack(Store *store, StoreContext *context, Entry entry, void *page)
{
    Packed packed;

    return object_view(store, entry_payload(entry), &packed) &&
           codec_unpack(&context->codecs, &store->dictionary, entry_codec(entry), packed, page);
}

int object_replace(Store *store, StoreContext *context, const Transfer *pinned, Packed packed,
                   Codec codec)
{
    ObjectId object;

    packed.copy = pinned->copy;
    int result = object_put(store, context, packed, &object);
    if (result < 0)
        return result;
    crash_point(codec == entry_codec(pinned->from) ? "store-compact-copied"
                                                   : "store-recompress-copied");
    Entry to = entry_with_codec(entry_with_object(pinned->from, object), codec);
    if (!entry_swap(store, pinned->frame, pinned->from, to)) {
        LOCK_SCOPE(&store->lock);
        pool_release_locked(&store->pool, object);
    }
    return 0;
}
