/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What a QEMU program can do, by its own word. These calls block. */
#pragma once

#include "virt/domain.h"

#define EMULATOR_DEFAULT_PATH "/usr/bin/vmtier-qemu"

/* Whether the file is a program that mentions QEMU's vmtier object. It is not run. */
bool emulator_is_patched(const char *path);
/* Whether both name one file. Either may be NULL. */
bool emulator_is_same(const char *path, const char *other);

/*
 * The labels of the domain's needs that the program does not meet. This runs it, so the path must
 * come from the operator and never from a domain's XML.
 */
GPtrArray *emulator_lacks(const char *path, const VirtDomain *domain, GError **error);
