/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "rig.h"

#include <fcntl.h>
#include <ftw.h>
#include <sched.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <xxhash.h>

#include "util/clock.h"
#include "util/crash.h"

void (*rig_hook)(const char *name);

void crash_point(const char *name)
{
    if (rig_hook)
        rig_hook(name);
}

static char *make_temporary(const char *parent)
{
    char *path = g_build_filename(parent, "vmtier-test-XXXXXX", NULL);

    g_assert_nonnull(g_mkdtemp(path));
    return path;
}

Rig *rig_new(void)
{
    Rig *rig = g_new0(Rig, 1);

    rig->dir = make_temporary("/dev/shm");
    rig->disk_root = make_temporary("/var/tmp");
    for (unsigned i = 0; i < RIG_TIERS; i++)
        rig->tier_paths[i] = g_strdup_printf("%s/tier%u", rig->disk_root, i);
    options_init(store_option_specs, &rig->options);
    rig->tiers = tiers_new(&rig->options);
    rig->context = store_context_new(STORE_CONTEXT_WORKER);
    rig->model = mmap(NULL, RIG_FRAMES * sizeof(ModelFrame), PROT_READ | PROT_WRITE,
                      MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    g_assert_true(rig->model != MAP_FAILED);
    rig->now_ns = clock_now_ns();
    return rig;
}

Rig *rig_new_started(void)
{
    Rig *rig = rig_new();

    rig_add_tier(rig, 0, 0);
    rig_create(rig);
    return rig;
}

void rig_free(Rig *rig)
{
    rig_hook = NULL;
    g_clear_pointer(&rig->store, store_close);
    tiers_free(rig->tiers);
    store_context_free(rig->context);
    munmap(rig->model, RIG_FRAMES * sizeof(ModelFrame));
    remove_tree(rig->dir);
    remove_tree(rig->disk_root);
    for (unsigned i = 0; i < RIG_TIERS; i++)
        g_free(rig->tier_paths[i]);
    g_free(rig->dir);
    g_free(rig->disk_root);
    g_free(rig);
}

Tier *rig_tier(const Rig *rig, unsigned number)
{
    TierList list;

    tiers_writable(rig->tiers, &list);
    for (unsigned i = 0; i < list.count; i++) {
        if (g_str_equal(list.tiers[i]->path, rig->tier_paths[number]))
            return list.tiers[i];
    }
    return NULL;
}

Tier *rig_add_tier(Rig *rig, unsigned number, uint64_t limit_bytes)
{
    g_autoptr(GError) error = NULL;

    tiers_add(rig->tiers, rig->tier_paths[number], limit_bytes, 0, &error);
    g_assert_no_error(error);
    /* Faster than any disk, so that the next tier goes behind this one. */
    Tier *tier = rig_tier(rig, number);
    tier->latency_ns = 2U << number;
    return tier;
}

void rig_create(Rig *rig)
{
    g_autoptr(GError) error = NULL;

    rig->store = store_create(rig->dir, "guest", rig->tiers, &rig->options, &error);
    g_assert_no_error(error);
    store_grow(rig->store, RIG_FRAMES, &error);
    g_assert_no_error(error);
}

void rig_stop(Rig *rig)
{
    g_clear_pointer(&rig->store, store_close);
    tiers_free(rig->tiers);
    rig->tiers = tiers_new(&rig->options);
}

void rig_open(Rig *rig)
{
    g_autoptr(GError) error = NULL;

    rig->store = store_open(rig->dir, rig->tiers, &rig->options, &error);
    g_assert_no_error(error);
    rig->now_ns = MAX(rig->now_ns, clock_now_ns());
}

static void count_loss(G_GNUC_UNUSED const char *domain, G_GNUC_UNUSED GLogLevelFlags level,
                       const char *message, void *count)
{
    g_assert_true(g_str_has_prefix(message, "the index word of frame"));
    ++*(unsigned *)count;
}

unsigned rig_open_damaged(Rig *rig, GError **error)
{
    unsigned losses = 0;
    GLogLevelFlags fatal = g_log_set_always_fatal(G_LOG_LEVEL_CRITICAL);
    unsigned handler = g_log_set_handler(NULL, G_LOG_LEVEL_WARNING, count_loss, &losses);

    rig->store = store_open(rig->dir, rig->tiers, &rig->options, error);
    g_log_remove_handler(NULL, handler);
    g_log_set_always_fatal(fatal);
    return losses;
}

void rig_restart(Rig *rig)
{
    rig_stop(rig);
    rig_open(rig);
}

void rig_settle(Rig *rig, unsigned seconds)
{
    unsigned calls = 0;

    /* The first round sees the pages before the time passes, the last one sees what is left. */
    for (unsigned round = 0; round < 3; round++) {
        rig->now_ns = MAX(rig->now_ns, clock_now_ns()) + (round == 1 ? seconds * NS_PER_SECOND : 0);
        while (store_maintain(rig->store, rig->context, rig->now_ns))
            g_assert_cmpuint(calls++, <, 100000);
    }
}

StoreStats rig_stats(const Rig *rig)
{
    StoreStats stats;

    store_stats(rig->store, &stats);
    return stats;
}

FrameCount rig_count(const Rig *rig, FrameRange range, StorePlace place)
{
    FrameCount count = 0;

    for (FrameCount i = 0; i < range.count; i++)
        count += store_place(rig->store, range.first + i) == place;
    return count;
}

uint64_t allocated_bytes(const char *dir, const char *prefix)
{
    g_autoptr(GDir) listing = g_dir_open(dir, 0, NULL);
    uint64_t total = 0;

    for (const char *name; listing && (name = g_dir_read_name(listing));) {
        g_autofree char *path = g_build_filename(dir, name, NULL);
        struct stat status;

        if (g_str_has_prefix(name, prefix) && stat(path, &status) == 0)
            total += status.st_blocks * 512;
    }
    return total;
}

char *dir_digest(const char *dir)
{
    g_autoptr(GDir) listing = g_dir_open(dir, 0, NULL);
    uint64_t sum = 0;

    for (const char *name; (name = g_dir_read_name(listing));) {
        g_autofree char *path = g_build_filename(dir, name, NULL);
        char *contents;
        size_t length;

        g_assert_true(g_file_get_contents(path, &contents, &length, NULL));
        sum += XXH3_64bits_withSeed(contents, length, g_str_hash(name));
        g_free(contents);
    }
    return g_strdup_printf("%" G_GINT64_MODIFIER "x", sum);
}

static int remove_one(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status;
    (void)type;
    (void)walk;
    umount2(path, MNT_DETACH | UMOUNT_NOFOLLOW);
    return remove(path);
}

void remove_tree(const char *path)
{
    nftw(path, remove_one, 8, FTW_DEPTH | FTW_PHYS);
}

bool mount_small(const char *dir, uint64_t size_bytes)
{
    g_autofree char *options = g_strdup_printf("size=%" G_GUINT64_FORMAT, size_bytes);

    g_mkdir_with_parents(dir, 0700);
    if (unshare(CLONE_NEWNS) == 0 && mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0 &&
        mount("none", dir, "tmpfs", 0, options) == 0)
        return true;
    g_test_skip("mounting a small tmpfs needs root");
    return false;
}

void add_tests(const char *prefix, const NamedTest *tests)
{
    for (; tests->name; tests++) {
        g_autofree char *path = g_strconcat(prefix, tests->name, NULL);

        g_test_add_func(path, tests->run);
    }
}
