/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <glib/gstdio.h>

#include "engine/pager/placement.h"
#include "scratch-dir.h"
#include "util/error.h"

static const uint8_t instance[16] = {1, 2, 3};

static const char version_1[] = "[vmtier]\nversion=1\ninstance=01020300000000000000000000000000\n"
                                "blocks=2\n"
                                "[block 0]\nserial=7\nfirst-frame=0\nframes=100\n"
                                "[block 1]\nserial=9\nfirst-frame=1024\nframes=512\n";

static const char *make_dir(const char *record)
{
    const char *dir = scratch_dir();
    g_autofree char *path = g_build_filename(dir, "blocks", NULL);

    g_assert_true(!record || g_file_set_contents(path, record, -1, NULL));
    return dir;
}

static FrameIndex place(Placement *placement, uint64_t serial, FrameCount count)
{
    FrameRange frames = {0, count};

    g_assert_true(placement_place(placement, serial, &frames, NULL));
    return frames.first;
}

static void test_keeps_places_and_reuses_gaps(void)
{
    const char *dir = make_dir(NULL);
    g_autoptr(Placement) first = placement_create(dir, instance, NULL);

    g_assert_cmpuint(place(first, 1, 600), ==, 0);
    g_assert_cmpuint(place(first, 2, 512), ==, 1024);
    g_assert_cmpuint(place(first, 3, 512), ==, 1536);
    placement_remove(first, 2);

    g_autoptr(Placement) second = placement_open(dir, instance, NULL);

    g_assert_cmpuint(place(second, 3, 512), ==, 1536);
    g_assert_cmpuint(place(second, 4, 513), ==, 2048);
    g_assert_cmpuint(place(second, 5, 512), ==, 1024);
    g_assert_false(placement_place(second, 1, &(FrameRange){0, 601}, NULL));
    g_assert_false(placement_place(second, 6, &(FrameRange){0, VM_MAX_FRAMES}, NULL));
}

static void test_opens_version_1(void)
{
    g_autoptr(Placement) placement = placement_open(make_dir(version_1), instance, NULL);

    g_assert_cmpuint(place(placement, 9, 512), ==, 1024);
}

static void test_refuses_what_it_cannot_trust(void)
{
    static const char *const changes[][2] = {
        {"version=1", "version=2"},
        {"instance=01", "instance=11"},
        {"blocks=2", "blocks=1"},
        {"first-frame=1024", "first-frame=0"},
        {"frames=512", "frames=4294967295"},
        {"serial=9", "serial=x"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(changes); i++) {
        g_autoptr(GString) record = g_string_new(version_1);
        g_autoptr(GError) error = NULL;

        g_assert_cmpuint(g_string_replace(record, changes[i][0], changes[i][1], 1), ==, 1);
        g_assert_null(placement_open(make_dir(record->str), instance, &error));
        g_assert_error(error, VMTIER_ERROR, (i == 0 ? VMTIER_ERROR_VERSION : VMTIER_ERROR_INVALID));
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/placement/keeps-places-and-reuses-gaps", test_keeps_places_and_reuses_gaps);
    g_test_add_func("/placement/opens-version-1", test_opens_version_1);
    g_test_add_func("/placement/refuses-what-it-cannot-trust", test_refuses_what_it_cannot_trust);
    return g_test_run();
}
