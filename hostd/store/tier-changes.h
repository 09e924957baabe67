/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The tiers that the operator has added or drained, kept for the next daemon. Takes no lock. */
#pragma once

#include "store/tiers.h"

typedef struct {
    char *file; /* NULL if they are not kept */
    GKeyFile *record;
} TierChanges;

void tier_changes_init(TierChanges *changes);
void tier_changes_clear(TierChanges *changes);
/* A missing file has none. One that cannot be read is left alone, and nothing more is kept. */
bool tier_changes_load(TierChanges *changes, const char *file, GError **error);

/* Paths are real paths. A change that cannot be saved holds for this daemon, with a warning. */
void tier_changes_note_added(TierChanges *changes, const TierSpec *spec);
void tier_changes_note_drained(TierChanges *changes, const char *path);

bool tier_changes_is_drained(const TierChanges *changes, const char *path);
/* TierSpec pointers, which the array frees. */
GPtrArray *tier_changes_added(const TierChanges *changes);
