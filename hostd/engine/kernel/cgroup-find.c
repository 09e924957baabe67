/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Which cgroup a VM is in, and whether it shares it. */
#include "engine/kernel/cgroup.h"

#include <string.h>

#include "util/error.h"

static char *read_file(const char *dir, const char *name)
{
    g_autofree char *path = g_build_filename(dir, name, NULL);
    char *text = NULL;

    g_file_get_contents(path, &text, NULL, NULL);
    return text;
}

static bool is_threaded(const char *path)
{
    g_autofree char *type = read_file(path, "cgroup.type");

    return g_strcmp0(type, "threaded\n") == 0;
}

char *cgroup_of_process(pid_t pid, GError **error)
{
    g_autofree char *proc = g_strdup_printf("/proc/%d", (int)pid);
    g_autofree char *text = read_file(proc, "cgroup");
    g_auto(GStrv) lines = g_strsplit(text ? text : "", "\n", 0);
    g_autofree char *path = NULL;

    for (char **line = lines; *line && !path; line++)
        if (g_str_has_prefix(*line, "0::/") && !strstr(*line, "/../"))
            path = g_strconcat(CGROUP_MOUNT, *line + strlen("0::"), NULL);
    if (!path || !g_file_test(CGROUP_MOUNT "/cgroup.controllers", G_FILE_TEST_EXISTS)) {
        fail(error, VMTIER_ERROR_FAILED,
             "the host does not use cgroup v2; boot it with systemd.unified_cgroup_hierarchy=1");
        return NULL;
    }
    /* libvirt sorts QEMU's threads into cgroups below the one that is charged. */
    while (is_threaded(path))
        *strrchr(path, '/') = '\0';
    return g_steal_pointer(&path);
}

/* KVM and vhost put kernel threads into the VM's cgroup. Those run no program. */
static bool is_helper(const char *pid)
{
    static const char *const helpers[] = {"swtpm",          "virtiofsd",      "passt",
                                          "passt.avx2",     "slirp-helper",   "dbus-daemon",
                                          "qemu-pr-helper", "vhost-user-gpu", "nbdkit"};
    g_autofree char *link = g_build_filename("/proc", pid, "exe", NULL);
    g_autoptr(GError) error = NULL;
    g_autofree char *program = g_file_read_link(link, &error);

    if (!program)
        return g_error_matches(error, G_FILE_ERROR, G_FILE_ERROR_NOENT);
    if (g_str_has_suffix(program, " (deleted)"))
        *strrchr(program, ' ') = '\0';

    g_autofree char *name = g_path_get_basename(program);

    for (size_t i = 0; i < G_N_ELEMENTS(helpers); i++)
        if (g_str_equal(name, helpers[i]))
            return true;
    return false;
}

static bool has_only_threads_below(const char *path)
{
    g_autoptr(GDir) entries = g_dir_open(path, 0, NULL);

    for (const char *name; entries && (name = g_dir_read_name(entries));) {
        g_autofree char *child = g_build_filename(path, name, NULL);

        if (g_file_test(child, G_FILE_TEST_IS_DIR) && !is_threaded(child))
            return false;
    }
    return entries != NULL;
}

bool cgroup_holds_alone(const char *path, pid_t pid, GError **error)
{
    g_autofree char *own = g_strdup_printf("%d", (int)pid);
    g_autofree char *text = read_file(path, "cgroup.procs");
    g_auto(GStrv) members = g_strsplit(text ? text : "", "\n", 0);
    bool alone = g_strv_contains((const char *const *)members, own) && has_only_threads_below(path);

    for (char **member = members; *member && alone; member++)
        alone = !**member || g_str_equal(*member, own) || is_helper(*member);
    return alone || fail(error, VMTIER_ERROR_FAILED,
                         "it does not have the cgroup %s to itself; run it under qemu:///system, "
                         "and keep other processes out",
                         path);
}
