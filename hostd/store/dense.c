/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Packs pages with zstd as they are evicted, while RAM is short and that frees clearly more than
 * lz4. Recompression alone cannot keep up then: by the time it has made room, other VMs have been
 * pushed to disk, and their faults take the CPU time that it needs.
 */
#include "store/private.h"

/* The last that is quick. On text, level 5 leaves 4% fewer bytes in nearly twice as long. */
#define QUICK_LEVEL 4U
/* One page in so many is packed both ways, and the means follow about MEAN_PROBES of those. */
#define PROBE_PAGES 64U
#define MEAN_PROBES 16.0
/* With the rest of an eviction, zstd takes twice as long. It has to spare a quarter of them. */
#define LEAST_GAIN (4.0 / 3)

void dense_follow(Store *store, bool is_wanted)
{
    Dense *dense = &store->dense;
    ZSTD_CDict *unused = NULL;

    is_wanted = is_wanted && store->options.recompress && store->dictionary.bytes;
    if (!is_wanted && !dense->encoder)
        return;
    if (!dense->encoder)
        dense->encoder = dictionary_new_encoder(&store->dictionary,
                                                (int)MIN(store->options.zstd_level, QUICK_LEVEL));
    {
        LOCK_SCOPE(&store->lock);
        dense->is_open = is_wanted && dense->encoder;
        if (!dense->is_open && dense->users == 0)
            unused = g_steal_pointer(&dense->encoder);
    }
    dictionary_free_encoder(&store->dictionary, unused);
}

bool dense_enter(Store *store)
{
    LOCK_SCOPE(&store->lock);

    store->dense.users += store->dense.is_open;
    return store->dense.is_open;
}

void dense_leave(Store *store)
{
    LOCK_SCOPE(&store->lock);

    store->dense.users--;
}

/* Threads that race here lose a sample, no more. */
static void follow(_Atomic double *mean, const Codecs *codecs, Packed packed)
{
    double value = *mean;

    *mean = value + ((double)(codecs->page_bytes - packed.length) - value) / MEAN_PROBES;
}

bool dense_pack(Store *store, StoreContext *context, const void *page, Packed *packed)
{
    Dense *dense = &store->dense;
    Codecs *codecs = &context->codecs;
    bool is_probe = context->dense_pages++ % PROBE_PAGES == 0;
    bool pays = dense->zstd_saves > LEAST_GAIN * dense->lz4_saves;

    if (!pays && !is_probe)
        return false;
    if (is_probe)
        follow(&dense->lz4_saves, codecs, codec_pack_lz4(codecs, page, false));
    *packed = codec_pack_with(codecs, dense->encoder, page);
    if (is_probe)
        follow(&dense->zstd_saves, codecs, *packed);
    return pays && packed->length < codecs->page_bytes &&
           codec_zstd_yields(codecs, &store->dictionary, *packed, page, context->copies);
}
