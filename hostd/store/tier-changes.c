/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A key file with a group for each tier, named by its path in URI escapes. */
#include "store/tier-changes.h"

#include "util/record.h"

#define RECORD_VERSION 1

static char *group_of(const char *path)
{
    return g_uri_escape_string(path, "/", FALSE);
}

void tier_changes_init(TierChanges *changes)
{
    *changes = (TierChanges){.record = record_new(RECORD_VERSION)};
}

void tier_changes_clear(TierChanges *changes)
{
    g_key_file_unref(changes->record);
    g_free(changes->file);
}

bool tier_changes_load(TierChanges *changes, const char *file, GError **error)
{
    if (g_file_test(file, G_FILE_TEST_EXISTS)) {
        GKeyFile *record = record_load(file, RECORD_VERSION, error);

        if (!record)
            return false;
        g_key_file_unref(changes->record);
        changes->record = record;
    }
    changes->file = g_strdup(file);
    return true;
}

static void save(const TierChanges *changes)
{
    g_autoptr(GError) error = NULL;

    if (changes->file && !record_save(changes->record, changes->file, &error))
        g_warning("a restart will forget this change to the tiers: %s", error->message);
}

void tier_changes_note_added(TierChanges *changes, const TierSpec *spec)
{
    g_autofree char *group = group_of(spec->path);

    g_key_file_set_boolean(changes->record, group, "drained", FALSE);
    g_key_file_set_uint64(changes->record, group, "limit-bytes", spec->limit_bytes);
    g_key_file_set_double(changes->record, group, "price", spec->price);
    save(changes);
}

void tier_changes_note_drained(TierChanges *changes, const char *path)
{
    g_autofree char *group = group_of(path);

    g_key_file_set_boolean(changes->record, group, "drained", TRUE);
    save(changes);
}

bool tier_changes_is_drained(const TierChanges *changes, const char *path)
{
    g_autofree char *group = group_of(path);

    return g_key_file_get_boolean(changes->record, group, "drained", NULL);
}

static void spec_free(void *data)
{
    TierSpec *spec = data;

    g_free(spec->path);
    g_free(spec);
}

GPtrArray *tier_changes_added(const TierChanges *changes)
{
    GPtrArray *added = g_ptr_array_new_with_free_func(spec_free);
    g_auto(GStrv) groups = g_key_file_get_groups(changes->record, NULL);

    for (char **group = groups; *group; group++) {
        g_autofree char *path = g_uri_unescape_string(*group, NULL);

        if (!path || !g_path_is_absolute(path) || tier_changes_is_drained(changes, path))
            continue;
        TierSpec spec = {g_steal_pointer(&path),
                         g_key_file_get_uint64(changes->record, *group, "limit-bytes", NULL),
                         g_key_file_get_double(changes->record, *group, "price", NULL)};
        g_ptr_array_add(added, g_memdup2(&spec, sizeof(spec)));
    }
    return added;
}
