/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "host/headroom.h"

#include <string.h>

#include "host/memory.h"
#include "util/brake.h"
#include "util/frame.h"
#include "util/process.h"
#include "util/size.h"

/*
 * A cgroup's counts lag by up to 32 MiB on a host with 128 CPUs, and QEMU's own memory can grow by
 * half as much between two readings. A small cgroup keeps a quarter of its limit at most.
 */
#define LEAST_CGROUP_RESERVE_BYTES (48 * MIB)
#define CGROUP_RESERVE_DIVISOR     4

/* cgroup v1 shows no limit as a number near 2^63. */
#define NO_LIMIT ((uint64_t)1 << 62)

#define TEXT_BYTES 8192

/* The text starts with a newline, so that every key follows one. */
static bool read_in(const char *folder, const char *name, char text[TEXT_BYTES])
{
    g_autofree char *path = g_build_filename(folder, name, NULL);

    text[0] = '\n';
    return read_small_file(path, text + 1, TEXT_BYTES - 1);
}

static uint64_t last_reserve_of(uint64_t total_bytes)
{
    return host_memory_last_reserve(&(HostMemory){.total_bytes = total_bytes});
}

/* What the kernel keeps free in a node's zones, and MemAvailable leaves out for the whole host. */
static uint64_t watermark_bytes(const char *zones, int node)
{
    g_autofree char *heading = g_strdup_printf("Node %d, zone", node);
    uint64_t frames = 0;

    for (const char *zone = strstr(zones, heading); zone; zone = strstr(zone + 1, heading))
        frames += MIN(number_after(zone, "        high "), number_after(zone, "        managed "));
    return frames_to_bytes(frames);
}

Headroom headroom_of_nodes(const char *root, NodeSet nodes)
{
    g_autofree char *zones_path = g_strconcat(root, "/proc/zoneinfo", NULL);
    g_autofree char *zones = NULL;
    uint64_t total_bytes = 0;
    uint64_t available_bytes = 0;
    char text[TEXT_BYTES];

    g_file_get_contents(zones_path, &zones, NULL, NULL);
    for (int node = 0; node < MAX_NODES; node++) {
        g_autofree char *folder =
            nodes >> node & 1 ? g_strdup_printf("%s/sys/devices/system/node/node%d", root, node)
                              : NULL;

        if (!folder || !read_in(folder, "meminfo", text))
            continue;

        uint64_t kib = number_after(text, " MemFree:") + number_after(text, " Active(file):") +
                       number_after(text, " Inactive(file):") +
                       number_after(text, " SReclaimable:") / 2;

        total_bytes += number_after(text, " MemTotal:") * KIB;
        available_bytes += size_less(kib * KIB, watermark_bytes(zones ? zones : "", node));
    }
    return (Headroom){available_bytes, last_reserve_of(total_bytes)};
}

static uint64_t read_limit(const char *folder, const char *name)
{
    char text[TEXT_BYTES];

    return read_in(folder, name, text) && g_ascii_isdigit(text[1]) ? number_after(text, "\n")
                                                                   : NO_LIMIT;
}

/* At memory.high the kernel kills nothing, but slows the VM to a crawl. */
static uint64_t limit_of(const char *folder)
{
    uint64_t high_bytes = read_limit(folder, "memory.high");
    uint64_t max_bytes = read_limit(folder, "memory.max");
    uint64_t v1_bytes = read_limit(folder, "memory.limit_in_bytes");

    return MIN(is_brake(high_bytes) ? NO_LIMIT : high_bytes, MIN(max_bytes, v1_bytes));
}

/* Returns the memory controller's mount, to be freed, and the process's cgroup below that. */
static char *find_own_cgroup(const char *root, pid_t pid, char **own)
{
    g_autofree char *process = g_strdup_printf("%s/proc/%d", root, (int)pid);
    char text[TEXT_BYTES];

    read_in(process, "cgroup", text);

    const char *old = strstr(text, ":memory:/");
    const char *line = old ? old : strstr(text, "\n0::/");
    const char *path = line ? strchr(line, '/') : "/";

    *own = g_strndup(path, strcspn(path, "\n"));
    return g_strconcat(root, "/sys/fs/cgroup", old ? "/memory" : "", NULL);
}

GStrv find_limited_cgroups(const char *root, pid_t pid, uint64_t host_bytes)
{
    g_autoptr(GStrvBuilder) found = g_strv_builder_new();
    g_autofree char *own = NULL;
    g_autofree char *mount = find_own_cgroup(root, pid, &own);

    /* With "..", it lies outside our cgroup namespace. */
    for (bool more = !strstr(own, "/.."); more;) {
        g_autofree char *folder = g_strconcat(mount, own[0] && own[1] ? own : "", NULL);
        char *slash = strrchr(own, '/');

        if (limit_of(folder) < host_bytes)
            g_strv_builder_add(found, folder);
        more = slash && slash[1];
        if (slash)
            *slash = '\0';
    }
    return g_strv_builder_end(found);
}

bool headroom_of_cgroup(const char *folder, Headroom *headroom)
{
    uint64_t limit_bytes = limit_of(folder);
    char text[TEXT_BYTES];
    bool is_v2 = read_in(folder, "memory.current", text);

    if (limit_bytes == NO_LIMIT || (!is_v2 && !read_in(folder, "memory.usage_in_bytes", text)))
        return false;

    uint64_t used_bytes = number_after(text, "\n");

    read_in(folder, "memory.stat", text);

    uint64_t cache_bytes =
        number_after(text, is_v2 ? "\nactive_file " : "\ntotal_active_file ") +
        number_after(text, is_v2 ? "\ninactive_file " : "\ntotal_inactive_file ");

    headroom->available_bytes = size_less(limit_bytes, size_less(used_bytes, cache_bytes));
    headroom->reserve_bytes =
        MAX(last_reserve_of(limit_bytes),
            MIN(LEAST_CGROUP_RESERVE_BYTES, limit_bytes / CGROUP_RESERVE_DIVISOR));
    return true;
}
