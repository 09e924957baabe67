/* SPDX-License-Identifier: GPL-2.0-or-later */
#pragma once

/*
 * Marks a step between two changes to state that outlives the daemon. It does nothing in the
 * product; test programs link their own definition, which kills the process at a chosen name.
 */
void crash_point(const char *name);
