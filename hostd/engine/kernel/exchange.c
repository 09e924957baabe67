/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/kernel/exchange.h"

#include <glib.h>

/* A load and its swap-in can fall into different passes, so about eight are taken together. */
#define KEPT (7.0 / 8)

static double count_mistaken(const Exchanges *exchanges, uint64_t sent_to_disk)
{
    double share = exchanges->surplus_loads / (exchanges->sent_to_disk + 1);

    return exchanges->mistaken +
           CLAMP(share, 0, 1) * (double)(sent_to_disk - exchanges->last.sent_to_disk);
}

void exchanges_follow(Exchanges *exchanges, Returns now, bool is_evidence)
{
    const Returns *last = &exchanges->last;
    double loads = (double)now.loads - (double)last->loads;
    double explained =
        (double)(now.own_reads - last->own_reads + now.sent_to_pool - last->sent_to_pool);

    exchanges->mistaken = count_mistaken(exchanges, now.sent_to_disk);
    exchanges->surplus_loads =
        is_evidence ? exchanges->surplus_loads * KEPT + loads - explained : 0;
    exchanges->sent_to_disk =
        exchanges->sent_to_disk * KEPT + (double)(now.sent_to_disk - last->sent_to_disk);
    exchanges->last = now;
}

uint64_t exchanges_count_mistaken(const Exchanges *exchanges, uint64_t sent_to_disk)
{
    return (uint64_t)count_mistaken(exchanges, sent_to_disk);
}
