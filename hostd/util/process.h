/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What /proc tells of other processes and of the host's memory. */
#pragma once

#include <stdint.h>
#include <sys/types.h>

/* The CPU that the thread last ran on, or -1. */
int thread_last_cpu(pid_t thread);

/* With the pid, this names a process until the host reboots. 0 if there is no such process. */
uint64_t process_start_time(pid_t pid);

/* A descriptor that is readable once the process has ended, or -1; errno is ESRCH if it is gone. */
int process_open(pid_t pid, uint64_t start_time);

/* A line of /proc/meminfo, such as "MemAvailable"; 0 if there is none. */
uint64_t meminfo_bytes(const char *key);
