/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The runtime directory: all that a daemon leaves for its successor, apart from the tiers.
 *
 *   lock           held by the running daemon
 *   control.sock   where `vmtier` connects
 *   vm.sock        where a QEMU without libvirt connects
 *   agent/         the guest agent channels of such QEMUs, as NAME.sock
 *   budget         what `vmtier budget` set
 *   tiers          what `vmtier tier add` and `vmtier tier drain` changed
 *   vms/ID/        one VM: its record, its store, and the socket that its QEMU listens on
 *
 * vms is a symbolic link into /dev/shm if the runtime directory is not on a large enough tmpfs.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/un.h>

#define CONTROL_SOCKET_NAME "control.sock"

typedef struct {
    char *dir;
    char *vms_dir;
    int lock;
} Runtime;

/* Fails if another daemon has it. */
Runtime *runtime_open(const char *dir, uint64_t pool_limit_bytes, GError **error);
/* Removes the directory of VMs if that is empty. */
void runtime_tidy(const Runtime *runtime);
void runtime_free(Runtime *runtime);

/* The address of control.sock. Fails if the path is too long for a socket. */
bool control_address(const char *runtime_dir, struct sockaddr_un *address, GError **error);

/* SOCK_SEQPACKET, non-blocking, and with paths of any length. They return -1 and set errno. */
int socket_listen_at(const char *dir, const char *name);
int socket_connect_to(const char *dir, const char *name);
