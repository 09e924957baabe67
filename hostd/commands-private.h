/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the commands share. docs/control-protocol.md has their arguments and results. */
#pragma once

#include "commands.h"
#include "control/http.h"
#include "control/server.h"

struct Commands {
    Host *host;
    ControlServer *server;
    HttpServer *metrics; /* NULL when off */
    GPtrArray *tasks;    /* Task: the requests that this side has yet to answer */
};

/* A request that is answered later. It starts the command's own struct. */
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
