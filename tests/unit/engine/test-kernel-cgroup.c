/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A directory of plain files stands in for the cgroup. The lab has the real one. */
#include <glib/gstdio.h>
#include <string.h>

#include "engine/kernel/cgroup.h"
#include "scratch-dir.h"
#include "util/brake.h"
#include "util/error.h"
#include "util/frame.h"

typedef struct {
    char *root;
    char *path;
    char *vm_dir;
} Fixture;

static void assert_holds(const char *dir, const char *name, const char *expected)
{
    g_autofree char *path = g_build_filename(dir, name, NULL);
    g_autofree char *text = NULL;

    g_file_get_contents(path, &text, NULL, NULL);
    g_assert_cmpstr(text, ==, expected);
}

static void make_cgroup(const char *path, pid_t neighbour)
{
    g_autofree char *members = g_strdup_printf("%d\n%d\n", getpid(), neighbour);

    scratch_put(path, "cgroup.procs", members);
    scratch_put(path, "memory.reclaim", "");
    scratch_put(path, "memory.min", "4096\n");
    scratch_put(path, "memory.high", "max\n");
    scratch_put(path, "memory.swap.max", "max\n");
    scratch_put(path, "memory.zswap.max", "max\n");
}

static void set_up(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    fixture->root = g_strdup(scratch_dir());
    fixture->path = g_build_filename(fixture->root, "cgroup", NULL);
    fixture->vm_dir = g_build_filename(fixture->root, "vm", NULL);
    /* No process has that number, so like a kernel thread it runs no program. */
    make_cgroup(fixture->path, G_MAXINT);
    scratch_put(fixture->vm_dir, "vm", "");
}

static void tear_down(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    g_free(fixture->root);
    g_free(fixture->path);
    g_free(fixture->vm_dir);
}

static Cgroup *open_and_change(const Fixture *fixture)
{
    Cgroup *cgroup = cgroup_open(fixture->path, getpid(), fixture->vm_dir, NULL);

    g_assert_nonnull(cgroup);
    g_assert_true(cgroup_set(cgroup, CGROUP_MIN, 8192, NULL));
    g_assert_true(cgroup_set(cgroup, CGROUP_MIN, 12288, NULL));
    g_assert_true(cgroup_set(cgroup, CGROUP_ZSWAP_MAX, 0, NULL));
    g_assert_true(cgroup_set(cgroup, CGROUP_ZSWAP_WRITEBACK, 0, NULL));
    assert_holds(fixture->path, "memory.min", "12288\n");
    assert_holds(fixture->path, "memory.zswap.max", "0\n");
    assert_holds(fixture->path, "memory.zswap.writeback", NULL);
    return cgroup;
}

static void test_puts_back(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    g_autoptr(Cgroup) cgroup = open_and_change(fixture);

    g_assert_cmpuint(cgroup_original(cgroup, CGROUP_MIN), ==, 4096);
    scratch_put(fixture->path, "memory.swap.max", "65536\n");
    cgroup_let_go(cgroup);
    g_assert_false(cgroup_set(cgroup, CGROUP_MIN, 8192, NULL));
    assert_holds(fixture->path, "memory.min", "4096\n");
    assert_holds(fixture->path, "memory.zswap.max", "max\n");
    assert_holds(fixture->path, "memory.swap.max", "65536\n");
    assert_holds(fixture->vm_dir, "cgroup", NULL);
}

static void test_successor(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    g_autoptr(Cgroup) cgroup = open_and_change(fixture);

    g_assert_true(cgroup_put_back(fixture->vm_dir, NULL));
    assert_holds(fixture->path, "memory.min", "4096\n");
    assert_holds(fixture->path, "memory.zswap.max", "max\n");
}

static void test_records_first(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    g_autofree char *missing = g_build_filename(fixture->root, "missing", NULL);
    g_autoptr(Cgroup) cgroup = cgroup_open(fixture->path, getpid(), missing, NULL);

    for (int attempt = 0; attempt < 2; attempt++)
        g_assert_false(cgroup_set(cgroup, CGROUP_MIN, 8192, NULL));
    assert_holds(fixture->path, "memory.min", "4096\n");
}

static void test_namesake(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    g_autoptr(Cgroup) cgroup = open_and_change(fixture);
    g_autofree char *old = g_strconcat(fixture->path, ".old", NULL);

    g_assert_cmpint(g_rename(fixture->path, old), ==, 0);
    scratch_put(fixture->path, "memory.min", "777\n");
    g_assert_true(cgroup_put_back(fixture->vm_dir, NULL));
    assert_holds(fixture->path, "memory.min", "777\n");
}

static void test_unknown_version(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    static const char record[] = "[vmtier]\nversion=2\n";
    g_autoptr(GError) error = NULL;

    scratch_put(fixture->vm_dir, "cgroup", record);
    g_assert_false(cgroup_put_back(fixture->vm_dir, &error));
    g_assert_error(error, VMTIER_ERROR, VMTIER_ERROR_VERSION);
    assert_holds(fixture->vm_dir, "cgroup", record);
}

static void test_shared(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    g_autofree char *child = g_build_filename(fixture->path, "child", NULL);

    scratch_put(child, "cgroup.type", "threaded\n");
    g_assert_true(cgroup_holds_alone(fixture->path, getpid(), NULL));
    g_assert_false(cgroup_holds_alone(fixture->path, getppid(), NULL));

    scratch_put(child, "cgroup.type", "domain\n");
    g_assert_null(cgroup_open(fixture->path, getpid(), fixture->vm_dir, NULL));

    scratch_put(child, "cgroup.type", "threaded\n");
    make_cgroup(fixture->path, getppid());
    g_assert_null(cgroup_open(fixture->path, getpid(), fixture->vm_dir, NULL));
}

static void test_usage(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    g_autoptr(Cgroup) cgroup = cgroup_open(fixture->path, getpid(), fixture->vm_dir, NULL);
    SwapUsage usage;

    scratch_put(fixture->path, "memory.stat",
                "anon 1000\nfile 700\nshmem 200\nzswap 30\nzswapped 90\nswapcached 400\n"
                "inactive_anon 500\nactive_anon 950\n");
    cgroup_read_usage(cgroup, &usage);
    g_assert_cmpuint(usage.zswap_bytes, ==, 30);
    g_assert_cmpuint(usage.zswapped_bytes, ==, 90);
    g_assert_cmpuint(usage.cached_bytes, ==, 250);
    g_assert_cmpuint(usage.file_bytes, ==, 500);
    g_assert_cmpuint(usage.zero_bytes, ==, 0);
}

static void brake_at(const Fixture *fixture, Cgroup *cgroup, uint64_t current_mib,
                     uint64_t high_mib)
{
    g_autofree char *current = g_strdup_printf("%" G_GUINT64_FORMAT "\n", current_mib * MIB);
    g_autofree char *high = g_strdup_printf("%" G_GUINT64_FORMAT "\n", brake_near(high_mib * MIB));

    scratch_put(fixture->path, "memory.current", current);
    cgroup_brake(cgroup, 8 * MIB, false);
    assert_holds(fixture->path, "memory.high", high);
}

static void test_brake(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    g_autoptr(Cgroup) cgroup = cgroup_open(fixture->path, getpid(), fixture->vm_dir, NULL);

    brake_at(fixture, cgroup, 100, 108);
    brake_at(fixture, cgroup, 106, 108);
    brake_at(fixture, cgroup, 90, 98);
    cgroup_brake(cgroup, 30 * MIB, true);
    brake_at(fixture, cgroup, 200, 120);
    cgroup_lift_brake(cgroup);
    assert_holds(fixture->path, "memory.high", "max\n");

    brake_at(fixture, cgroup, 200, 208);
    g_assert_true(cgroup_put_back(fixture->vm_dir, NULL));
    assert_holds(fixture->path, "memory.high", "max\n");

    cgroup_let_go(cgroup);
    cgroup_brake(cgroup, 0, true);
    assert_holds(fixture->path, "memory.high", "max\n");
}

static void test_own_high(Fixture *fixture, G_GNUC_UNUSED const void *data)
{
    g_autoptr(Cgroup) cgroup = cgroup_open(fixture->path, getpid(), fixture->vm_dir, NULL);

    brake_at(fixture, cgroup, 100, 108);
    scratch_put(fixture->path, "memory.high", "1073741824\n");
    cgroup_brake(cgroup, 0, true);
    cgroup_lift_brake(cgroup);
    cgroup_let_go(cgroup);
    assert_holds(fixture->path, "memory.high", "1073741824\n");
}

static void add(const char *name, void (*test)(Fixture *fixture, const void *data))
{
    g_autofree char *path = g_strconcat("/kernel/cgroup/", name, NULL);

    g_test_add(path, Fixture, NULL, set_up, test, tear_down);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    add("puts-back-what-it-changed-and-no-more", test_puts_back);
    add("successor-puts-back-from-the-record", test_successor);
    add("changes-nothing-that-it-cannot-record", test_records_first);
    add("leaves-a-later-cgroup-of-the-same-name-alone", test_namesake);
    add("keeps-a-record-of-an-unknown-version", test_unknown_version);
    add("refuses-a-cgroup-that-holds-more-than-the-vm", test_shared);
    add("counts-only-unmapped-swap-cache", test_usage);
    add("brake-rises-only-if-it-may-and-is-put-back", test_brake);
    add("brake-leaves-an-operators-memory-high-alone", test_own_high);
    return g_test_run();
}
