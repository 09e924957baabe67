/* SPDX-License-Identifier: GPL-2.0-or-later */
/* QMP has no command for the memory map or for host addresses. QEMU is not trusted. */
#include "virt/ram.h"

#include <inttypes.h>
#include <string.h>

#include "util/error.h"
#include "util/frame.h"

/* libvirt's name for the backend of a <shmem> device, which is not the guest's own. */
#define SHMEM_PREFIX "shmmem-"

typedef struct {
    uint64_t size_bytes;
    uint64_t address; /* 0 until asked for */
} Backend;

static uint64_t fetch_number(const GMatchInfo *match, int group, unsigned base)
{
    g_autofree char *text = g_match_info_fetch(match, group);

    return text ? g_ascii_strtoull(text, NULL, base) : 0;
}

/* The match keeps the expression alive, but not the text. */
static GMatchInfo *search(const char *pattern, const char *text)
{
    g_autoptr(GRegex) regex = g_regex_new(pattern, G_REGEX_RAW | G_REGEX_MULTILINE, 0, NULL);
    GMatchInfo *match;

    g_regex_match(regex, text, 0, &match);
    return match;
}

/* Backends by name. They leave out video RAM and firmware. */
static GHashTable *parse_backends(const char *text)
{
    GHashTable *backends = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    g_autoptr(GMatchInfo) match = search("^memory backend: (\\S+)\\s+size: +(\\d+)", text);

    for (; g_match_info_matches(match) && g_hash_table_size(backends) < RAM_MAX_BLOCKS;
         g_match_info_next(match, NULL)) {
        g_autofree char *name = g_match_info_fetch(match, 1);
        Backend backend = {.size_bytes = fetch_number(match, 2, 10)};

        if (!g_str_has_prefix(name, SHMEM_PREFIX))
            g_hash_table_insert(backends, g_steal_pointer(&name),
                                g_memdup2(&backend, sizeof backend));
    }
    return backends;
}

/* The flat view that the vCPUs have. */
static char *system_view(const char *text)
{
    const char *start = strstr(text, " AS \"memory\",");
    const char *end = start ? strstr(start, "FlatView #") : NULL;

    return end ? g_strndup(start, (size_t)(end - start)) : g_strdup(start ? start : "");
}

static bool locate(RamMonitor monitor, void *data, const char *name, const RamRange *range,
                   Backend *backend, GError **error)
{
    g_autofree char *command = g_strdup_printf("gpa2hva 0x%" PRIx64, range->guest_address);
    g_autofree char *reply = monitor(data, command, error);

    if (!reply)
        return false;

    g_autoptr(GMatchInfo) match = search("\\((?:/objects/)?(\\S+)\\) is 0x([0-9a-f]+)", reply);
    g_autofree char *found = g_match_info_matches(match) ? g_match_info_fetch(match, 1) : NULL;

    if (g_strcmp0(found, name) != 0 || fetch_number(match, 2, 16) <= range->offset_bytes)
        return fail(error, VMTIER_ERROR_FAILED, "QEMU's monitor does not tell where its RAM is");
    backend->address = fetch_number(match, 2, 16) - range->offset_bytes;
    return true;
}

bool ram_range_is_valid(const RamRange *range)
{
    uint64_t all = range->block_address | range->block_bytes | range->offset_bytes |
                   range->size_bytes | range->guest_address;

    return all % frame_size_bytes() == 0 && range->size_bytes > 0 &&
           range->size_bytes <= range->block_bytes &&
           range->offset_bytes <= range->block_bytes - range->size_bytes &&
           range->block_bytes <= UINT64_MAX - range->block_address &&
           range->size_bytes <= UINT64_MAX - range->guest_address;
}

bool ram_find(RamMonitor monitor, void *data, GArray *ranges, GError **error)
{
    g_autofree char *memdevs = monitor(data, "info memdev", error);
    g_autofree char *tree = memdevs ? monitor(data, "info mtree -f", error) : NULL;

    if (!tree)
        return false;

    g_autoptr(GHashTable) backends = parse_backends(memdevs);
    g_autofree char *view = system_view(tree);
    g_autoptr(GMatchInfo) match = search("^ +([0-9a-f]+)-([0-9a-f]+) \\(prio -?\\d+, r[ao]m\\): "
                                         "(?:/objects/)?(\\S+)(?: @([0-9a-f]+))?",
                                         view);
    uint64_t guest_end = 0;

    for (; g_match_info_matches(match) && ranges->len < RAM_MAX_RANGES;
         g_match_info_next(match, NULL)) {
        g_autofree char *name = g_match_info_fetch(match, 3);
        Backend *backend = g_hash_table_lookup(backends, name);
        RamRange range = {.block_bytes = backend ? backend->size_bytes : 0,
                          .offset_bytes = fetch_number(match, 4, 16),
                          .guest_address = fetch_number(match, 1, 16)};

        range.size_bytes = fetch_number(match, 2, 16) + 1 - range.guest_address;
        if (!backend || !ram_range_is_valid(&range) || range.guest_address < guest_end)
            continue;
        if (!backend->address && !locate(monitor, data, name, &range, backend, error))
            return false;
        range.block_address = backend->address;
        guest_end = range.guest_address + range.size_bytes;
        g_array_append_val(ranges, range);
    }
    return ranges->len > 0 || fail(error, VMTIER_ERROR_FAILED, "QEMU's monitor shows no guest RAM");
}
