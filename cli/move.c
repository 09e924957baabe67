/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtier reclaim and vmtier release. */
#include <stdlib.h>

#include "view.h"

static JsonObject *move(const Cli *cli, GStrv operands, const char *doing, GError **error)
{
    g_autoptr(JsonObject) arguments = json_object_new();

    member_set_string(arguments, "vm", operands[0]);
    if (operands[1])
        member_set_string(arguments, "size", operands[1]);
    return cli_call_with_progress(cli, cli->command, arguments, doing, error);
}

int cli_reclaim(Cli *cli, int argc, char **argv)
{
    gboolean json = FALSE;
    g_auto(GStrv) operands = cli_parse_json(cli, argc, argv, &json, 2, 2);
    g_autoptr(GError) error = NULL;
    SizeSpec wanted = {0};

    if (!operands)
        return EXIT_USAGE;
    if (g_ascii_strcasecmp(operands[1], "all") != 0 &&
        !size_spec_parse(operands[1], &wanted, &error))
        return cli_usage(cli, "%s", error->message);

    g_autoptr(JsonObject) result = move(cli, operands, "Evicting", &error);
    if (!result)
        return cli_fail("%s", error->message);
    if (json)
        return cli_print_json(result);

    uint64_t done_bytes = member_uint(result, "done_bytes");
    bool fell_short = !done_bytes || done_bytes + done_bytes / 100 < wanted.bytes;
    cli_print("Evicted %s of %s.%s", size_format(done_bytes).text, operands[0],
              fell_short ? " No more can go; 'vmtier status' shows its min and what is resident."
                         : "");
    return EXIT_SUCCESS;
}

int cli_release(Cli *cli, int argc, char **argv)
{
    gboolean json = FALSE;
    g_auto(GStrv) operands = cli_parse_json(cli, argc, argv, &json, 1, 1);
    g_autoptr(GError) error = NULL;

    if (!operands)
        return EXIT_USAGE;

    g_autoptr(JsonObject) result = move(cli, operands, "Restoring", &error);
    if (!result)
        return cli_fail("%s", error->message);
    if (json)
        return cli_print_json(result);
    cli_print("Restored %s and released %s; 'vmtier set' manages it again.",
              view_size(result, "done_bytes").text, operands[0]);
    return EXIT_SUCCESS;
}
