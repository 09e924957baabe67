/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A VM that keeps swapping in takes up whatever a trial frees, and the use would never fall. So the
 * ceiling also sinks by as much as the VMs take in. That at most doubles what goes without a trial.
 */
#include "policy/ceiling.h"

#include <glib.h>

#include "util/clock.h"
#include "util/size.h"

/* It sinks by its margin in this time at most: 3% of the limit in a trial of the usual length. */
#define SINKING_SECONDS 10.0

uint64_t ceiling_follow(Ceiling *ceiling, uint64_t limit_bytes, uint64_t used_bytes,
                        double growth_bytes_per_second, uint64_t now_ns)
{
    double seconds = (double)size_less(now_ns, ceiling->followed_ns) / (double)NS_PER_SECOND;
    double rate =
        MIN(growth_bytes_per_second, (double)limit_bytes / CEILING_DIVISOR / SINKING_SECONDS);
    uint64_t sunk_bytes = size_less(ceiling->bytes, (uint64_t)(rate * seconds));
    uint64_t most_bytes = used_bytes > limit_bytes ? used_bytes + used_bytes / CEILING_DIVISOR : 0;

    *ceiling = (Ceiling){MAX(limit_bytes, MIN(sunk_bytes, most_bytes)), now_ns};
    return ceiling->bytes;
}
