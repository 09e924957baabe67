/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/record.h"

#include <stdio.h>

#include "util/error.h"

GKeyFile *record_new(int version)
{
    GKeyFile *record = g_key_file_new();

    g_key_file_set_integer(record, RECORD_GROUP, "version", version);
    return record;
}

GKeyFile *record_load(const char *path, int version, GError **error)
{
    g_autoptr(GKeyFile) record = g_key_file_new();

    if (!g_key_file_load_from_file(record, path, G_KEY_FILE_NONE, error)) {
        g_prefix_error(error, "cannot read %s: ", path);
        return NULL;
    }

    int found = g_key_file_get_integer(record, RECORD_GROUP, "version", NULL);

    if (found != version) {
        fail(error, VMTIER_ERROR_VERSION,
             "%s has format version %d, and this vmtierd knows version %d; "
             "start the release that wrote it",
             path, found, version);
        return NULL;
    }
    return g_steal_pointer(&record);
}

bool record_save(GKeyFile *record, const char *path, GError **error)
{
    g_autofree char *text = g_key_file_to_data(record, NULL, NULL);
    g_autofree char *draft = g_strconcat(path, ".new", NULL);

    if (!g_file_set_contents_full(draft, text, -1, G_FILE_SET_CONTENTS_NONE, 0600, error))
        return false;
    return rename(draft, path) == 0 || fail_errno(error, "cannot replace %s", path);
}
