/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/crash.h"

__attribute__((weak)) void crash_point(const char *name)
{
    (void)name;
}
