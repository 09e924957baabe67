/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What /proc tells of other processes and of the host's memory. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#include "util/nodes.h"

/* Reads the start of a file of /proc or /sys as a string, which is empty if that fails. */
bool read_small_file(const char *path, char *text, size_t size);
/* The number after the first label in such a text; 0 if there is none. */
uint64_t number_after(const char *text, const char *label);

/* What /proc/PID/status tells, at no cost to the process. */
typedef struct {
    uint64_t anonymous_bytes; /* mapped now, as is shared_bytes */
    uint64_t shared_bytes;
    uint64_t locked_bytes;
    uint64_t page_table_bytes;
    NodeSet nodes; /* that its cpuset allows */
} ProcessMemory;

/* All zero if it has ended. */
ProcessMemory process_memory(pid_t pid);
/* The same from an open descriptor of that file, which cannot come to mean another process. */
bool process_memory_read(int status_fd, ProcessMemory *memory);

/* Whether it has been killed: none of its threads will run its own code again. */
bool process_is_dying(pid_t pid);
/* Whether the thread is one of this process's, and not one of the kernel's workers. */
bool process_has_thread(pid_t pid, pid_t thread);

/* How many of its descriptors show in /proc with this prefix; sets *last to one, unless NULL. */
unsigned process_count_descriptors(pid_t pid, const char *prefix, int *last);

static inline unsigned process_count_vcpus(pid_t pid)
{
    return process_count_descriptors(pid, "anon_inode:kvm-vcpu:", NULL);
}

typedef enum {
    FILE_HAS_IT,
    FILE_LACKS_IT,
    FILE_UNKNOWN, /* it is no regular file, cannot be read, or is larger than any program */
} FileSearch;

/* Looks for a word. This and the next one block. */
FileSearch file_search(const char *path, const char *word);
/* Whether its program file can be read, and has this word nowhere. */
bool process_program_lacks(pid_t pid, const char *word);

/* The CPU that the thread last ran on, or -1. */
int thread_last_cpu(pid_t thread);

typedef struct {
    int cpu;         /* as above */
    bool is_running; /* or waiting for a CPU */
    size_t ticks;    /* of CPU time, ever */
} ThreadActivity;

ThreadActivity thread_activity(pid_t thread);

/* With the pid, this names a process until the host reboots. 0 if there is no such process. */
uint64_t process_start_time(pid_t pid);

/* A descriptor that is readable once the process has ended, or -1; errno is ESRCH if it is gone. */
int process_open(pid_t pid, uint64_t start_time);

/* A line of /proc/meminfo, such as "MemAvailable"; 0 if there is none. */
uint64_t meminfo_bytes(const char *key);
