/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/kernel/backing.h"

#include <fcntl.h>
#include <inttypes.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "engine/kernel/frames.h"
#include "util/bitmap.h"
#include "util/error.h"
#include "util/fd.h"

static bool parse_mapping(const char *line, Mapping *mapping)
{
    g_auto(GStrv) fields = g_strsplit_set(line, "- ", 2);
    g_auto(GStrv) rest = g_strsplit(fields[0] && fields[1] ? fields[1] : "", " ", 6);

    if (g_strv_length(rest) < 5 || strlen(rest[1]) != 4)
        return false;
    *mapping = (Mapping){
        .start = g_ascii_strtoull(fields[0], NULL, 16),
        .end = g_ascii_strtoull(rest[0], NULL, 16),
        .writable = rest[1][1] == 'w',
        .shared = rest[1][3] == 's',
        .offset_bytes = g_ascii_strtoull(rest[2], NULL, 16),
        .inode = g_ascii_strtoull(rest[4], NULL, 10),
    };
    return true;
}

GArray *backing_list_mappings(pid_t pid, GError **error)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/maps", (int)pid);
    g_autofree char *text = NULL;

    if (!g_file_get_contents(path, &text, NULL, error))
        return NULL;

    g_auto(GStrv) lines = g_strsplit(text, "\n", 0);
    GArray *mappings = g_array_new(false, false, sizeof(Mapping));
    Mapping mapping;

    for (char **line = lines; *line; line++)
        if (parse_mapping(*line, &mapping))
            g_array_append_val(mappings, mapping);
    return mappings;
}

/* Finds the first of the mappings that cover the block, which must all be of one kind. */
static bool find_mapping(pid_t pid, const EngineBlock *block, Mapping *first, GError **error)
{
    g_autoptr(GArray) mappings = backing_list_mappings(pid, error);
    uint64_t end = block->host_address + frames_to_bytes(block->frames.count);
    uint64_t covered = block->host_address;

    if (!mappings)
        return false;
    for (unsigned i = 0; i < mappings->len && covered < end; i++) {
        Mapping mapping = g_array_index(mappings, Mapping, i);

        if (mapping.end <= covered)
            continue;
        if (covered == block->host_address)
            *first = mapping;
        if (mapping.start > covered || !mapping.writable || mapping.inode != first->inode)
            break;
        covered = mapping.end;
    }
    return (covered >= end && end > block->host_address) ||
           fail(error, VMTIER_ERROR_FAILED, "its QEMU has no RAM at %#" PRIx64 ", where it says",
                block->host_address);
}

static bool fail_immovable(GError **error, const char *text)
{
    g_set_error_literal(error, KERNEL_ERROR, KERNEL_ERROR_IMMOVABLE, text);
    return false;
}

static bool open_file(pid_t pid, const Mapping *mapping, int *fd, GError **error)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/map_files/%" PRIx64 "-%" PRIx64, (int)pid,
                                            mapping->start, mapping->end);
    /* O_PATH first: opening a device could have effects. */
    auto_fd handle = open(path, O_PATH | O_CLOEXEC);
    g_autofree char *again = g_strdup_printf("/proc/self/fd/%d", handle);
    struct statfs system;
    struct stat file;

    if (handle < 0 || fstatfs(handle, &system) < 0 || fstat(handle, &file) < 0)
        return fail_errno(error, "cannot open %s, which takes CAP_SYS_ADMIN", path);
    if (system.f_type == HUGETLBFS_MAGIC)
        return fail_immovable(error, "its RAM is in hugetlb pages");
    if (!mapping->shared)
        return true;
    if (system.f_type != TMPFS_MAGIC || !S_ISREG(file.st_mode))
        return fail_immovable(error, "its RAM is a file that swap does not back; give "
                                     "<memoryBacking> a <source type='memfd'/>");
    *fd = open(again, O_RDONLY | O_CLOEXEC);
    return *fd >= 0 || fail_errno(error, "cannot open %s", path);
}

bool backing_find(pid_t pid, const EngineBlock *block, Backing *backing, GError **error)
{
    Mapping mapping = {0};

    backing->fd = -1;
    if (!find_mapping(pid, block, &mapping, error))
        return false;
    backing->offset_bytes = mapping.offset_bytes + (block->host_address - mapping.start);
    return mapping.inode == 0 || open_file(pid, &mapping, &backing->fd, error);
}

/* SEEK_HOLE would read on to the end of a full file, so each page with data costs a call. */
void backing_clear_holes(const Backing *backing, uint64_t offset_bytes, uint64_t *bits,
                         unsigned count)
{
    off_t next_data = -1;

    for (unsigned i = 0; i < count; i++) {
        off_t offset = (off_t)(backing->offset_bytes + offset_bytes + frames_to_bytes(i));

        if (!bitmap_test(bits, i))
            continue;
        if (next_data < offset)
            next_data = lseek(backing->fd, offset, SEEK_DATA);
        if (next_data < 0)
            next_data = INT64_MAX;
        if (next_data > offset)
            bitmap_clear(bits, i);
    }
}
