/* SPDX-License-Identifier: GPL-2.0-or-later */
/* In place of G_TEST_OPTION_ISOLATE_DIRS, which leaks from the second test on. */
#pragma once

#include <ftw.h>
#include <glib.h>
#include <stdio.h>

static inline int scratch_remove_one(const char *path, G_GNUC_UNUSED const struct stat *status,
                                     G_GNUC_UNUSED int kind, G_GNUC_UNUSED struct FTW *place)
{
    return remove(path);
}

static inline void scratch_remove(void *dir)
{
    nftw(dir, scratch_remove_one, 8, FTW_DEPTH | FTW_PHYS);
    g_free(dir);
}

/* A new directory that lasts to the end of the current test. */
static inline const char *scratch_dir(void)
{
    char *dir = g_dir_make_tmp("vmtier-XXXXXX", NULL);

    g_assert_nonnull(dir);
    g_test_queue_destroy(scratch_remove, dir);
    return dir;
}

static inline void scratch_put(const char *dir, const char *name, const char *text)
{
    g_autofree char *path = g_build_filename(dir, name, NULL);

    g_assert_cmpint(g_mkdir_with_parents(dir, 0700), ==, 0);
    g_assert_true(
        g_file_set_contents_full(path, text, -1, G_FILE_SET_CONTENTS_CONSISTENT, 0600, NULL));
}
