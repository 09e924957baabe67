/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/placement.h"

#include "util/error.h"
#include "util/record.h"

#define FORMAT_VERSION 1
#define BLOCK_PREFIX   "block "

static char *path_in(const char *dir)
{
    return g_build_filename(dir, "blocks", NULL);
}

bool placement_exists(const char *dir)
{
    g_autofree char *path = path_in(dir);

    return g_file_test(path, G_FILE_TEST_EXISTS);
}

void placement_delete(const char *dir)
{
    g_autofree char *path = path_in(dir);

    unlink(path);
}

static Placement *placement_new(const char *dir, const uint8_t instance[16])
{
    Placement *placement = g_new0(Placement, 1);
    GString *hex = g_string_new(NULL);

    for (unsigned i = 0; i < 16; i++)
        g_string_append_printf(hex, "%02x", instance[i]);
    placement->instance = g_string_free(hex, false);
    placement->path = path_in(dir);
    placement->places = g_array_new(false, false, sizeof(Place));
    return placement;
}

void placement_free(Placement *placement)
{
    g_free(placement->path);
    g_free(placement->instance);
    g_array_unref(placement->places);
    g_free(placement);
}

static bool save(const Placement *placement, GError **error)
{
    g_autoptr(GKeyFile) record = record_new(FORMAT_VERSION);

    g_key_file_set_string(record, RECORD_GROUP, "instance", placement->instance);
    g_key_file_set_uint64(record, RECORD_GROUP, "blocks", placement->places->len);
    for (unsigned i = 0; i < placement->places->len; i++) {
        const Place *place = &g_array_index(placement->places, Place, i);
        g_autofree char *group = g_strdup_printf(BLOCK_PREFIX "%u", i);

        g_key_file_set_uint64(record, group, "serial", place->serial);
        g_key_file_set_uint64(record, group, "first-frame", place->frames.first);
        g_key_file_set_uint64(record, group, "frames", place->frames.count);
    }
    return record_save(record, placement->path, error);
}

Placement *placement_create(const char *dir, const uint8_t instance[16], GError **error)
{
    g_autoptr(Placement) placement = placement_new(dir, instance);

    return save(placement, error) ? g_steal_pointer(&placement) : NULL;
}

static uint64_t aligned_end(FrameRange frames)
{
    return frames_align((uint64_t)frames.first + frames.count);
}

static bool load_places(Placement *placement, GKeyFile *record)
{
    uint64_t blocks = g_key_file_get_uint64(record, RECORD_GROUP, "blocks", NULL);
    uint64_t free_from = 0;
    gsize groups;

    g_strfreev(g_key_file_get_groups(record, &groups));
    if (groups != blocks + 1)
        return false;
    for (unsigned i = 0; i < blocks; i++) {
        g_autofree char *group = g_strdup_printf(BLOCK_PREFIX "%u", i);
        uint64_t serial = g_key_file_get_uint64(record, group, "serial", NULL);
        uint64_t first = g_key_file_get_uint64(record, group, "first-frame", NULL);
        uint64_t count = g_key_file_get_uint64(record, group, "frames", NULL);
        Place place = {serial, {(FrameIndex)first, (FrameCount)count}};

        if (serial == 0 || count == 0 || first < free_from || first % FRAME_ALIGNMENT != 0 ||
            first > VM_MAX_FRAMES || count > VM_MAX_FRAMES - first)
            return false;
        g_array_append_val(placement->places, place);
        free_from = aligned_end(place.frames);
    }
    return true;
}

Placement *placement_open(const char *dir, const uint8_t instance[16], GError **error)
{
    g_autoptr(Placement) placement = placement_new(dir, instance);
    g_autoptr(GKeyFile) record = record_load(placement->path, FORMAT_VERSION, error);

    if (!record)
        return NULL;

    g_autofree char *owner = g_key_file_get_string(record, RECORD_GROUP, "instance", NULL);

    if (g_strcmp0(owner, placement->instance) != 0) {
        fail(error, VMTIER_ERROR_INVALID, "the store in %s belongs to another VM", dir);
        return NULL;
    }
    if (!load_places(placement, record)) {
        fail(error, VMTIER_ERROR_INVALID, "%s is damaged", placement->path);
        return NULL;
    }
    return g_steal_pointer(&placement);
}

static int index_of(const Placement *placement, uint64_t serial)
{
    for (unsigned i = 0; i < placement->places->len; i++)
        if (g_array_index(placement->places, Place, i).serial == serial)
            return (int)i;
    return -1;
}

bool placement_place(Placement *placement, uint64_t serial, FrameRange *frames, GError **error)
{
    GArray *places = placement->places;
    int known = index_of(placement, serial);
    uint64_t first = 0;
    unsigned at = 0;

    if (known >= 0) {
        FrameRange before = g_array_index(places, Place, known).frames;

        frames->first = before.first;
        return before.count == frames->count ||
               fail(error, VMTIER_ERROR_INVALID, "a block of its RAM has changed in size");
    }
    while (at < places->len &&
           first + frames->count > g_array_index(places, Place, at).frames.first)
        first = aligned_end(g_array_index(places, Place, at++).frames);
    if (first + frames->count > VM_MAX_FRAMES)
        return fail(error, VMTIER_ERROR_INVALID, "it has more than %u pages of RAM", VM_MAX_FRAMES);
    frames->first = (FrameIndex)first;
    g_array_insert_vals(places, at, &(Place){serial, *frames}, 1);
    if (save(placement, error))
        return true;
    g_array_remove_index(places, at);
    return false;
}

void placement_remove(Placement *placement, uint64_t serial)
{
    int index = index_of(placement, serial);

    if (index < 0)
        return;
    g_array_remove_index(placement->places, (unsigned)index);
    /* If this fails, the next daemon finds the block missing and removes it again. */
    save(placement, NULL);
}
