/* SPDX-License-Identifier: GPL-2.0-or-later */
/* `vmtier setup`: the host module is loaded, now and at each boot. */
#include "sample/module.h"
#include "setup.h"

#define GROUP     "module"
#define LOAD_PATH "/etc/modules-load.d/vmtier.conf"
#define NAME      "vmtier[-_]host\\b"

static bool load(Setup *setup, G_GNUC_UNUSED const void *subject, GError **error)
{
    if (module_instance() == 0)
        g_key_file_set_boolean(setup->record, GROUP, "loaded", true);
    else if (!g_key_file_has_group(setup->record, GROUP))
        g_key_file_set_boolean(setup->record, GROUP, "loaded", false);
    if (!setup_save(setup, error))
        return false;
    if (module_instance() == 0 && !setup_run(error, "modprobe", VMTIER_HOST_MODULE, NULL)) {
        g_prefix_error(error,
                       "it does not load, and vmtier works without it. Under Secure Boot, run "
                       "`mokutil --import /var/lib/dkms/mok.pub` and reboot. ");
        return false;
    }
    return setup_write(LOAD_PATH, SETUP_COMMENT VMTIER_HOST_MODULE "\n", error);
}

void setup_plan_module(Setup *setup)
{
    g_autofree char *barred = setup_find_line((const char *[]){"/etc/modprobe.d/*.conf", NULL},
                                              NULL, "^\\s*(blacklist|install)\\s+" NAME);
    g_autofree char *listed = setup_find_line(
        (const char *[]){"/etc/modules", "/etc/modules-load.d/*.conf", NULL}, NULL, "^\\s*" NAME);

    if (barred)
        setup_add(setup, GROUP, NULL, NULL, "as you have set it in %s", barred);
    else if (listed && module_instance() != 0)
        setup_add(setup, GROUP, NULL, NULL, "loaded, by %s", listed);
    else if (setup_run(NULL, "modprobe", "--dry-run", VMTIER_HOST_MODULE, NULL))
        setup_add(setup, GROUP, load, NULL, "load " VMTIER_HOST_MODULE ", through " LOAD_PATH);
    else
        setup_add(setup, GROUP, NULL, NULL,
                  "not built for this kernel. Install vmtier-dkms and linux-headers-amd64, and "
                  "run this again; `vmtier doctor` says what is lost without it");
}

static bool unload(Setup *setup, G_GNUC_UNUSED const void *subject, GError **error)
{
    /* rmmod, since modprobe needs the module's file, and its package may be gone. */
    if (!setup_write(LOAD_PATH, NULL, error) ||
        (g_key_file_get_boolean(setup->record, GROUP, "loaded", NULL) && module_instance() != 0 &&
         !setup_run(error, "rmmod", VMTIER_HOST_MODULE, NULL)))
        return false;
    g_key_file_remove_group(setup->record, GROUP, NULL);
    return setup_save(setup, error);
}

void setup_undo_module(Setup *setup)
{
    if (g_key_file_has_group(setup->record, GROUP))
        setup_add(setup, GROUP, unload, NULL, "%sremove " LOAD_PATH,
                  g_key_file_get_boolean(setup->record, GROUP, "loaded", NULL) ? "unload it, and "
                                                                               : "");
}
