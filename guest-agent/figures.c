/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "figures.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* As module/dkms.conf has them: 1,000 times the first number, plus the second. */
#define OLDEST_KERNEL 6001
#define NEWEST_KERNEL 7003

typedef struct {
    char bytes[16384];
} Text;

/* The text starts with a newline, so that each key can be sought with one. */
static void read_text(const char *dir, const char *name, Text *text)
{
    char path[PATH_MAX];
    size_t size = 1;
    ssize_t got;
    int fd;

    snprintf(path, sizeof(path), "%s/%s", dir, name);
    fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd >= 0) {
        while ((got = read(fd, text->bytes + size, sizeof(text->bytes) - 1 - size)) > 0)
            size += (size_t)got;
        close(fd);
    }
    text->bytes[0] = '\n';
    text->bytes[size] = '\0';
}

static const char *after(const Text *text, const char *key)
{
    const char *found = strstr(text->bytes, key);

    return found ? found + strlen(key) : "";
}

static uint64_t number_after(const Text *text, const char *key)
{
    /* strtoull() would tie a package built on Debian 13 to its glibc. */
    double number = strtod(after(text, key), NULL);

    return number > 0 && number < 0x1p63 ? (uint64_t)number : 0;
}

static uint16_t share_after(const Text *text, const char *key)
{
    double percent = strtod(after(text, key), NULL);

    return percent > 0 && percent <= 100
               ? (uint16_t)((percent + 0.005) * VMTIER_AGENT_PRESSURE_UNIT / 100)
               : 0;
}

bool kernel_is_unfit(const char *proc_dir)
{
    Text text;

    read_text(proc_dir, "sys/kernel/osrelease", &text);

    uint64_t version = 1000 * number_after(&text, "\n") + number_after(&text, ".");

    return version > 0 && (version < OLDEST_KERNEL || version > NEWEST_KERNEL);
}

void figures_read(const char *proc_dir, VmtierAgentReport *report)
{
    uint64_t page_bytes = (uint64_t)getpagesize();
    uint64_t swap_free_bytes;
    Text text;

    *report = (VmtierAgentReport){0};

    read_text(proc_dir, "meminfo", &text);
    report->available_bytes = number_after(&text, "\nMemAvailable:") * 1024;
    report->swap_total_bytes = number_after(&text, "\nSwapTotal:") * 1024;
    swap_free_bytes = number_after(&text, "\nSwapFree:") * 1024;
    if (swap_free_bytes < report->swap_total_bytes)
        report->swap_used_bytes = report->swap_total_bytes - swap_free_bytes;

    read_text(proc_dir, "vmstat", &text);
    report->swapped_in_bytes = number_after(&text, "\npswpin ") * page_bytes;
    report->swapped_out_bytes = number_after(&text, "\npswpout ") * page_bytes;

    if (kernel_is_unfit(proc_dir))
        report->flags |= VMTIER_AGENT_UNFIT_KERNEL;

    read_text(proc_dir, "pressure/memory", &text);
    if (*after(&text, "\nsome avg10="))
        report->flags |= VMTIER_AGENT_HAS_PRESSURE;
    report->pressure_some = share_after(&text, "\nsome avg10=");
    report->pressure_full = share_after(&text, "\nfull avg10=");
}
