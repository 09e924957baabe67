/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/pager/block.h"

#include <fcntl.h>
#include <glob.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "engine/kernel/swap.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/process.h"

static size_t pins_size_bytes(const Block *block)
{
    return (((frames_to_bytes(block->frames.count) - 1) >> VMTIER_PIN_SHIFT) + 1) *
           sizeof(uint32_t);
}

/* Returns its seals, or -1. They are asked for first: no other file system gets to run code. */
static int check_shmem(int fd, uint64_t size_bytes)
{
    int seals = fcntl(fd, F_GET_SEALS);
    struct statfs file_system;
    struct stat file;

    if (seals < 0 || fstatfs(fd, &file_system) < 0 || file_system.f_type != TMPFS_MAGIC ||
        fstat(fd, &file) < 0 || (uint64_t)file.st_size < size_bytes)
        return -1;
    return seals;
}

static bool map_pins(Block *block, int fd, GError **error)
{
    int seals = check_shmem(fd, pins_size_bytes(block));

    /* A table that shrank would kill us with SIGBUS. */
    if (seals < 0 || !(seals & F_SEAL_SHRINK))
        return fail(error, VMTIER_ERROR_INVALID,
                    "QEMU sent a pin table that is too small or not a sealed memfd");

    void *pins = mmap(NULL, pins_size_bytes(block), PROT_READ, MAP_SHARED, fd, 0);

    if (pins == MAP_FAILED)
        return fail_errno(error, "cannot map the pin table");
    block->pins = pins;
    return true;
}

Block *block_new(Message *message, GError **error)
{
    g_autoptr(Block) block = g_new0(Block, 1);

    block->serial = message->block.serial;
    block->host_address = message->block.host_address;
    block->frames.count = (FrameCount)(message->block.size / frame_size_bytes());
    block->memfd = message_take_fd(message, 0);
    if (check_shmem(block->memfd, message->block.size) < 0) {
        fail(error, VMTIER_ERROR_INVALID,
             "its RAM is not a memfd of small pages and of the stated size; "
             "use memory-backend-memfd with share=on and without hugetlb");
        return NULL;
    }
    return map_pins(block, message->fds[1], error) ? g_steal_pointer(&block) : NULL;
}

void block_free(Block *block)
{
    if (block->pins)
        munmap((void *)block->pins, pins_size_bytes(block));
    fd_clear(&block->memfd);
    g_free(block);
}

bool block_frames_of(const Block *block, const VmtierRange *range, FrameRange *frames)
{
    uint64_t size_bytes = frames_to_bytes(block->frames.count);

    if (range->offset > size_bytes || range->size > size_bytes - range->offset)
        return false;
    frames->first = block->frames.first + (FrameIndex)(range->offset / frame_size_bytes());
    frames->count = (FrameCount)(range->size / frame_size_bytes());
    return true;
}

static int whole(ssize_t result, FrameRange range)
{
    if (result < 0)
        return -errno;
    return (uint64_t)result == frames_to_bytes(range.count) ? 0 : -EIO;
}

int block_read(const Block *block, FrameRange range, void *pages)
{
    off_t offset = (off_t)block_offset(block, range.first);

    return whole(pread(block->memfd, pages, frames_to_bytes(range.count), offset), range);
}

int block_write(const Block *block, FrameRange range, const void *pages)
{
    off_t offset = (off_t)block_offset(block, range.first);

    return whole(pwrite(block->memfd, pages, frames_to_bytes(range.count), offset), range);
}

int block_punch(const Block *block, FrameRange range)
{
    int result =
        fallocate(block->memfd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                  (off_t)block_offset(block, range.first), (off_t)frames_to_bytes(range.count));

    return result < 0 ? -errno : 0;
}

static FrameIndex seek(const Block *block, FrameIndex frame, int whence)
{
    off_t offset = lseek(block->memfd, (off_t)block_offset(block, frame), whence);

    /* Rounded up, so that a file cut in mid-page cannot keep a scan from advancing. */
    uint64_t found = ((uint64_t)offset + frame_size_bytes() - 1) / frame_size_bytes();

    if (offset < 0 || found >= block->frames.count)
        return block_end(block);
    return block->frames.first + (FrameIndex)found;
}

FrameIndex block_next_page(const Block *block, FrameIndex frame)
{
    return seek(block, frame, SEEK_DATA);
}

FrameIndex block_next_hole(const Block *block, FrameIndex frame)
{
    return seek(block, frame, SEEK_HOLE);
}

/* Whether the kernel makes huge pages of shared memory by itself, at faults or in khugepaged. */
static bool shmem_huge_is_on(void)
{
    static const char pattern[] = HUGE_PAGES_DIR "{.,hugepages-*}/shmem_enabled";
    bool enabled = false;
    char setting[128];
    glob_t found;

    if (glob(pattern, GLOB_BRACE, NULL, &found) != 0)
        return false;
    for (size_t i = 0; i < found.gl_pathc && !enabled; i++)
        enabled = !read_small_file(found.gl_pathv[i], setting, sizeof setting) ||
                  !(strstr(setting, "[never]") || strstr(setting, "[deny]") ||
                    strstr(setting, "[inherit]"));
    globfree(&found);
    return enabled;
}

bool shmem_may_be_huge(void)
{
    return meminfo_bytes("ShmemHugePages") > 0 || shmem_huge_is_on();
}

static bool says_never(const char *path, bool if_missing)
{
    char setting[128];

    return read_small_file(path, setting, sizeof setting)
               ? strstr(setting, "[never]") || strstr(setting, "[inherit]")
               : if_missing;
}

bool shmem_is_huge_only_on_request(void)
{
    return !says_never(HUGE_PAGES_DIR "enabled", true) &&
           says_never(HUGE_PAGES_DIR "shmem_enabled", false) &&
           says_never(HUGE_PAGES_DIR "hugepages-2048kB/shmem_enabled", true);
}
