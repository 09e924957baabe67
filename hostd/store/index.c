/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "store/index.h"

#include <errno.h>
#include <sys/random.h>
#include <xxhash.h>

#include "util/crash.h"
#include "util/error.h"

#define INDEX_MAGIC   "vmtstore"
#define INDEX_VERSION 1U
#define HEADER_BYTES  512U

/* The magic and the version keep their places in every format. */
typedef struct {
    char magic[8];
    uint32_t version;
    uint32_t page_bytes;
    uint64_t key;
    char id[128];
    uint64_t checksum;            /* of all the above */
    _Atomic uint64_t frame_count; /* and its complement, in the high half */
    _Atomic uint32_t epoch;
} Header;

G_STATIC_ASSERT(sizeof(Header) <= HEADER_BYTES);

static size_t index_bytes(uint64_t frame_count)
{
    return HEADER_BYTES + frame_count * sizeof(Entry);
}

static uint64_t encode_count(FrameCount count)
{
    return (uint64_t)~count << 32 | count;
}

static uint64_t header_checksum(const Header *header)
{
    return XXH3_64bits(header, offsetof(Header, checksum));
}

static bool map_file(Index *index, const char *dir, bool create, GError **error)
{
    return table_open(&index->table, dir, INDEX_FILE, create,
                      index_bytes(VM_MAX_FRAMES) + frame_size_bytes() - HEADER_BYTES, error);
}

static void adopt_header(Index *index)
{
    Header *header = index->table.base;

    index->key = header->key;
    index->id = header->id;
    index->epoch = &header->epoch;
    index->words = (_Atomic uint64_t *)((char *)header + HEADER_BYTES);
    index->frame_count = (FrameCount)header->frame_count;
}

bool index_create(Index *index, const char *dir, const char *id, GError **error)
{
    if (!map_file(index, dir, true, error))
        return false;
    errno = -table_grow(&index->table, HEADER_BYTES);
    if (errno)
        return fail_errno(error, "cannot write %s/%s", dir, INDEX_FILE);

    Header *header = index->table.base;
    if (getrandom(&header->key, sizeof(header->key), 0) != sizeof(header->key))
        return fail_errno(error, "cannot get random numbers");
    header->key |= 1;
    header->version = INDEX_VERSION;
    header->page_bytes = frame_size_bytes();
    header->frame_count = encode_count(0);
    g_strlcpy(header->id, id, sizeof(header->id));
    /* A header that a crash cuts short must not read as one of another version. */
    atomic_signal_fence(memory_order_release);
    memcpy(header->magic, INDEX_MAGIC, sizeof(header->magic));
    header->checksum = header_checksum(header);
    adopt_header(index);
    return true;
}

bool index_open(Index *index, const char *dir, GError **error)
{
    if (!map_file(index, dir, false, error))
        return false;

    const Header *header = index->table.base;
    if (index->table.size_bytes < offsetof(Header, page_bytes) ||
        memcmp(header->magic, INDEX_MAGIC, sizeof(header->magic)) != 0)
        return fail_damaged(error, dir, INDEX_FILE, "it does not start like a store");
    if (header->version != INDEX_VERSION)
        return fail(error, VMTIER_ERROR_VERSION,
                    "the store in %s has format version %u, and this vmtierd reads version %u; "
                    "run the release that wrote it",
                    dir, header->version, INDEX_VERSION);

    FrameCount count = (FrameCount)header->frame_count;
    if (header->checksum != header_checksum(header) || header->page_bytes != frame_size_bytes() ||
        header->frame_count != encode_count(count) || !memchr(header->id, 0, sizeof(header->id)))
        return fail_damaged(error, dir, INDEX_FILE, "its header is wrong");
    if (count > VM_MAX_FRAMES || index->table.size_bytes < index_bytes(count))
        return fail_damaged(error, dir, INDEX_FILE, "it is too short");
    adopt_header(index);
    return true;
}

bool index_grow(Index *index, FrameCount frame_count, GError **error)
{
    Header *header = index->table.base;

    if (frame_count <= index->frame_count)
        return true;
    if (frame_count > VM_MAX_FRAMES)
        return fail(error, VMTIER_ERROR_INVALID, "a store holds at most %u frames", VM_MAX_FRAMES);
    errno = -table_grow(&index->table, index_bytes(frame_count));
    if (errno)
        return fail_errno(error, "cannot grow the store's index to %u frames", frame_count);
    for (FrameIndex frame = index->frame_count; frame < frame_count; frame++)
        index_set(index, frame, NO_ENTRY);
    crash_point("store-grow-filled");
    header->frame_count = encode_count(frame_count);
    index->frame_count = frame_count;
    return true;
}

void index_close(Index *index)
{
    table_close(&index->table);
}
