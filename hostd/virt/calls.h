/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The libvirt calls. All of them block, so none runs on the main loop. Private to this folder. */
#pragma once

#include <libvirt/libvirt.h>
#include <libvirt/virterror.h>

#include "virt/virt.h"

G_DEFINE_AUTOPTR_CLEANUP_FUNC(virConnect, virConnectClose)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(virDomain, virDomainFree)

/* Sets *error from this thread's last libvirt error, and returns false. */
bool fail_libvirt(GError **error, const char *doing);

virConnect *call_connect(const char *uri, GError **error);
/* Tries the text as a name unless is_uuid, then as a UUID. */
virDomain *call_find(virConnect *connection, const char *text, bool is_uuid, GError **error);
GBytes *call_get_xml(virDomain *handle, unsigned flags, GError **error);
VirtDomain *call_read_domain(virDomain *handle, GError **error);
/* The same with its state and its pid. */
VirtDomain *call_describe(virDomain *handle, const char *uri, GError **error);
/* Where libvirt may keep QEMU's pid files; none for another host or driver. */
GStrv call_pid_directories(const char *uri);

/* definition.c */
/* Without a class in the text, the domain must have one: from its tag, or from one of the rules. */
bool call_set(virDomain *handle, const VmTagText *text, VirtEdit edit, const VirtSettings *settings,
              Outlook *outlook, GError **error);
bool call_judge(virDomain *handle, const VirtSettings *settings, Outlook *outlook, GError **error);

/* qmp.c */
bool call_hot_add(virDomain *handle, pid_t pid, int listen_fd, GError **error);
bool call_hot_remove(virDomain *handle, GError **error);
bool call_find_ram(virDomain *handle, GArray *ranges, GError **error);
