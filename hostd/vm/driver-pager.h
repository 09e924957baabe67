/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The pager's second way in: a QEMU without libvirt connects to vm.sock. Main loop only. */
#pragma once

#include "engine/pager/session.h"
#include "vm/vm.h"

/* Whether the VM has a connection to its QEMU already. */
bool vm_has_session(const Vm *vm);
/* Whether it could take one now: it has none, and is not busy. */
bool vm_can_take_session(const Vm *vm);
/* Takes a session whose QEMU has said who it is. The next vm_advance() goes on with it. */
void vm_take_session(Vm *vm, Session *session);
