/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtier tier list, add and drain. */
#include <stdio.h>
#include <stdlib.h>

#include "config/config.h"
#include "util/error.h"
#include "util/text.h"
#include "view.h"

static bool read_limits(const char *size, const char *price, JsonObject *arguments, GError **error)
{
    const OptionSpec price_spec = {.type = OPTION_DOUBLE, .max = CONFIG_MAX_PRICE};
    SizeSpec limit = {0};
    double per_gib = 0;

    if ((size && !size_spec_parse(size, &limit, error)) ||
        (price && !option_set(&price_spec, &per_gib, price, error)))
        return false;
    if (limit.is_percent)
        return fail(error, VMTIER_ERROR_INVALID, "give a tier's size in units, like 100GiB");
    member_set_uint(arguments, "limit_bytes", limit.bytes);
    json_object_set_double_member(arguments, "price", per_gib);
    return true;
}

static bool read_arguments(GStrv operands, const char *size, const char *price,
                           JsonObject *arguments, GError **error)
{
    const char *action = operands[0], *path = operands[1];
    bool adds = g_str_equal(action, "add"), lists = g_str_equal(action, "list");
    g_autofree char *quoted = text_quote(action);

    if (!adds && !lists && !g_str_equal(action, "drain"))
        return fail(error, VMTIER_ERROR_INVALID, "%s is not list, add or drain", quoted);
    if (!adds && (size || price))
        return fail(error, VMTIER_ERROR_INVALID, "--size and --price go with 'tier add' only");
    if (lists)
        return !path || fail(error, VMTIER_ERROR_INVALID, "'tier list' takes no path");
    if (!path || !*path)
        return fail(error, VMTIER_ERROR_INVALID, "'tier %s' needs a path", action);

    g_autofree char *absolute = g_canonicalize_filename(path, NULL);
    if (!g_utf8_validate(absolute, -1, NULL))
        return fail(error, VMTIER_ERROR_INVALID, "the path is not valid UTF-8; rename it");
    member_set_string(arguments, "path", absolute);
    return !adds || read_limits(size, price, arguments, error);
}

int cli_tier(Cli *cli, int argc, char **argv)
{
    g_autofree char *size = NULL, *price = NULL;
    gboolean json = FALSE;
    const GOptionEntry entries[] = {
        {"size", 0, 0, G_OPTION_ARG_FILENAME, &size, "For add: the most to store there", "SIZE"},
        {"price", 0, 0, G_OPTION_ARG_FILENAME, &price, "For add: the price of a GiB", "NUMBER"},
        CLI_JSON_OPTION(json),
        {0},
    };
    g_auto(GStrv) operands = cli_parse(cli, argc, argv, entries, 1, 2);
    g_autoptr(JsonObject) arguments = json_object_new();
    g_autoptr(GError) error = NULL;

    if (!operands)
        return EXIT_USAGE;
    if (!read_arguments(operands, size, price, arguments, &error))
        return cli_usage(cli, "%s", error->message);

    g_autofree char *command = g_strconcat("tier-", operands[0], NULL);
    bool drains = g_str_equal(operands[0], "drain");
    g_autoptr(JsonObject) result =
        drains ? cli_call_with_progress(cli, command, arguments, "Draining", &error)
               : cli_call(cli, &(CliCall){.command = command, .arguments = arguments}, &error);
    if (!result)
        return cli_fail("%s", error->message);
    if (json)
        return cli_print_json(result);
    view_tiers(result);
    if (operands[1]) {
        putchar('\n');
        view_field("", 0, "This lasts until the host reboots. %s vmtier.conf to keep it.",
                   drains ? "Remove the tier from" : "Add the tier to");
    }
    return EXIT_SUCCESS;
}
