/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The findings of `vmtier doctor`. */
#pragma once

#include "cli.h"

typedef enum {
    VERDICT_OK,
    VERDICT_WARN, /* vmtier works, less well or for fewer VMs */
    VERDICT_FAIL, /* vmtier cannot do its job */
} Verdict;

/* fix is NULL for VERDICT_OK. */
void doctor_add(JsonArray *findings, const char *name, Verdict verdict, const char *fix,
                const char *format, ...) G_GNUC_PRINTF(5, 6);

/* doctor-host.c. It changes nothing on the host. qemu is a program, or NULL to look for one. */
void doctor_check_host(JsonArray *findings, const char *runtime_dir, uint64_t pool_limit_bytes,
                       const char *qemu);
