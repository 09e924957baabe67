/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Small versioned key files that the daemon leaves for its successor. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#define RECORD_GROUP "vmtier"

GKeyFile *record_new(int version);
/* Another version is VMTIER_ERROR_VERSION, and a missing file G_FILE_ERROR_NOENT. */
GKeyFile *record_load(const char *path, int version, GError **error);
/* Mode 0600. Replaces the file in one step, without waiting for a disk. */
bool record_save(GKeyFile *record, const char *path, GError **error);
