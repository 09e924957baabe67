/* SPDX-License-Identifier: GPL-2.0-or-later */
/* reclaim and release: the host does the work, and these relay its progress. */
#include "commands-private.h"

#include "util/text.h"

static void on_progress(uint64_t done_bytes, uint64_t total_bytes, void *request)
{
    request_progress(request, done_bytes, total_bytes);
}

static void on_done(uint64_t done_bytes, const GError *error, void *request)
{
    if (error && done_bytes) {
        control_fail(request, "%s (%s had moved by then)", error->message,
                     size_format(done_bytes).text);
    } else if (error) {
        control_fail(request, "%s", error->message);
    } else {
        JsonObject *result = json_object_new();

        member_set_uint(result, "done_bytes", done_bytes);
        control_reply(request, result);
    }
}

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
    JobCallbacks callbacks = {on_progress, on_done, request};
    g_autoptr(GError) error = NULL;
    uint64_t size_bytes;

    if (size &&
        (!parse_amount(size, vm, &size_bytes, &error) ||
         !vm_reclaim(vm, size_bytes, control_request_cancellable(request), &callbacks, &error)))
        control_fail(request, "%s", error->message);
}

void command_release(Commands *commands, ControlRequest *request)
{
    Vm *vm = request_vm(commands, request);
    JobCallbacks callbacks = {on_progress, on_done, request};
    g_autoptr(GError) error = NULL;

    if (vm && !vm_release(vm, &callbacks, &error))
        control_fail(request, "%s", error->message);
}
