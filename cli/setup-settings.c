/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * `vmtier setup`: the kernel's settings. One is the operator's, and stays, if a file of theirs or
 * the kernel's command line names it, or if it has a value that is neither the kernel's nor ours.
 */
#include <fcntl.h>
#include <string.h>
#include <sys/utsname.h>

#include "engine/kernel/swap.h"
#include "setup.h"
#include "util/error.h"
#include "util/fd.h"

#define SYSFS_FILE  "/etc/tmpfiles.d/vmtier.conf"
#define SYSCTL_FILE "/etc/sysctl.d/50-vmtier.conf"

typedef struct {
    const char *topic;
    const char *path;
    const char *sysctl;    /* its name, if it is one */
    const char *pattern;   /* how a file or the command line names it */
    const char *usual;     /* its value at boot, unless the kernel was built with another */
    const char *option;    /* of the kernel's build, that would say so */
    const char *wanted[4]; /* the best first */
    const char *prefix;    /* of the module that a value needs; NULL if they need none */
    const char *purpose;
} Setting;

/* Switching zswap on comes after its choices, so that it makes one pool only. */
static const Setting settings[] = {
    {"compressor",
     ZSWAP_DIR "compressor",
     NULL,
     "zswap(\\.|/parameters/)compressor",
     "lzo",
     "CONFIG_ZSWAP_COMPRESSOR_DEFAULT",
     {"zstd", "lz4", "lzo"},
     "crypto-",
     "for zswap"},
    {"allocator",
     ZSWAP_DIR "zpool",
     NULL,
     "zswap(\\.|/parameters/)zpool",
     "zbud",
     "CONFIG_ZSWAP_ZPOOL_DEFAULT",
     {"zsmalloc", "zbud"},
     "zpool-",
     "for zswap"},
    {"zswap",
     ZSWAP_DIR "enabled",
     NULL,
     "zswap(\\.|/parameters/)enabled",
     "N",
     NULL,
     {"Y"},
     NULL,
     "so that LC pages are compressed"},
    {"readahead",
     READAHEAD_PATH,
     "vm.page-cluster",
     "vm[./]page[-_]cluster",
     "3",
     NULL,
     {"0"},
     NULL,
     "so that a swap-in reads one page"},
    {"khugepaged",
     READ_BACK_PATH,
     NULL,
     "khugepaged/max_ptes_swap",
     "64",
     NULL,
     {"0"},
     NULL,
     "so that it reads no evicted page back"},
};

static char *value_at_boot(const Setting *setting)
{
    struct utsname system;

    uname(&system);

    g_autofree char *path = g_strconcat("/boot/config-", system.release, NULL);
    g_autofree char *config = setup_read(path);
    g_autofree char *start = g_strdup_printf("\n%s=\"", setting->option ? setting->option : "");
    const char *line = strstr(config, start);

    line = line ? line + strlen(start) : setting->usual;
    return g_strndup(line, strcspn(line, "\""));
}

static bool kernel_has(const char *prefix, const char *name)
{
    g_autofree char *alias = g_strconcat(prefix, name, NULL);
    g_autofree char *loaded = g_strconcat("/sys/module/", name, NULL);
    g_autofree char *line = g_strdup_printf("^name +: %s$", name);
    g_autofree char *listed = setup_find_line((const char *[]){"/proc/crypto", NULL}, NULL, line);

    return listed || access(loaded, F_OK) == 0 ||
           setup_run(NULL, "modprobe", "--dry-run", alias, NULL);
}

/* NULL if the kernel has none of them. */
static const char *best_value(const Setting *setting)
{
    const char *const *value = setting->wanted;

    while (*value && setting->prefix && !kernel_has(setting->prefix, *value))
        value++;
    return *value;
}

static char *find_operators_file(const Setting *setting)
{
    static const char *const places[] = {"/proc/cmdline",
                                         "/etc/sysctl.conf",
                                         "/etc/sysctl.d/*.conf",
                                         "/etc/tmpfiles.d/*.conf",
                                         "/etc/sysfs.conf",
                                         "/etc/sysfs.d/*.conf",
                                         NULL};
    g_autofree char *line = g_strconcat("^[^#;\\n]*", setting->pattern, "\\b", NULL);

    return setup_find_line(places, setting->sysctl ? SYSCTL_FILE : SYSFS_FILE, line);
}

static char *recorded(const Setup *setup, const Setting *setting, const char *key)
{
    return g_key_file_get_string(setup->record, setting->topic, key, NULL);
}

static char *line_for_boot(const Setting *setting, const char *value)
{
    return setting->sysctl ? g_strdup_printf("%s = %s\n", setting->sysctl, value)
                           : g_strdup_printf("w %s - - - - %s\n", setting->path, value);
}

static bool write_for_boot(const Setup *setup, bool sysctl, GError **error)
{
    g_autoptr(GString) text = g_string_new(SETUP_COMMENT);

    for (const Setting *setting = settings; setting < settings + G_N_ELEMENTS(settings);
         setting++) {
        g_autofree char *value = recorded(setup, setting, "value");
        g_autofree char *line = value ? line_for_boot(setting, value) : NULL;

        if (line && (setting->sysctl != NULL) == sysctl)
            g_string_append(text, line);
    }
    return setup_write(sysctl ? SYSCTL_FILE : SYSFS_FILE,
                       text->len > strlen(SETUP_COMMENT) ? text->str : NULL, error);
}

static bool write_now(const Setting *setting, const char *value, GError **error)
{
    auto_fd fd = open(setting->path, O_WRONLY | O_CLOEXEC);

    return (fd >= 0 && write(fd, value, strlen(value)) >= 0) ||
           fail_errno(error, "cannot write %s to %s", value, setting->path);
}

static bool apply(Setup *setup, const void *subject, GError **error)
{
    const Setting *setting = subject;
    g_autofree char *present = setup_read(setting->path);
    const char *value = best_value(setting);

    if (!g_key_file_has_group(setup->record, setting->topic))
        g_key_file_set_string(setup->record, setting->topic, "original", present);
    g_key_file_set_string(setup->record, setting->topic, "value", value);
    return setup_save(setup, error) && write_now(setting, value, error) &&
           write_for_boot(setup, setting->sysctl, error);
}

/* Leaves the present value. */
static bool forget(Setup *setup, const void *subject, GError **error)
{
    const Setting *setting = subject;

    g_key_file_remove_group(setup->record, setting->topic, NULL);
    return write_for_boot(setup, setting->sysctl, error) && setup_save(setup, error);
}

static void plan_setting(Setup *setup, const Setting *setting)
{
    const char *file = setting->sysctl ? SYSCTL_FILE : SYSFS_FILE;
    const char *value = best_value(setting);
    g_autofree char *present = setup_read(setting->path), *usual = value_at_boot(setting);
    g_autofree char *theirs = find_operators_file(setting),
                    *ours = recorded(setup, setting, "value");
    g_autofree char *lines = setup_read(file), *line = line_for_boot(setting, present);

    if (theirs && ours)
        setup_add(setup, setting->topic, forget, setting, "leave it to your %s", theirs);
    else if (theirs)
        setup_add(setup, setting->topic, NULL, NULL, "%s, as you have set it in %s", present,
                  theirs);
    else if (!value || (g_str_equal(present, value) && strstr(lines, g_strchomp(line))))
        setup_add(setup, setting->topic, NULL, NULL, "%s", present);
    else if (g_str_equal(present, value))
        setup_add(setup, setting->topic, apply, setting, "make %s last, through %s", value, file);
    else if (!g_str_equal(present, usual) && g_strcmp0(present, ours) != 0)
        setup_add(setup, setting->topic, NULL, NULL, "%s, as you have set it", present);
    else
        setup_add(setup, setting->topic, apply, setting, "from %s to %s %s, through %s", present,
                  value, setting->purpose, file);
}

void setup_plan_settings(Setup *setup)
{
    if (access(ZSWAP_DIR, F_OK) < 0)
        setup_add(setup, "zswap", NULL, NULL, "absent; boot a kernel with CONFIG_ZSWAP");
    for (const Setting *setting = settings; setting < settings + G_N_ELEMENTS(settings); setting++)
        if (access(setting->path, F_OK) == 0)
            plan_setting(setup, setting);
}

static bool put_back(Setup *setup, const void *subject, GError **error)
{
    g_autofree char *original = recorded(setup, subject, "original");

    return write_now(subject, original, error) && forget(setup, subject, error);
}

void setup_undo_settings(Setup *setup)
{
    for (const Setting *setting = settings; setting < settings + G_N_ELEMENTS(settings);
         setting++) {
        g_autofree char *present = setup_read(setting->path);
        g_autofree char *ours = recorded(setup, setting, "value");
        g_autofree char *original = recorded(setup, setting, "original");
        g_autofree char *theirs = find_operators_file(setting);

        if (g_strcmp0(present, ours) == 0 && original && !theirs)
            setup_add(setup, setting->topic, put_back, setting, "back to %s", original);
        else if (ours)
            setup_add(setup, setting->topic, forget, setting,
                      "no longer set it at boot; you have made it %s, which stays", present);
    }
}
