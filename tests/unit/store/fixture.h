/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The stored version-1 store, and damaged copies of it. */
#pragma once

#include "rig.h"

/* Puts the fixture into a new rig without opening it. Its tier's path is relative: this moves
 * the working directory. */
Rig *fixture_new(void);
/* Writes the fixture anew, as a guard for the next format. */
void fixture_write(const char *dir);

typedef struct {
    uint8_t file, action, value, scale;
    uint32_t position;
} Damage;

enum {
    FLIP,
    ZERO,
    TRUNCATE,
    REMOVE,
    COPY_WORD,
    ACTIONS
};

/* Takes a row of Damage for the fixture. It must then give errors or the right bytes. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
