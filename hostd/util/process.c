/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/process.h"

#include <fcntl.h>
#include <glib.h>
#include <signal.h>
#include <string.h>
#include <sys/syscall.h>

#include "util/fd.h"
#include "util/frame.h"

/* As proc(5) numbers them. */
#define STAT_NAME       2
#define STAT_FLAGS      9
#define STAT_START_TIME 22
#define STAT_PENDING    31
#define STAT_USER_TIME  14
#define STAT_PROCESSOR  39

#define PF_EXITING 4
/* The masks of a host with 8,192 CPUs take 2 KiB of it. */
#define STATUS_BYTES 8192

bool read_small_file(const char *path, char *text, size_t size)
{
    auto_fd fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = fd < 0 ? -1 : read(fd, text, size - 1);

    text[MAX(length, 0)] = '\0';
    return length > 0;
}

uint64_t number_after(const char *text, const char *label)
{
    const char *found = strstr(text, label);

    return found ? g_ascii_strtoull(found + strlen(label), NULL, 10) : 0;
}

bool process_memory_read(int status_fd, ProcessMemory *memory)
{
    static const char nodes_label[] = "\nMems_allowed_list:\t";
    char text[STATUS_BYTES];
    ssize_t length = pread(status_fd, text, sizeof text - 1, 0);

    text[MAX(length, 0)] = '\0';

    const char *nodes = strstr(text, nodes_label);

    *memory = (ProcessMemory){
        .anonymous_bytes = number_after(text, "\nRssAnon:") * KIB,
        .shared_bytes = number_after(text, "\nRssShmem:") * KIB,
        .locked_bytes = (number_after(text, "\nVmLck:") + number_after(text, "\nVmPin:")) * KIB,
        .page_table_bytes = number_after(text, "\nVmPTE:") * KIB,
        .nodes = nodes ? nodes_parse(nodes + strlen(nodes_label)) : 0,
    };
    return length > 0;
}

ProcessMemory process_memory(pid_t pid)
{
    char path[64];
    ProcessMemory memory;

    g_snprintf(path, sizeof path, "/proc/%d/status", (int)pid);

    auto_fd fd = open(path, O_RDONLY | O_CLOEXEC);

    process_memory_read(fd, &memory);
    return memory;
}

#define STAT_BYTES 1024

static void read_stat(pid_t thread, char text[STAT_BYTES])
{
    char path[64];

    /* The thread's own file: the process's adds up all its threads first. */
    g_snprintf(path, sizeof path, "/proc/%d/task/%d/stat", thread, thread);
    read_small_file(path, text, STAT_BYTES);
}

static int64_t field_of(const char *text, int field)
{
    /* The name may hold anything, parentheses too. */
    const char *at = strrchr(text, ')');

    for (int i = STAT_NAME; at && i < field; i++)
        at = strchr(at + 1, ' ');
    return at ? g_ascii_strtoll(at, NULL, 10) : -1;
}

static int64_t stat_field(pid_t thread, int field)
{
    char text[STAT_BYTES];

    read_stat(thread, text);
    return field_of(text, field);
}

ThreadActivity thread_activity(pid_t thread)
{
    char text[STAT_BYTES];

    read_stat(thread, text);

    const char *name_end = strrchr(text, ')');

    return (ThreadActivity){
        (int)field_of(text, STAT_PROCESSOR), name_end && g_str_has_prefix(name_end, ") R"),
        (size_t)(field_of(text, STAT_USER_TIME) + field_of(text, STAT_USER_TIME + 1))};
}

/* False also if its state cannot be read. */
static bool thread_is_dying(pid_t thread)
{
    int64_t pending = stat_field(thread, STAT_PENDING);
    int64_t flags = stat_field(thread, STAT_FLAGS);

    return pending >= 0 && flags >= 0 && ((pending & 1 << (SIGKILL - 1)) || (flags & PF_EXITING));
}

bool process_is_dying(pid_t pid)
{
    if (!thread_is_dying(pid))
        return false;

    g_autofree char *path = g_strdup_printf("/proc/%d/task", (int)pid);
    g_autoptr(GDir) threads = g_dir_open(path, 0, NULL);
    bool dying = threads != NULL;

    for (const char *name; dying && (name = g_dir_read_name(threads));)
        dying = thread_is_dying((pid_t)g_ascii_strtoll(name, NULL, 10));
    return dying;
}

bool process_has_thread(pid_t pid, pid_t thread)
{
    return tgkill(pid, thread, 0) == 0 || errno != ESRCH;
}

unsigned process_count_descriptors(pid_t pid, const char *prefix, int *last)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/fd", (int)pid);
    g_autoptr(GDir) dir = g_dir_open(path, 0, NULL);
    unsigned count = 0;

    for (const char *name; dir && (name = g_dir_read_name(dir));) {
        g_autofree char *link = g_build_filename(path, name, NULL);
        g_autofree char *target = g_file_read_link(link, NULL);

        if (!target || !g_str_has_prefix(target, prefix))
            continue;
        count++;
        if (last)
            *last = (int)g_ascii_strtoll(name, NULL, 10);
    }
    return count;
}

FileSearch file_search(const char *path, const char *word)
{
    enum {
        CHUNK_BYTES = 1 << 18,
        MOST_BYTES = 1 << 28
    };
    g_autofree char *chunk = g_malloc(CHUNK_BYTES);
    auto_fd fd = g_file_test(path, G_FILE_TEST_IS_REGULAR)
                     ? open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK)
                     : -1;
    size_t length = strlen(word);

    for (off_t offset = 0; offset < MOST_BYTES; offset += CHUNK_BYTES - (off_t)length) {
        ssize_t got = pread(fd, chunk, CHUNK_BYTES, offset);

        if (got < 0)
            break;
        if (memmem(chunk, (size_t)got, word, length))
            return FILE_HAS_IT;
        if (got < CHUNK_BYTES)
            return FILE_LACKS_IT;
    }
    return FILE_UNKNOWN;
}

bool process_program_lacks(pid_t pid, const char *word)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/exe", (int)pid);

    return file_search(path, word) == FILE_LACKS_IT;
}

int thread_last_cpu(pid_t thread)
{
    return (int)stat_field(thread, STAT_PROCESSOR);
}

uint64_t process_start_time(pid_t pid)
{
    int64_t ticks = stat_field(pid, STAT_START_TIME);

    return ticks < 0 ? 0 : (uint64_t)ticks;
}

int process_open(pid_t pid, uint64_t start_time)
{
    int fd = (int)syscall(SYS_pidfd_open, pid, 0);

    /* Checked afterwards: the descriptor then belongs to the process that was checked. */
    uint64_t found = fd >= 0 ? process_start_time(pid) : 0;

    if (found != 0 && found != start_time) {
        fd_clear(&fd);
        errno = ESRCH;
    }
    /* The pid has gone to a thread of another process. */
    if (fd < 0 && (errno == EINVAL || errno == ENOENT))
        errno = ESRCH;
    return fd;
}

uint64_t meminfo_bytes(const char *key)
{
    char text[4096] = "\n";
    char label[64];

    read_small_file("/proc/meminfo", text + 1, sizeof text - 1);
    g_snprintf(label, sizeof label, "\n%s:", key);
    return number_after(text, label) * KIB;
}
