/* SPDX-License-Identifier: GPL-2.0-or-later */
#pragma once

/*
 * Readies the process to work when the host's memory is gone: locks it in RAM, hides it from the
 * OOM killer and lifts its limit on open files. Warns about what it may not do.
 */
void shield_process(void);
