/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "store/slabs.h"

#include <errno.h>
#include <xxhash.h>

#include "util/clock.h"
#include "util/crash.h"
#include "util/error.h"

/* Slabs that a write looks through for a gap before it takes a new one. */
#define SEARCH_SLABS 32U
/* Slabs given back per call, each with a system call or two. */
#define GIVE_BACK_SLABS 16U

static _Atomic uint64_t *place_word(const Slabs *slabs, uint32_t id)
{
    return (_Atomic uint64_t *)slabs->places.base + id;
}

/* From bit 63 down: check:24, volume + 1:8, extent:32. An unused slab has 0. */
static uint64_t encode_place(const Slabs *slabs, uint32_t id, unsigned volume, uint32_t extent)
{
    uint64_t place = (uint64_t)(volume + 1) << 32 | extent;

    return XXH3_64bits_withSeed(&place, sizeof(place), slabs->key + id) << 40 | place;
}

static int extend(Slabs *slabs, uint32_t count)
{
    size_t page = frame_size_bytes();
    int result = table_grow(&slabs->places, count * sizeof(uint64_t));

    if (result < 0)
        return result;
    if (!arena_grow(&slabs->arena, (count * sizeof(Slab) + page - 1) / page * page, NULL))
        return -ENOMEM;
    slabs->count = count;
    return 0;
}

static void start_slab(Slabs *slabs, uint32_t id, Volume *volume, uint32_t extent)
{
    Slab *slab = &slabs->slabs[id];

    slab->volume = volume;
    slab->extent = extent;
    slab->touched_ns = slabs->now_ns;
    slab->fate = SLAB_STAYS;
    slab->faulted = false;
    volume->slabs++;
    counter_add(&slabs->size_bytes, slab_bytes());
}

static bool recover_slab(Slabs *slabs, uint32_t id, GError **error)
{
    uint64_t word = *place_word(slabs, id);
    unsigned number = (uint8_t)(word >> 32) - 1U;
    uint32_t extent = (uint32_t)word;

    if (number >= MAX_TIERS || word != encode_place(slabs, id, number, extent))
        return fail_damaged(error, slabs->dir, SLABS_FILE, "a slab's place is wrong");
    if (!slabs->volumes[number])
        slabs->volumes[number] = volume_open(slabs->tiers, slabs->dir, number, error);
    Volume *volume = slabs->volumes[number];
    if (!volume) {
        g_prefix_error(error, "the store in %s needs a tier that is not there: ", slabs->dir);
        return false;
    }
    if (volume->owner.key != slabs->key ||
        !volume->tier->ops->owns(volume->tier, &volume->owner, id, extent))
        return fail(error, VMTIER_ERROR_INVALID, "tier %s does not hold the pages of %s any more",
                    volume->tier->path, slabs->dir);
    if (extend(slabs, id + 1) < 0)
        return fail(error, VMTIER_ERROR_FAILED, "no memory for the slabs of %s", slabs->dir);
    tier_charge(volume->tier, true);
    start_slab(slabs, id, volume, extent);
    return true;
}

bool slabs_open(Slabs *slabs, pthread_mutex_t *lock, Tiers *tiers, const char *dir, uint64_t key,
                bool create, GError **error)
{
    *slabs = (Slabs){.lock = lock, .tiers = tiers, .dir = dir, .key = key};
    slabs->now_ns = clock_now_ns();
    lock_init(&slabs->resize_lock);
    if (!table_open(&slabs->places, dir, SLABS_FILE, create, MAX_SLABS * sizeof(uint64_t), error) ||
        !arena_init(&slabs->arena, MAX_SLABS * sizeof(Slab), error))
        return false;
    slabs->slabs = slabs->arena.base;
    for (uint32_t id = 0; id < slabs->places.size_bytes / sizeof(uint64_t); id++) {
        if (*place_word(slabs, id) && !recover_slab(slabs, id, error))
            return false;
    }
    return true;
}

void slabs_close(Slabs *slabs, bool erase)
{
    if (!slabs->lock)
        return;
    for (uint32_t id = 0; id < slabs->count; id++) {
        const Slab *slab = &slabs->slabs[id];

        if (slab->volume) {
            counter_subtract(&slab->volume->tier->pages, slab->pages);
            tier_uncharge(slab->volume->tier);
        }
    }
    for (unsigned number = 0; number < MAX_TIERS; number++) {
        if (slabs->volumes[number])
            (erase ? volume_destroy : volume_close)(slabs->volumes[number]);
    }
    arena_clear(&slabs->arena);
    table_close(&slabs->places);
    pthread_mutex_destroy(&slabs->resize_lock);
}

static void take_slots(Slab *slab, unsigned first, unsigned count)
{
    for (unsigned slot = first; slot < first + count; slot++)
        bitmap_set(slab->taken, slot);
    slab->used += count;
    slab->volume->used_slots += count;
}

bool slabs_claim(Slabs *slabs, SlotId slot)
{
    if (slot / SLAB_SLOTS >= slabs->count)
        return false;
    Slab *slab = slab_of(slabs, slot);
    if (!slab->volume || bitmap_test(slab->taken, slot % SLAB_SLOTS))
        return false;
    take_slots(slab, slot % SLAB_SLOTS, 1);
    return true;
}

void slabs_settle(Slabs *slabs)
{
    /* A tier that holds no slab of ours comes back if it can, and is forgotten if not. */
    for (unsigned number = 0; number < MAX_TIERS; number++) {
        if (slabs->volumes[number] || !volume_is_recorded(slabs->dir, number))
            continue;
        slabs->volumes[number] = volume_open(slabs->tiers, slabs->dir, number, NULL);
        if (!slabs->volumes[number])
            volume_remove_record(slabs->dir, number);
    }
}

void slabs_release_locked(Slabs *slabs, SlotId slot)
{
    Slab *slab = slab_of(slabs, slot);

    bitmap_clear(slab->taken, slot % SLAB_SLOTS);
    slab->used--;
    slab->volume->used_slots--;
}

typedef struct {
    Tier *tier;
    unsigned wanted, most;
    SlotId first;
} Request;

static unsigned take_gap_locked(Slabs *slabs, uint32_t id, Request *request)
{
    Slab *slab = &slabs->slabs[id];

    if (!slab->volume || slab->volume->tier != request->tier || !slab->volume->fenced ||
        slab->readers || slab->fate != SLAB_STAYS || SLAB_SLOTS - slab->used < request->wanted)
        return 0;
    for (unsigned slot = 0; slot < SLAB_SLOTS; slot++) {
        unsigned length = 0;

        while (length < request->most && slot + length < SLAB_SLOTS &&
               !bitmap_test(slab->taken, slot + length))
            length++;
        if (length >= request->wanted) {
            take_slots(slab, slot, length);
            slab->touched_ns = slabs->now_ns;
            slab->volume->cursor = id;
            request->first = id * SLAB_SLOTS + slot;
            return length;
        }
        slot += length;
    }
    return 0;
}

/* Needs either lock. */
static Volume *find_volume(const Slabs *slabs, const Tier *tier)
{
    for (unsigned number = 0; number < MAX_TIERS; number++) {
        if (slabs->volumes[number] && slabs->volumes[number]->tier == tier)
            return slabs->volumes[number];
    }
    return NULL;
}

/* Looks through up to tries slabs, starting with the one that took the last write. */
static unsigned search(Slabs *slabs, Request *request, uint32_t tries)
{
    uint32_t count = slabs->count, start;

    {
        LOCK_SCOPE(slabs->lock);
        Volume *volume = find_volume(slabs, request->tier);
        if (!volume || (uint64_t)volume->slabs * SLAB_SLOTS - volume->used_slots < request->wanted)
            return 0;
        start = volume->cursor;
    }
    for (uint32_t i = 0; i < MIN(tries, count); i++) {
        LOCK_SCOPE(slabs->lock);
        unsigned length = take_gap_locked(slabs, (start + i) % count, request);

        if (length)
            return length;
    }
    return 0;
}

/* Needs resize_lock. */
static int writable_volume(Slabs *slabs, Tier *tier, Volume **volume)
{
    *volume = find_volume(slabs, tier);
    for (unsigned number = 0; !*volume && number < MAX_TIERS; number++) {
        if (slabs->volumes[number])
            continue;
        int result = volume_create(slabs->tiers, tier, slabs->dir, number, slabs->key, volume);
        if (result < 0)
            return result;
        LOCK_SCOPE(slabs->lock);
        slabs->volumes[number] = *volume;
    }
    return *volume ? volume_fence(*volume) : -ENOSPC;
}

/* Needs resize_lock. */
static int add_slab(Slabs *slabs, Volume *volume, Request *request)
{
    Tier *tier = volume->tier;
    uint32_t id = slabs->first_unused, extent;

    while (id < slabs->count && slabs->slabs[id].volume)
        id++;
    slabs->first_unused = id;
    int result = id == slabs->count ? extend(slabs, id + 1) : 0;
    if (result < 0)
        return result;
    if (!tier_charge(tier, false))
        return -ENOSPC;
    result = tier->ops->allocate(tier, &volume->owner, volume->fd, id, &extent);
    if (result < 0) {
        tier_uncharge(tier);
        return result;
    }
    crash_point("store-slab-allocated");
    *place_word(slabs, id) = encode_place(slabs, id, volume->number, extent);
    crash_point("store-slab-recorded");

    LOCK_SCOPE(slabs->lock);
    start_slab(slabs, id, volume, extent);
    return (int)take_gap_locked(slabs, id, request);
}

static int allocate_slowly(Slabs *slabs, Request *request)
{
    LOCK_SCOPE(&slabs->resize_lock);
    Volume *volume;
    int result = writable_volume(slabs, request->tier, &volume);

    if (result < 0)
        return result;
    /* A recovered volume has only now become writable, and other gaps may be further away. */
    bool sparse;
    {
        LOCK_SCOPE(slabs->lock);
        sparse = volume->used_slots < (uint64_t)volume->slabs * SLAB_SLOTS / 2;
    }
    result = (int)search(slabs, request, sparse ? SEARCH_SLABS * SEARCH_SLABS : 1);
    return result ? result : add_slab(slabs, volume, request);
}

int slabs_allocate(Slabs *slabs, Tier *tier, unsigned wanted, unsigned most, SlotId *first)
{
    Request request = {.tier = tier, .wanted = wanted, .most = most};
    int result = (int)search(slabs, &request, SEARCH_SLABS);

    if (result == 0)
        result = allocate_slowly(slabs, &request);
    if (result == -ENOSPC) {
        request.wanted = 1;
        unsigned length = search(slabs, &request, MAX_SLABS);
        result = length ? (int)length : -ENOSPC;
    }
    *first = request.first;
    return result;
}

/* Needs resize_lock. */
static bool free_if_empty(Slabs *slabs, uint32_t id)
{
    Slab *slab = &slabs->slabs[id];
    Volume *volume = slab->volume;

    if (!volume)
        return false;
    {
        LOCK_SCOPE(slabs->lock);
        if (slab->used || slab->readers)
            return false;
        slab->volume = NULL;
        volume->slabs--;
    }
    *place_word(slabs, id) = 0;
    crash_point("store-slab-forgotten");
    volume->tier->ops->release(volume->tier, volume->fd, slab->extent);
    tier_uncharge(volume->tier);
    counter_subtract(&slabs->size_bytes, slab_bytes());
    slabs->first_unused = MIN(slabs->first_unused, id);
    return true;
}

bool slabs_give_back(Slabs *slabs)
{
    LOCK_SCOPE(&slabs->resize_lock);
    unsigned freed = 0;

    while (slabs->give_back_cursor < slabs->count) {
        if (free_if_empty(slabs, slabs->give_back_cursor++) && ++freed == GIVE_BACK_SLABS)
            return true;
    }
    slabs->give_back_cursor = 0;
    for (unsigned number = 0; number < MAX_TIERS; number++) {
        Volume *volume = slabs->volumes[number];

        if (volume && volume->tier->draining && !volume->slabs) {
            lock_take(slabs->lock);
            slabs->volumes[number] = NULL;
            pthread_mutex_unlock(slabs->lock);
            volume_destroy(volume);
        } else if (volume) {
            volume_refresh(volume);
        }
    }
    return false;
}
