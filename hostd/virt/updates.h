/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Whether vmtier-qemu lacks updates of Debian's QEMU, by the note that dist/qemu-updates.sh keeps.
 */
#pragma once

/* Names both versions. NULL if it lacks none, or is not installed from its package. */
char *qemu_missed_updates(void);
