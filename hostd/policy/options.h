/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The settings of the frame policies. */
#pragma once

#include <stdint.h>

typedef enum {
    POLICY_REUSE,
    POLICY_CLOCK,
    POLICY_MGLRU,
} PolicyKind;

typedef struct {
    PolicyKind kind;
    uint64_t idle_after_ns; /* 0 turns proactive saving off */
} PolicyOptions;
