/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/kernel/lag.h"

#include <string.h>

#include "util/clock.h"

/* The kernel's period, and as much again for its worker to be late. */
#define LONGEST_LAG_NS (4 * NS_PER_SECOND)

bool stat_lag_correct(StatLag *lag, SwapUsage *usage, uint64_t now_ns)
{
    bool changed = memcmp(usage, &lag->reading, sizeof *usage) != 0;
    bool overdue = lag->assumed_ns != 0 && now_ns > lag->assumed_ns + LONGEST_LAG_NS;

    if (changed || overdue)
        *lag = (StatLag){.reading = *usage};
    if (usage->zswap_bytes > 0) {
        double kept =
            (double)size_less(usage->zswap_bytes, lag->zswap_bytes) / (double)usage->zswap_bytes;

        usage->zswapped_bytes = (uint64_t)((double)usage->zswapped_bytes * kept);
    }
    usage->zswap_bytes = size_less(usage->zswap_bytes, lag->zswap_bytes);
    usage->cached_bytes = size_less(usage->cached_bytes, lag->cached_bytes);
    return changed || !overdue;
}

void stat_lag_assume(StatLag *lag, uint64_t zswap_bytes, uint64_t cached_bytes, uint64_t now_ns)
{
    lag->zswap_bytes += zswap_bytes;
    lag->cached_bytes += cached_bytes;
    if (lag->assumed_ns == 0 && zswap_bytes + cached_bytes > 0)
        lag->assumed_ns = now_ns;
}
