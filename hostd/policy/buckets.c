/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "policy/buckets.h"

#include <string.h>

#define GROUP_FRAMES (GROUP_REGIONS * REGION_FRAMES)
#define EACH_BYTE    ((uint64_t)0x0101010101010101)

static size_t group_count(RegionIndex region_count)
{
    return (region_count + GROUP_REGIONS - 1) / GROUP_REGIONS;
}

bool buckets_init(Buckets *buckets, GError **error)
{
    return arena_init(&buckets->frames, VM_MAX_FRAMES, error) &&
           arena_init(&buckets->region_masks, MAX_REGIONS * sizeof(uint64_t), error) &&
           arena_init(&buckets->group_masks, group_count(MAX_REGIONS) * sizeof(uint64_t), error);
}

void buckets_clear(Buckets *buckets)
{
    arena_clear(&buckets->frames);
    arena_clear(&buckets->region_masks);
    arena_clear(&buckets->group_masks);
}

bool buckets_grow(Buckets *buckets, RegionIndex region_count, GError **error)
{
    size_t groups = group_count(region_count);

    if (!arena_grow(&buckets->frames, (size_t)region_count * REGION_FRAMES, error) ||
        !arena_grow(&buckets->region_masks, groups * GROUP_REGIONS * sizeof(uint64_t), error) ||
        !arena_grow(&buckets->group_masks, groups * sizeof(uint64_t), error))
        return false;
    buckets->members[0] += (region_count - buckets->region_count) * REGION_FRAMES;
    buckets->region_count = region_count;
    return true;
}

uint64_t buckets_size_bytes(const Buckets *buckets)
{
    return buckets->frames.size_bytes + buckets->region_masks.size_bytes +
           buckets->group_masks.size_bytes;
}

/* The first member from frame up to end, which is a multiple of 8; end if there is none. */
static FrameIndex next_member(const Buckets *buckets, unsigned bucket, FrameIndex frame,
                              FrameIndex end)
{
    for (; frame < end; frame++) {
        /* Eight at a time: adding 63 carries into bit 6 of each byte that differs. */
        for (; frame % 8 == 0 && frame < end; frame += 8) {
            uint64_t eight;

            memcpy(&eight, buckets_byte(buckets, frame), sizeof eight);
            eight = (eight ^ (EACH_BYTE * bucket)) & (EACH_BYTE * (BUCKET_COUNT - 1));
            if (~(eight + EACH_BYTE * (BUCKET_COUNT - 1)) & (EACH_BYTE * BUCKET_COUNT))
                break;
        }
        if (frame == end || buckets_get(buckets, frame) == bucket)
            break;
    }
    return frame;
}

FrameIndex buckets_next_in(const Buckets *buckets, unsigned bucket, RegionIndex region,
                           FrameIndex frame)
{
    FrameIndex end = (region + 1) * REGION_FRAMES;

    if (!(((const uint64_t *)buckets->region_masks.base)[region] & bitmap_mask(bucket)))
        return end;
    return next_member(buckets, bucket, frame, end);
}

static void refresh_group_mask(Buckets *buckets, size_t group)
{
    const uint64_t *masks = (uint64_t *)buckets->region_masks.base + group * GROUP_REGIONS;
    uint64_t any = 0;

    for (unsigned i = 0; i < GROUP_REGIONS; i++)
        any |= masks[i];
    ((uint64_t *)buckets->group_masks.base)[group] = any;
}

/* The first member at or after frame, going round at the end. The bucket must have one. */
static FrameIndex find_member(Buckets *buckets, unsigned bucket, FrameIndex frame)
{
    uint64_t *region_masks = buckets->region_masks.base;
    const uint64_t *group_masks = buckets->group_masks.base;
    uint64_t mask = bitmap_mask(bucket);

    for (;;) {
        if (frame / REGION_FRAMES >= buckets->region_count)
            frame = 0;

        RegionIndex region = frame / REGION_FRAMES;
        FrameIndex end = (region + 1) * REGION_FRAMES;
        if (!(group_masks[region / GROUP_REGIONS] & mask)) {
            frame = (frame / GROUP_FRAMES + 1) * GROUP_FRAMES;
            continue;
        }
        if (region_masks[region] & mask) {
            FrameIndex found = next_member(buckets, bucket, frame, end);

            if (found < end)
                return found;
            if (frame % REGION_FRAMES == 0)
                region_masks[region] &= ~mask;
        }
        if (end % GROUP_FRAMES == 0)
            refresh_group_mask(buckets, region / GROUP_REGIONS);
        frame = end;
    }
}

size_t buckets_list(Buckets *buckets, unsigned bucket, FrameIndex *frames, size_t max)
{
    size_t count = MIN(max, buckets->members[bucket]);

    g_assert(bucket != 0);
    for (size_t i = 0; i < count; i++) {
        frames[i] = find_member(buckets, bucket, buckets->cursors[bucket]);
        buckets->cursors[bucket] = frames[i] + 1;
    }
    return count;
}

bool buckets_are_alike(const Buckets *buckets, RegionIndex region)
{
    const uint8_t *bytes = buckets_byte(buckets, region * REGION_FRAMES);

    return memcmp(bytes, bytes + 1, REGION_FRAMES - 1) == 0;
}

void buckets_spread(Buckets *buckets, RegionIndex region)
{
    uint8_t *bytes = buckets_byte(buckets, region * REGION_FRAMES);
    bool rest_is_alike = memcmp(bytes + 1, bytes + 2, REGION_FRAMES - 2) == 0;
    unsigned run = rest_is_alike ? REGION_FRAMES - 1 : 1;

    for (unsigned i = 1; i < REGION_FRAMES; i += run) {
        buckets->members[bytes[i] % BUCKET_COUNT] -= run;
        buckets->marked[bytes[i] % BUCKET_COUNT] -= bytes[i] >= BUCKET_COUNT ? run : 0;
    }
    buckets->members[bytes[0] % BUCKET_COUNT] += REGION_FRAMES - 1;
    buckets->marked[bytes[0] % BUCKET_COUNT] += bytes[0] >= BUCKET_COUNT ? REGION_FRAMES - 1 : 0;
    memset(bytes, bytes[0], REGION_FRAMES);
}
