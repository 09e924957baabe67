/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/helpers.h"

#include "util/lock.h"

typedef struct {
    void (*work)(void *data);
    void *data;
    unsigned wanted; /* helpers that may still begin */
    unsigned running;
} Task;

struct Helpers {
    Courtesy *courtesy;

    pthread_mutex_t lock;
    pthread_cond_t has_task, has_ended;
    GPtrArray *threads;
    GPtrArray *tasks; /* that want helpers */
    unsigned idle;
    bool stopping;
};

Helpers *helpers_new(Courtesy *courtesy)
{
    Helpers *helpers = g_new0(Helpers, 1);

    helpers->courtesy = courtesy;
    helpers->threads = g_ptr_array_new();
    helpers->tasks = g_ptr_array_new();
    lock_init(&helpers->lock);
    pthread_cond_init(&helpers->has_task, NULL);
    pthread_cond_init(&helpers->has_ended, NULL);
    return helpers;
}

void helpers_free(Helpers *helpers)
{
    pthread_mutex_lock(&helpers->lock);
    helpers->stopping = true;
    pthread_cond_broadcast(&helpers->has_task);
    pthread_mutex_unlock(&helpers->lock);
    for (unsigned i = 0; i < helpers->threads->len; i++)
        g_thread_join(helpers->threads->pdata[i]);
    g_ptr_array_unref(helpers->threads);
    g_ptr_array_unref(helpers->tasks);
    pthread_cond_destroy(&helpers->has_task);
    pthread_cond_destroy(&helpers->has_ended);
    pthread_mutex_destroy(&helpers->lock);
    g_free(helpers);
}

static void help(Helpers *helpers, Task *task)
{
    if (--task->wanted == 0)
        g_ptr_array_remove(helpers->tasks, task);
    task->running++;
    helpers->idle--;
    pthread_mutex_unlock(&helpers->lock);
    courtesy_step_aside(helpers->courtesy);
    task->work(task->data);
    pthread_mutex_lock(&helpers->lock);
    helpers->idle++;
    if (--task->running == 0)
        pthread_cond_broadcast(&helpers->has_ended);
}

static void *run_helper(void *data)
{
    Helpers *helpers = data;

    LOCK_SCOPE(&helpers->lock);
    while (!helpers->stopping) {
        if (helpers->tasks->len > 0)
            help(helpers, helpers->tasks->pdata[0]);
        else
            pthread_cond_wait(&helpers->has_task, &helpers->lock);
    }
    return NULL;
}

static void offer(Helpers *helpers, Task *task)
{
    LOCK_SCOPE(&helpers->lock);
    g_ptr_array_add(helpers->tasks, task);
    for (GThread *thread; helpers->idle < task->wanted &&
                          (thread = g_thread_try_new("helper", run_helper, helpers, NULL));) {
        g_ptr_array_add(helpers->threads, thread);
        helpers->idle++;
    }
    for (unsigned i = 0; i < task->wanted; i++)
        pthread_cond_signal(&helpers->has_task);
}

static void withdraw(Helpers *helpers, Task *task)
{
    LOCK_SCOPE(&helpers->lock);
    g_ptr_array_remove(helpers->tasks, task);
    while (task->running > 0)
        pthread_cond_wait(&helpers->has_ended, &helpers->lock);
}

void helpers_run(Helpers *helpers, unsigned count, void (*work)(void *data), void *data)
{
    Task task = {work, data, count, 0};

    if (count > 0)
        offer(helpers, &task);
    work(data);
    if (count > 0)
        withdraw(helpers, &task);
}
