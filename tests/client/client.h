/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A process's stand-in for QEMU's side of the attach protocol, with one block of RAM. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

typedef struct Client Client;

/* NULL for a property that is not given. */
typedef struct {
    const char *socket_path;
    const char *name;
    const char *vm_class;
    const char *min;
    const char *max;
    const char *shares;
    uint64_t size_bytes;
} ClientOptions;

/* Maps the RAM. Like everything here it exits on failure. The client lasts as long as the process.
 */
Client *client_new(const ClientOptions *options);
char *client_memory(const Client *client);
int client_memfd(const Client *client);
int client_userfaultfd(const Client *client);

/* Starts the thread that connects, and reconnects whenever the connection ends. */
void client_attach(Client *client);
bool client_is_engaged(const Client *client);

/* Returns 0, or an errno if the range may still hold its old bytes. */
int client_discard(Client *client, uint64_t offset, uint64_t size_bytes);
/* As around DMA: change is 1 or -1. */
void client_pin(Client *client, uint64_t offset, uint64_t size_bytes, int change);
/* Says that the calling thread starts or stops reading all of RAM. */
void client_scan(Client *client, bool scanning);
/* A deaf client leaves the daemon's messages unread. */
void client_set_deaf(Client *client, bool deaf);
