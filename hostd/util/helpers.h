/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Threads that share a caller's work. They start when first needed. GLib's thread pool is not used,
 * since TSan cannot follow its locks.
 */
#pragma once

#include "util/courtesy.h"

typedef struct Helpers Helpers;

Helpers *helpers_new(Courtesy *courtesy);
void helpers_free(Helpers *helpers);

/*
 * Calls work() here, and in up to count helpers at once. Returns when all calls have. No helper
 * begins after the caller's own call has ended, so work() must go on until nothing is left.
 */
void helpers_run(Helpers *helpers, unsigned count, void (*work)(void *data), void *data);
