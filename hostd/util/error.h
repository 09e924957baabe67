/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Errors on the control path. A message names the cause and, where there is one, the fix. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#define VMTIER_ERROR (vmtier_error_quark())

typedef enum {
    VMTIER_ERROR_FAILED,
    VMTIER_ERROR_INVALID, /* bad input */
    VMTIER_ERROR_VERSION, /* a format that this release does not know */
} VmtierError;

GQuark vmtier_error_quark(void);

/* Both set *error and return false, for `return fail(error, ...)`. */
bool fail(GError **error, VmtierError code, const char *format, ...) G_GNUC_PRINTF(3, 4);
/* Appends ": " and the text of errno. */
bool fail_errno(GError **error, const char *format, ...) G_GNUC_PRINTF(2, 3);
