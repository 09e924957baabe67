/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the pagers of one daemon have in common. */
#pragma once

#include "engine/pager/prefetch.h"
#include "store/store.h"
#include "util/courtesy.h"
#include "util/option.h"

typedef struct PagerShared PagerShared;

typedef struct {
    PrefetchOptions prefetch;
    unsigned fill_ahead; /* the most frames that one first touch fills */
    bool huge_pages;
} PagerOptions;

extern const OptionSpec pager_option_table[];

/*
 * Copies the options; the tiers and the courtesy must outlive it. Fault threads write to the
 * eventfd attention when a VM has used up its grant.
 */
PagerShared *pager_shared_new(const PagerOptions *options, const StoreOptions *store_options,
                              Tiers *tiers, Courtesy *courtesy, int attention, GError **error);
void pager_shared_free(PagerShared *shared);
