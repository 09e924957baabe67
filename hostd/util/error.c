/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/error.h"

#include <errno.h>

GQuark vmtier_error_quark(void)
{
    return g_quark_from_static_string("vmtier-error");
}

bool fail(GError **error, VmtierError code, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    g_autofree char *message = g_strdup_vprintf(format, args);
    va_end(args);
    g_set_error_literal(error, VMTIER_ERROR, (int)code, message);
    return false;
}

bool fail_errno(GError **error, const char *format, ...)
{
    int cause = errno;
    va_list args;

    va_start(args, format);
    g_autofree char *message = g_strdup_vprintf(format, args);
    va_end(args);
    return fail(error, VMTIER_ERROR_FAILED, "%s: %s", message, g_strerror(cause));
}
