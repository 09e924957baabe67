/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The smallest KVM guest: its vCPUs read one byte each, so that KVM faults on the pages. */
#pragma once

#include <stddef.h>

/* One vCPU for each of the first pages, started one by one. Returns when all have read theirs. */
void vcpus_touch(char *memory, size_t page_count);
