/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/updates.h"

#include "util/record.h"
#include "util/text.h"

#define NOTE_PATH    "/var/lib/vmtier-qemu/updates"
#define NOTE_VERSION 1

char *qemu_missed_updates(void)
{
    g_autoptr(GKeyFile) note = record_load(NOTE_PATH, NOTE_VERSION, NULL);

    if (!note || !g_key_file_get_boolean(note, RECORD_GROUP, "behind", NULL))
        return NULL;

    g_autofree char *built = g_key_file_get_string(note, RECORD_GROUP, "built", NULL);
    g_autofree char *newest = g_key_file_get_string(note, RECORD_GROUP, "newest", NULL);
    g_autofree char *text =
        g_strdup_printf("vmtier-qemu is built from QEMU %s, and Debian has updated that to %s",
                        built ? built : "?", newest ? newest : "?");

    return text_sanitize(text);
}
