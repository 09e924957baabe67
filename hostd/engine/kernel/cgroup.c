/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/kernel/cgroup.h"

#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "util/brake.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/frame.h"
#include "util/lock.h"
#include "util/process.h"
#include "util/record.h"

#define RECORD_NAME    "cgroup"
#define RECORD_VERSION 1
#define ORIGINALS      "originals"

static const char *const file_names[CGROUP_SETTING_COUNT] = {
    [CGROUP_MIN] = "memory.min",
    [CGROUP_HIGH] = "memory.high",
    [CGROUP_SWAP_MAX] = "memory.swap.max",
    [CGROUP_ZSWAP_MAX] = "memory.zswap.max",
    [CGROUP_ZSWAP_WRITEBACK] = "memory.zswap.writeback",
};

struct Cgroup {
    char *path;
    char *vm_dir;
    int dir;
    bool has[CGROUP_SETTING_COUNT];

    pthread_mutex_t lock;
    GKeyFile *record;
    bool let_go;
};

static int read_text(int dir, const char *name, char *text, size_t size)
{
    auto_fd fd = openat(dir, name, O_RDONLY | O_CLOEXEC);
    ssize_t length = fd < 0 ? -1 : read(fd, text, size - 1);

    text[MAX(length, 0)] = '\0';
    return length < 0 ? -errno : 0;
}

static int write_text(int dir, const char *name, const char *text)
{
    auto_fd fd = openat(dir, name, O_WRONLY | O_TRUNC | O_CLOEXEC);

    return fd < 0 || write(fd, text, strlen(text)) < 0 ? -errno : 0;
}

static int read_setting(int dir, CgroupSetting setting, uint64_t *value)
{
    char text[32];
    int status = read_text(dir, file_names[setting], text, sizeof text);

    *value = g_str_has_prefix(text, "max") ? CGROUP_MAX : g_ascii_strtoull(text, NULL, 10);
    return status;
}

static int write_setting(int dir, CgroupSetting setting, uint64_t value)
{
    char text[32] = "max\n";

    if (value != CGROUP_MAX)
        g_snprintf(text, sizeof text, "%" PRIu64 "\n", value);
    return write_text(dir, file_names[setting], text);
}

/* Tells a cgroup from a later one of the same name. */
static uint64_t identity(int dir)
{
    struct stat status;

    return fstat(dir, &status) == 0 ? status.st_ino : 0;
}

Cgroup *cgroup_open(const char *path, pid_t pid, const char *vm_dir, GError **error)
{
    auto_fd dir = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    if (!cgroup_holds_alone(path, pid, error))
        return NULL;
    if (dir < 0 || faccessat(dir, "memory.reclaim", W_OK, AT_EACCESS) < 0) {
        if (errno == ENOENT)
            fail(error, VMTIER_ERROR_FAILED,
                 "its cgroup %s has no memory controller; add \"memory\" to cgroup_controllers in "
                 "libvirt's qemu.conf",
                 path);
        else
            fail_errno(error, "cannot write to its cgroup %s", path);
        return NULL;
    }

    Cgroup *cgroup = g_new0(Cgroup, 1);

    cgroup->path = g_strdup(path);
    cgroup->vm_dir = g_strdup(vm_dir);
    cgroup->dir = g_steal_fd(&dir);
    lock_init(&cgroup->lock);
    cgroup->record = record_new(RECORD_VERSION);
    g_key_file_set_string(cgroup->record, RECORD_GROUP, "path", path);
    g_key_file_set_uint64(cgroup->record, RECORD_GROUP, "inode", identity(cgroup->dir));
    for (CgroupSetting setting = 0; setting < CGROUP_SETTING_COUNT; setting++)
        cgroup->has[setting] = faccessat(cgroup->dir, file_names[setting], F_OK, 0) == 0;
    return cgroup;
}

Cgroup *cgroup_open_process(pid_t pid, const char *vm_dir, GError **error)
{
    g_autofree char *path = cgroup_of_process(pid, error);

    return path ? cgroup_open(path, pid, vm_dir, error) : NULL;
}

void cgroup_free(Cgroup *cgroup)
{
    cgroup_let_go(cgroup);
    pthread_mutex_destroy(&cgroup->lock);
    g_key_file_unref(cgroup->record);
    fd_clear(&cgroup->dir);
    g_free(cgroup->vm_dir);
    g_free(cgroup->path);
    g_free(cgroup);
}

const char *cgroup_path(const Cgroup *cgroup)
{
    return cgroup->path;
}

bool cgroup_has(const Cgroup *cgroup, CgroupSetting setting)
{
    return cgroup->has[setting];
}

static bool is_recorded(GKeyFile *record, CgroupSetting setting)
{
    return g_key_file_has_key(record, ORIGINALS, file_names[setting], NULL);
}

static uint64_t recorded(GKeyFile *record, CgroupSetting setting)
{
    return g_key_file_get_uint64(record, ORIGINALS, file_names[setting], NULL);
}

uint64_t cgroup_original(Cgroup *cgroup, CgroupSetting setting)
{
    uint64_t value;

    LOCK_SCOPE(&cgroup->lock);
    if (is_recorded(cgroup->record, setting))
        return recorded(cgroup->record, setting);
    return read_setting(cgroup->dir, setting, &value) == 0 ? value : CGROUP_MAX;
}

static bool remember(Cgroup *cgroup, CgroupSetting setting, uint64_t value, GError **error)
{
    g_autofree char *path = g_build_filename(cgroup->vm_dir, RECORD_NAME, NULL);

    g_key_file_set_uint64(cgroup->record, ORIGINALS, file_names[setting], value);
    if (record_save(cgroup->record, path, error))
        return true;
    g_key_file_remove_key(cgroup->record, ORIGINALS, file_names[setting], NULL);
    return false;
}

bool cgroup_set(Cgroup *cgroup, CgroupSetting setting, uint64_t value, GError **error)
{
    uint64_t present;

    if (!cgroup->has[setting])
        return true;
    LOCK_SCOPE(&cgroup->lock);
    if (cgroup->let_go)
        return fail(error, VMTIER_ERROR_FAILED, "%s has been put back", cgroup->path);
    if (read_setting(cgroup->dir, setting, &present) < 0)
        return fail_errno(error, "cannot read %s/%s", cgroup->path, file_names[setting]);
    if (present == value)
        return true;
    if (!is_recorded(cgroup->record, setting) && !remember(cgroup, setting, present, error))
        return false;
    if (write_setting(cgroup->dir, setting, value) < 0)
        return fail_errno(error, "cannot write %s/%s", cgroup->path, file_names[setting]);
    return true;
}

uint64_t cgroup_swap_bytes(const Cgroup *cgroup)
{
    char text[32] = "";

    read_text(cgroup->dir, "memory.swap.current", text, sizeof text);
    return g_ascii_strtoull(text, NULL, 10);
}

void cgroup_cap_swap(Cgroup *cgroup, uint64_t more_bytes)
{
    uint64_t cap_bytes;

    if (read_setting(cgroup->dir, CGROUP_SWAP_MAX, &cap_bytes) == 0)
        cgroup_set(cgroup, CGROUP_SWAP_MAX, MIN(cap_bytes, cgroup_swap_bytes(cgroup) + more_bytes),
                   NULL);
}

static int lift_brake(int dir)
{
    uint64_t high_bytes;
    int status = read_setting(dir, CGROUP_HIGH, &high_bytes);

    return status == 0 && is_brake(high_bytes) ? write_setting(dir, CGROUP_HIGH, CGROUP_MAX)
                                               : status;
}

void cgroup_lift_brake(const Cgroup *cgroup)
{
    lift_brake(cgroup->dir);
}

static bool may_brake(Cgroup *cgroup)
{
    LOCK_SCOPE(&cgroup->lock);
    return !cgroup->let_go && (is_recorded(cgroup->record, CGROUP_HIGH) ||
                               remember(cgroup, CGROUP_HIGH, CGROUP_MAX, NULL));
}

void cgroup_brake(Cgroup *cgroup, uint64_t more_bytes, bool may_rise)
{
    char text[32];
    uint64_t high_bytes;

    if (read_text(cgroup->dir, "memory.current", text, sizeof text) < 0 ||
        read_setting(cgroup->dir, CGROUP_HIGH, &high_bytes) < 0 ||
        (high_bytes != CGROUP_MAX && !is_brake(high_bytes)))
        return;

    uint64_t wanted_bytes = brake_near(g_ascii_strtoull(text, NULL, 10) + more_bytes);

    if (wanted_bytes == high_bytes || (wanted_bytes > high_bytes && !may_rise) ||
        !may_brake(cgroup))
        return;
    /* Without the lock, so the settings may be put back meanwhile. */
    write_setting(cgroup->dir, CGROUP_HIGH, wanted_bytes);
    if (!may_brake(cgroup))
        lift_brake(cgroup->dir);
}

void cgroup_let_go(Cgroup *cgroup)
{
    g_autoptr(GError) error = NULL;

    LOCK_SCOPE(&cgroup->lock);
    if (!cgroup->let_go && !cgroup_put_back(cgroup->vm_dir, &error))
        g_warning("%s", error->message);
    cgroup->let_go = true;
}

static bool write_originals(GKeyFile *record, GError **error)
{
    g_autofree char *path = g_key_file_get_string(record, RECORD_GROUP, "path", NULL);
    auto_fd dir = open(path ? path : "", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool done = true;

    if (dir < 0)
        return errno == ENOENT || fail_errno(error, "cannot put back the settings of %s", path);
    if (identity(dir) != g_key_file_get_uint64(record, RECORD_GROUP, "inode", NULL))
        return true;
    for (CgroupSetting setting = 0; setting < CGROUP_SETTING_COUNT; setting++) {
        if (!is_recorded(record, setting))
            continue;

        int status = setting == CGROUP_HIGH
                         ? lift_brake(dir)
                         : write_setting(dir, setting, recorded(record, setting));

        /* Those two mean that the cgroup is being removed. */
        if (status < 0 && status != -ENOENT && status != -ENODEV && done)
            done = fail_errno(error, "cannot put back %s/%s", path, file_names[setting]);
    }
    return done;
}

bool cgroup_put_back(const char *vm_dir, GError **error)
{
    g_autofree char *path = g_build_filename(vm_dir, RECORD_NAME, NULL);

    if (access(path, F_OK) < 0 && errno == ENOENT)
        return true;

    g_autoptr(GKeyFile) record = record_load(path, RECORD_VERSION, error);

    if (!record || !write_originals(record, error))
        return false;
    return unlink(path) == 0 || fail_errno(error, "cannot remove %s", path);
}

/* The text starts with a newline. 0 for a key that this kernel lacks. */
static uint64_t stat_value(const char *text, const char *key)
{
    char label[32];

    g_snprintf(label, sizeof label, "\n%s ", key);
    return number_after(text, label);
}

void cgroup_read_usage(const Cgroup *cgroup, SwapUsage *usage)
{
    char text[4096] = "\n";

    read_text(cgroup->dir, "memory.stat", text + 1, sizeof text - 1);

    /* The anonymous lists hold what is mapped, what is shared, and the swap cache. */
    uint64_t shared_bytes = stat_value(text, "shmem");
    uint64_t unmapped_bytes =
        size_less(stat_value(text, "active_anon") + stat_value(text, "inactive_anon"),
                  stat_value(text, "anon") + shared_bytes);
    uint64_t cached_bytes = stat_value(text, "swapcached");

    *usage = (SwapUsage){
        .zswapped_bytes = stat_value(text, "zswapped"),
        .zswap_bytes = stat_value(text, "zswap"),
        .zero_bytes = frames_to_bytes(
            size_less(stat_value(text, "swpout_zero"), stat_value(text, "swpin_zero"))),
        .cached_bytes = MIN(unmapped_bytes, cached_bytes),
        .unmapped_shared_bytes = size_less(shared_bytes, stat_value(text, "file_mapped")),
        .writing_bytes = stat_value(text, "file_writeback"),
        .file_bytes = size_less(stat_value(text, "file"), shared_bytes),
        .pushed_bytes = frames_to_bytes(stat_value(text, "zswpwb")),
        .loaded_bytes = frames_to_bytes(stat_value(text, "zswpin")),
        .huge_bytes = stat_value(text, "anon_thp"),
    };
}

int cgroup_reclaim(const Cgroup *cgroup, uint64_t size_bytes)
{
    char text[64];

    /* Guest RAM rather than file cache. Kernels before 6.11 take the size alone. */
    g_snprintf(text, sizeof text, "%" PRIu64 " swappiness=200", size_bytes);

    int status = write_text(cgroup->dir, "memory.reclaim", text);

    *strchr(text, ' ') = '\0';
    return status == -EINVAL ? write_text(cgroup->dir, "memory.reclaim", text) : status;
}
