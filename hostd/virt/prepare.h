/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The edits behind `vmtier set --prepare` and `--unprepare`. Each call returns the new XML, with
 * all else as it was, and appends a line of text to `edits` for each change.
 */
#pragma once

#include "virt/domain.h"

/*
 * Names this emulator, shares the RAM, hides vmx and svm, and adds the agent's channel and free
 * page reporting. It records in <metadata> what it has replaced.
 */
char *prepare_for_pager(GBytes *xml, const char *emulator, GPtrArray *edits, GError **error);
/* The same for the channel alone. */
char *prepare_for_agent(GBytes *xml, GPtrArray *edits, GError **error);
/* Takes back the recorded edits, but leaves what has been changed again since. */
char *prepare_undo(GBytes *xml, GPtrArray *edits, GError **error);
