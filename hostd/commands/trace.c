/* SPDX-License-Identifier: GPL-2.0-or-later */
/* trace: hands the client's socket to the VM's tracker, which serves it until it is closed. */
#include "commands/internal.h"

#include "util/clock.h"
#include "util/fd.h"

void command_trace(Commands *commands, ControlRequest *request)
{
    auto_fd fd = control_request_take_fd(request);
    g_autoptr(GError) error = NULL;
    VmInfo info;

    if (!request_attached_vm(commands, request, &info))
        return;
    if (fd < 0) {
        control_fail(request, "trace needs the descriptor of a socket, and none arrived");
        return;
    }
    if (!tracker_trace_start(info.tracker, fd, &error)) {
        control_fail(request, "%s", error->message);
        return;
    }

    JsonObject *result = json_object_new();
    TrackerCensus census;

    tracker_census(info.tracker, clock_now_ns(), &census);
    member_set_uint(result, "ram_bytes", info.stats.ram_bytes);
    member_set_string(result, "sampler", census.sampler);
    control_reply(request, result);
}
