/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What commands share: reading a request's arguments, and answering it later. */
#include "commands/internal.h"

#include "util/text.h"

void task_begin(Task *task, Commands *commands, ControlRequest *request, void (*clear)(Task *))
{
    *task = (Task){.commands = commands, .request = request, .clear = clear};
    g_ptr_array_add(commands->tasks, task);
}

ControlRequest *task_end(Task *task)
{
    ControlRequest *request = task->request;

    g_ptr_array_remove_fast(task->commands->tasks, task);
    if (task->clear)
        task->clear(task);
    g_clear_handle_id(&task->source, g_source_remove);
    g_free(task);
    return request;
}

const char *request_string(const ControlRequest *request, const char *name)
{
    return member_string(control_request_arguments(request), name);
}

const char *request_require(ControlRequest *request, const char *name)
{
    const char *value = request_string(request, name);

    if (!value)
        control_fail(request, "%s needs the string argument \"%s\"",
                     control_request_command(request), name);
    return value;
}

Vm *request_vm(const Commands *commands, ControlRequest *request)
{
    const char *name = request_require(request, "vm");
    Vm *vm = name ? host_find_vm(commands->host, name) : NULL;

    if (name && !vm) {
        g_autofree char *quoted = text_quote(name);
        control_fail(request,
                     "no VM %s is running with a tag; 'vmtier status' lists those that are, and "
                     "'vmtier set' tags one",
                     quoted);
    }
    return vm;
}

bool request_attached_vm(const Commands *commands, ControlRequest *request, VmInfo *info)
{
    const Vm *vm = request_vm(commands, request);

    if (!vm)
        return false;
    vm_describe(vm, info);
    if (info->engine && info->tracker)
        return true;
    control_fail(request, "%s is %s: %s", info->name, vm_state_name(info->state),
                 info->reason ? info->reason : "try again once 'vmtier status' shows it managed");
    return false;
}

void request_progress(ControlRequest *request, uint64_t done_bytes, uint64_t total_bytes)
{
    JsonObject *progress = json_object_new();

    member_set_uint(progress, "done_bytes", done_bytes);
    member_set_uint(progress, "total_bytes", total_bytes);
    control_progress(request, progress);
}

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

JobCallbacks request_job_callbacks(ControlRequest *request)
{
    return (JobCallbacks){on_progress, on_done, request};
}
