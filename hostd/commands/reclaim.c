/* SPDX-License-Identifier: GPL-2.0-or-later */
/* reclaim: starts the job, which answers the request. */
#include "commands/internal.h"

#include "util/text.h"

static bool parse_amount(const char *text, const Vm *vm, uint64_t *size_bytes, GError **error)
{
    g_autofree char *trimmed = text_trim(text);
    VmInfo info;

    vm_describe(vm, &info);
    *size_bytes = RECLAIM_ALL;
    return !g_ascii_strcasecmp(trimmed, "all") ||
           size_parse(trimmed, info.stats.ram_bytes, size_bytes, error);
}

void command_reclaim(Commands *commands, ControlRequest *request)
{
    Vm *vm = request_vm(commands, request);
    const char *size = vm ? request_require(request, "size") : NULL;
    JobCallbacks callbacks = request_job_callbacks(request);
    g_autoptr(GError) error = NULL;
    uint64_t size_bytes;

    if (size &&
        (!parse_amount(size, vm, &size_bytes, &error) ||
         !vm_reclaim(vm, size_bytes, control_request_cancellable(request), &callbacks, &error)))
        control_fail(request, "%s", error->message);
}
