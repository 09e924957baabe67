/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Mutexes that real-time threads may share with others, and that TSan understands. */
#pragma once

#include <glib.h>
#include <pthread.h>
#include <stdbool.h>

#include "util/clock.h"

static inline void lock_init(pthread_mutex_t *lock)
{
    pthread_mutexattr_t attributes;

    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(lock, &attributes);
    pthread_mutexattr_destroy(&attributes);
}

static inline pthread_mutex_t *lock_take(pthread_mutex_t *lock)
{
    pthread_mutex_lock(lock);
    return lock;
}

static inline void lock_drop(pthread_mutex_t **lock)
{
    pthread_mutex_unlock(*lock);
}

/* Holds the lock to the end of the enclosing block. */
/* NOLINTBEGIN(bugprone-macro-parentheses): it is a declaration. */
#define LOCK_SCOPE(lock)                                                                           \
    __attribute__((cleanup(lock_drop), unused)) pthread_mutex_t *G_PASTE(held_, __LINE__) =        \
        lock_take(lock)
/* NOLINTEND(bugprone-macro-parentheses) */

/* False once deadline_ns, on the clock of clock_now_ns(), has passed. */
static inline bool cond_wait_until(pthread_cond_t *cond, pthread_mutex_t *lock,
                                   uint64_t deadline_ns)
{
    struct timespec deadline = {(time_t)(deadline_ns / NS_PER_SECOND),
                                (long)(deadline_ns % NS_PER_SECOND)};

    return pthread_cond_clockwait(cond, lock, CLOCK_MONOTONIC, &deadline) == 0;
}
