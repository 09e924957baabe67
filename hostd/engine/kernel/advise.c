/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The system calls that act on another process's pages. None of them can change a byte. */
#include "engine/kernel/internal.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#include "engine/pages.h"

/*
 * Short runs do two things. Advice for part of a huge page splits it, and zswap takes no huge
 * page. And the kernel keeps a run off its lists until all of it is submitted; a page whose write
 * ends before that misses the move to the cold end, where memory.reclaim would find it first.
 */
#define RUN_FRAMES 8U

int kernel_advise(const KernelEngine *kernel, const FrameIndex *frames, size_t count, int advice)
{
    struct iovec runs[ENGINE_BATCH_FRAMES];
    size_t run_count = 0;
    uint64_t run_end = 0;

    for (size_t i = 0; i < count; i++) {
        uint64_t address = frames_address(kernel->frames, frames[i]);

        if (address == 0)
            continue;
        if (address != run_end || frames[i] % RUN_FRAMES == 0)
            runs[run_count++] = (struct iovec){(void *)(uintptr_t)address, 0};
        runs[run_count - 1].iov_len += frame_size_bytes();
        run_end = address + frame_size_bytes();
    }
    /* The result is the bytes advised, whatever became of them. */
    return syscall(SYS_process_madvise, kernel->pidfd, runs, run_count, advice, 0) < 0 ? -errno : 0;
}

int kernel_map(const KernelEngine *kernel, const FrameIndex *frames, size_t count)
{
    struct iovec remote[ENGINE_BATCH_FRAMES];
    char bytes[ENGINE_BATCH_FRAMES];
    int status = 0;

    for (size_t i = 0; i < count; i++)
        remote[i] = (struct iovec){(void *)(uintptr_t)frames_address(kernel->frames, frames[i]), 1};
    for (size_t done = 0; done < count && status != -ESRCH;) {
        ssize_t got = process_vm_readv(kernel->engine.pid, &(struct iovec){bytes, count - done}, 1,
                                       remote + done, count - done, 0);

        if (got <= 0)
            status = -errno;
        done += (size_t)MAX(got, 1);
    }
    return status;
}

int kernel_touch(KernelEngine *kernel, const FrameIndex *frames, size_t count)
{
    /* This starts all the reads at once, and maps nothing. */
    int advised = kernel_advise(kernel, frames, count, MADV_WILLNEED);
    int mapped = advised == -ESRCH ? 0 : kernel_map(kernel, frames, count);

    kernel->own_reads += count;
    return mapped < 0 ? mapped : advised;
}

bool kernel_is_zero(Engine *engine, FrameIndex frame)
{
    const KernelEngine *kernel = kernel_of(engine);
    char bytes[4096];
    struct iovec remote = {(void *)(uintptr_t)frames_address(kernel->frames, frame), sizeof bytes};

    return process_vm_readv(engine->pid, &(struct iovec){bytes, sizeof bytes}, 1, &remote, 1, 0) ==
               sizeof bytes &&
           page_is_zeros(bytes, sizeof bytes);
}
