/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "config/flags.h"

#include <stdio.h>
#include <stdlib.h>

#include "util/error.h"
#include "util/text.h"

bool flags_parse(int argc, char **argv, Flags *flags, GError **error)
{
    gboolean version = FALSE;
    /* As file names, the values pass without a conversion that depends on the locale. */
    const GOptionEntry entries[] = {
        {"config", 0, 0, G_OPTION_ARG_FILENAME, &flags->config_path,
         "The config file (" DEFAULT_CONFIG_PATH ")", "FILE"},
        {"runtime-dir", 0, 0, G_OPTION_ARG_FILENAME, &flags->runtime_dir,
         "Where sockets and pools live (" DEFAULT_RUNTIME_DIR ")", "DIR"},
        {"connect", 0, 0, G_OPTION_ARG_FILENAME, &flags->connect,
         "libvirt's URI (qemu:///system), or none", "URI"},
        {"budget", 0, 0, G_OPTION_ARG_FILENAME, &flags->budget,
         "The limit on guest RAM plus pools, or auto", "SIZE"},
        {"tier", 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &flags->tiers,
         "A place for evicted pages; may be repeated", "PATH"},
        {"check-config", 0, 0, G_OPTION_ARG_NONE, &flags->check_config,
         "Check the config and the flags, then exit", NULL},
        {"rescue", 0, 0, G_OPTION_ARG_NONE, &flags->rescue,
         "Restore and detach every VM, then exit", NULL},
        {"version", 0, 0, G_OPTION_ARG_NONE, &version, "Print the version", NULL},
        {0},
    };
    g_autoptr(GOptionContext) context = g_option_context_new(NULL);
    g_auto(GStrv) arguments = g_new0(char *, (size_t)argc + 1);
    g_autoptr(GError) cause = NULL;

    *flags = (Flags){0};
    for (int i = 0; i < argc; i++)
        arguments[i] = g_strdup(argv[i]);
    g_option_context_set_summary(context, "Keeps the memory of tagged VMs within a budget.");
    g_option_context_set_description(context, "Flags override the config file. See vmtierd(8).");
    g_option_context_add_main_entries(context, entries, NULL);

    if (!g_option_context_parse_strv(context, &arguments, &cause))
        return fail(error, VMTIER_ERROR_INVALID, "%s; see vmtierd --help", cause->message);
    if (arguments[0] && arguments[1]) {
        g_autofree char *quoted = text_quote(arguments[1]);
        return fail(error, VMTIER_ERROR_INVALID, "%s is not a flag; see vmtierd --help", quoted);
    }
    if (version) {
        puts("vmtierd " VMTIER_VERSION);
        exit(EXIT_SUCCESS);
    }
    return true;
}

void flags_clear(Flags *flags)
{
    g_free(flags->config_path);
    g_free(flags->runtime_dir);
    g_free(flags->connect);
    g_free(flags->budget);
    g_strfreev(flags->tiers);
    *flags = (Flags){0};
}
