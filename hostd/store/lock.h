/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Scoped mutexes. They are POSIX ones, since GLib's do not inherit priority. */
#pragma once

#include <glib.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>

typedef pthread_mutex_t Lock;

static inline void lock_init(Lock *lock)
{
    pthread_mutexattr_t attributes;

    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(lock, &attributes);
    pthread_mutexattr_destroy(&attributes);
}

static inline Lock *lock_take(Lock *lock)
{
    pthread_mutex_lock(lock);
    return lock;
}

static inline void lock_drop(Lock **lock)
{
    pthread_mutex_unlock(*lock);
}

/* Holds the lock until the end of the block. */
#define HOLD(lock)                                                                                 \
    __attribute__((cleanup(lock_drop), unused)) Lock *G_PASTE(held_, __LINE__) = lock_take(lock)

/* A figure that others read without a lock, and that orders nothing. */
typedef _Atomic uint64_t Counter;

static inline void counter_add(Counter *counter, uint64_t amount)
{
    atomic_fetch_add_explicit(counter, amount, memory_order_relaxed);
}

static inline void counter_subtract(Counter *counter, uint64_t amount)
{
    atomic_fetch_sub_explicit(counter, amount, memory_order_relaxed);
}
