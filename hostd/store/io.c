/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "store/io.h"

#include <glib.h>
#include <liburing.h>

#include "util/frame.h"

/* Shallow, so that a fault's read does not find a long queue on the disk. */
#define RING_DEPTH 16U

typedef struct {
    int fd;
    uint64_t offset;
    unsigned first_page, pages;
    unsigned first_vector, vectors;
} Request;

struct IoBatch {
    struct io_uring ring;
    bool has_ring;
    unsigned page_count, vector_count, request_count;
    int *statuses[IO_MAX_PAGES];
    struct iovec vectors[IO_MAX_PAGES];
    Request requests[IO_MAX_PAGES];
};

IoBatch *io_batch_new(bool use_ring)
{
    IoBatch *batch = g_new0(IoBatch, 1);

    batch->has_ring = use_ring && io_uring_queue_init(RING_DEPTH, &batch->ring, 0) == 0;
    return batch;
}

void io_batch_free(IoBatch *batch)
{
    if (batch->has_ring)
        io_uring_queue_exit(&batch->ring);
    g_free(batch);
}

void io_batch_add(IoBatch *batch, int fd, uint64_t offset, const void *page, int *status)
{
    Request *request = batch->request_count ? &batch->requests[batch->request_count - 1] : NULL;

    g_assert(batch->page_count < IO_MAX_PAGES);
    if (!request || request->fd != fd ||
        request->offset + frames_to_bytes(request->pages) != offset) {
        request = &batch->requests[batch->request_count++];
        *request = (Request){fd, offset, batch->page_count, 0, batch->vector_count, 0};
    }
    struct iovec *vector = request->vectors ? &batch->vectors[batch->vector_count - 1] : NULL;
    if (!vector || (char *)vector->iov_base + vector->iov_len != page) {
        vector = &batch->vectors[batch->vector_count++];
        *vector = (struct iovec){(void *)page, 0};
        request->vectors++;
    }
    vector->iov_len += frame_size_bytes();
    request->pages++;
    batch->statuses[batch->page_count++] = status;
}

static void finish(IoBatch *batch, const Request *request, int64_t result)
{
    for (unsigned i = 0; i < request->pages; i++) {
        int shortfall = (int64_t)frames_to_bytes(i + 1) <= result ? 0 : -EIO;

        *batch->statuses[request->first_page + i] = result < 0 ? (int)result : shortfall;
    }
}

static void run_plainly(IoBatch *batch, const Request *request, bool write)
{
    ssize_t result = TEMP_FAILURE_RETRY(
        (write ? pwritev : preadv)(request->fd, &batch->vectors[request->first_vector],
                                   (int)request->vectors, (off_t)request->offset));

    finish(batch, request, result < 0 ? -errno : result);
}

static void reap(IoBatch *batch, bool write)
{
    struct io_uring_cqe *cqe;

    /* The kernel uses the pages until it answers, so there is no giving up. */
    while (io_uring_wait_cqe(&batch->ring, &cqe) < 0)
        continue;
    const Request *request = io_uring_cqe_get_data(cqe);
    int result = cqe->res;
    io_uring_cqe_seen(&batch->ring, cqe);
    /* The ring's own troubles and short transfers get a second try, which finds the cause. */
    if (result == -EAGAIN || result == -EINTR || result == -ECANCELED ||
        (result >= 0 && (uint64_t)result < frames_to_bytes(request->pages)))
        run_plainly(batch, request, write);
    else
        finish(batch, request, result);
}

/* Returns how many requests it has dealt with. */
static unsigned run_on_ring(IoBatch *batch, bool write)
{
    unsigned submitted = 0, reaped = 0;

    while (reaped < batch->request_count) {
        unsigned queued = 0;

        for (; submitted + queued < MIN(batch->request_count, reaped + RING_DEPTH); queued++) {
            Request *request = &batch->requests[submitted + queued];
            struct io_uring_sqe *sqe = io_uring_get_sqe(&batch->ring);

            io_uring_prep_rw(write ? IORING_OP_WRITEV : IORING_OP_READV, sqe, request->fd,
                             &batch->vectors[request->first_vector], request->vectors,
                             request->offset);
            io_uring_sqe_set_data(sqe, request);
        }
        int taken = queued ? io_uring_submit(&batch->ring) : 0;
        submitted += MAX(taken, 0);
        if (taken != (int)queued) {
            /* Closing the ring is the only way to withdraw what it has not taken. */
            for (; reaped < submitted; reaped++)
                reap(batch, write);
            io_uring_queue_exit(&batch->ring);
            batch->has_ring = io_uring_queue_init(RING_DEPTH, &batch->ring, 0) == 0;
            break;
        }
        do {
            reap(batch, write);
        } while (++reaped < submitted && io_uring_cq_ready(&batch->ring));
    }
    return submitted;
}

void io_batch_run(IoBatch *batch, bool write)
{
    unsigned done = batch->has_ring && batch->request_count > 1 ? run_on_ring(batch, write) : 0;

    for (; done < batch->request_count; done++)
        run_plainly(batch, &batch->requests[done], write);
    batch->page_count = batch->vector_count = batch->request_count = 0;
}
