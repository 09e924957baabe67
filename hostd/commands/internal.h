/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the commands share. docs/control-protocol.md has their arguments and results. */
#pragma once

#include "commands/commands.h"
#include "control/http.h"
#include "control/server.h"

struct Commands {
    Host *host;
    ControlServer *server;
    HttpServer *metrics; /* NULL when off */
    GPtrArray *tasks;    /* Task: the requests that this side has yet to answer */
};

/* request.c */

/* A request that is answered later. It is the first member of the command's own struct. */
typedef struct Task Task;
struct Task {
    Commands *commands;
    ControlRequest *request;
    unsigned source;
    void (*clear)(Task *task); /* frees what the command's struct holds; may be NULL */
};

void task_begin(Task *task, Commands *commands, ControlRequest *request, void (*clear)(Task *));
/* Frees the task, and returns its request for the caller to answer. */
ControlRequest *task_end(Task *task);

/* The request's string argument of this name, or NULL. */
const char *request_string(const ControlRequest *request, const char *name);
/* These fail the request and return NULL if there is no such string, or no such VM. */
const char *request_require(ControlRequest *request, const char *name);
Vm *request_vm(const Commands *commands, ControlRequest *request);
/* The same, for a VM that has an engine and a tracker. */
bool request_attached_vm(const Commands *commands, ControlRequest *request, VmInfo *info);
void request_progress(ControlRequest *request, uint64_t done_bytes, uint64_t total_bytes);
/* Callbacks that pass a job's progress and result to the request's client. */
JobCallbacks request_job_callbacks(ControlRequest *request);

/* target.c */

/* Returns false if it has failed the request. *vm is NULL for a libvirt domain. */
bool target_find(const Commands *commands, ControlRequest *request, Vm **vm);
void target_reply_with_vm(ControlRequest *request, const Vm *vm);
/* A VirtDomainDone, and the data to pass with it. */
void target_reply_with_domain(const VirtDomain *domain, const Outlook *outlook, const GError *error,
                              void *task);
Task *target_task_new(Commands *commands, ControlRequest *request);

/* The commands, each in the file of its name, and the reports that several of them give. */

/* only is one VM, or NULL for all. */
JsonObject *status_report(const Host *host, const Vm *only, bool with_histograms);
JsonObject *budget_report(const Host *host);
JsonArray *tiers_report(const Host *host);

void command_budget(Commands *commands, ControlRequest *request);
void command_check(Commands *commands, ControlRequest *request);
void command_map(Commands *commands, ControlRequest *request);
void command_reclaim(Commands *commands, ControlRequest *request);
void command_release(Commands *commands, ControlRequest *request);
void command_set(Commands *commands, ControlRequest *request);
void command_status(Commands *commands, ControlRequest *request);
void command_tier_change(Commands *commands, ControlRequest *request);
void command_tier_list(Commands *commands, ControlRequest *request);
void command_trace(Commands *commands, ControlRequest *request);
