/* SPDX-License-Identifier: GPL-2.0-or-later */
/* release: starts the job, which answers the request. */
#include "commands/internal.h"

void command_release(Commands *commands, ControlRequest *request)
{
    Vm *vm = request_vm(commands, request);
    JobCallbacks callbacks = request_job_callbacks(request);
    g_autoptr(GError) error = NULL;

    if (vm && !vm_release(vm, &callbacks, &error))
        control_fail(request, "%s", error->message);
}
