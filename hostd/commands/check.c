/* SPDX-License-Identifier: GPL-2.0-or-later */
/* check: reports the policy of a VM, and what blocks the pager. */
#include "commands/internal.h"

void command_check(Commands *commands, ControlRequest *request)
{
    Vm *vm;

    if (!target_find(commands, request, &vm))
        return;
    if (vm)
        target_reply_with_vm(request, vm);
    else
        virt_lookup(host_virt(commands->host), request_string(request, "vm"),
                    target_reply_with_domain, target_task_new(commands, request));
}
