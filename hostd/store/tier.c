/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "store/tier.h"

#include <stdlib.h>
#include <xxhash.h>

#include "util/clock.h"
#include "util/size.h"

#define REST_NS    NS_PER_SECOND
#define FAILING_NS (60 * NS_PER_SECOND)
/* A thousand seeks of a hard disk, and half of the time in which an operator is to be told. */
#define HUNG_NS (5 * NS_PER_SECOND)
/* A tenth of a large array is more than images grow while an operator answers an alert. */
#define LARGEST_FLOOR_BYTES (128 * GIB)
#define PROBE_READS         15U
#define PROBE_MAX_NS        (50 * NS_PER_MS)
#define UNKNOWN_PROBE_NS    (10 * NS_PER_MS)

uint64_t tier_limit_bytes(const Tier *tier)
{
    uint64_t given = tier->given_limit_bytes;

    return given ? MIN(given, tier->size_bytes) : tier->size_bytes;
}

uint64_t tier_capacity_bytes(const Tier *tier)
{
    uint64_t limit = tier_limit_bytes(tier), used = tier->used_bytes, left = tier->free_bytes;

    return left < size_less(limit, used) ? used + left : limit;
}

bool tier_charge(Tier *tier, bool force)
{
    uint64_t used = tier->used_bytes, peak = tier->peak_bytes;

    do {
        if (!force && used + slab_bytes() > tier_limit_bytes(tier))
            return false;
    } while (!atomic_compare_exchange_weak(&tier->used_bytes, &used, used + slab_bytes()));
    used += slab_bytes();
    while (used > peak && !atomic_compare_exchange_weak(&tier->peak_bytes, &peak, used))
        continue;
    return true;
}

void tier_uncharge(Tier *tier)
{
    counter_subtract(&tier->used_bytes, slab_bytes());
    tier->full_ns = 0;
}

static bool is_within(uint64_t then_ns, uint64_t period_ns)
{
    return then_ns && clock_now_ns() - then_ns < period_ns;
}

bool tier_is_faster(const Tier *tier, const Tier *other)
{
    return tier->latency_ns * 3 / 2 < other->latency_ns;
}

bool tier_is_full(const Tier *tier)
{
    return is_within(tier->full_ns, REST_NS);
}

bool tier_is_above(const Tier *tier, unsigned percent)
{
    return tier->used_bytes > tier_limit_bytes(tier) / 100 * percent ||
           is_within(tier->full_ns, FAILING_NS);
}

void tier_note_error(Tier *tier)
{
    counter_add(&tier->errors, 1);
    tier->failed_ns = clock_now_ns();
}

void traffic_begin(TierTraffic *traffic)
{
    /* The time first, so that nobody takes an old one for this wait's. */
    if (traffic->count == 0)
        traffic->moved_ns = clock_now_ns();
    traffic->count++;
}

void traffic_end(TierTraffic *traffic)
{
    traffic->moved_ns = clock_now_ns();
    traffic->count--;
}

static bool stands_still(const TierTraffic *traffic)
{
    return traffic->count > 0 && clock_now_ns() > traffic->moved_ns + HUNG_NS;
}

static bool is_hung(const Tier *tier)
{
    return stands_still(&tier->reads) || stands_still(&tier->writes);
}

bool tier_is_resting(const Tier *tier)
{
    return is_within(tier->failed_ns, REST_NS) || is_hung(tier);
}

uint64_t tier_floor_bytes(const Tier *tier)
{
    double share_bytes =
        tier->given_limit_bytes ? 0 : (double)tier->size_bytes * tier->keep_free_share;

    return MAX(tier->keep_free_bytes, (uint64_t)MIN(share_bytes, (double)LARGEST_FLOOR_BYTES));
}

const char *tier_health(const Tier *tier)
{
    if (tier->draining)
        return "draining";
    if (is_hung(tier))
        return "hung";
    if (is_within(tier->failed_ns, FAILING_NS))
        return "failing";
    if (tier->used_bytes + slab_bytes() > tier_capacity_bytes(tier) ||
        is_within(tier->full_ns, FAILING_NS))
        return "full";
    return "ok";
}

char *tier_problem(const Tier *tier)
{
    const char *health = tier_health(tier);

    if (is_hung(tier))
        return g_strdup("its disk does not answer; see the kernel's log, and add another tier");
    if (g_str_equal(health, "failing"))
        return g_strdup("its disk gives errors; add another tier, and drain this one");
    if (!g_str_equal(health, "full"))
        return NULL;
    if (tier->free_bytes >= slab_bytes())
        return g_strdup("it has no room left; give it a larger size, or add another tier");
    return g_strdup_printf(
        "its file system is down to the %s that is kept free for other files, such "
        "as disk images; make room there, or add another tier",
        size_format(tier_floor_bytes(tier)).text);
}

static uint64_t hash_file(const char *path, uint64_t seed)
{
    g_autofree char *text = NULL;
    size_t length = 0;

    return g_file_get_contents(path, &text, &length, NULL)
               ? XXH3_64bits_withSeed(text, length, seed)
               : seed;
}

uint64_t tier_host_id(void)
{
    /* The name tells apart hosts that were cloned with their machine-id. */
    return hash_file("/etc/machine-id", g_str_hash(g_get_host_name()));
}

uint64_t tier_boot_id(void)
{
    return hash_file("/proc/sys/kernel/random/boot_id", 0);
}

void *pages_new(size_t count)
{
    void *pages = aligned_alloc(frame_size_bytes(), frames_to_bytes(count));

    if (!pages)
        g_error("cannot allocate %zu pages", count);
    return memset(pages, 0, frames_to_bytes(count));
}

static int ascending(const void *a, const void *b)
{
    uint64_t left = *(const uint64_t *)a, right = *(const uint64_t *)b;

    return (left > right) - (left < right);
}

uint64_t tier_probe_latency(int fd, unsigned pages)
{
    g_autofree void *page = pages_new(1);
    uint64_t times_ns[PROBE_READS], total_ns = 0;
    unsigned count = 0;

    while (count < PROBE_READS && total_ns < PROBE_MAX_NS) {
        /* A stride that no read-ahead follows. */
        off_t offset = (off_t)frames_to_bytes(count * 7 % pages);
        uint64_t start_ns = clock_now_ns();

        if (pread(fd, page, frame_size_bytes(), offset) != (ssize_t)frame_size_bytes())
            return UNKNOWN_PROBE_NS;
        times_ns[count] = clock_now_ns() - start_ns;
        total_ns += times_ns[count++];
    }
    qsort(times_ns, count, sizeof(times_ns[0]), ascending);
    return times_ns[count / 2];
}
