/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <glib.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "util/clock.h"
#include "util/courtesy.h"

/* Returns once it is on that CPU. It stops for good after so much CPU time. */
static pid_t spin_on(int cpu, uint64_t cpu_ns)
{
    pid_t pid = fork();
    cpu_set_t only;

    g_assert_cmpint(pid, >=, 0);
    if (pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        while (clock_read_ns(CLOCK_THREAD_CPUTIME_ID) < cpu_ns || sched_getcpu() != cpu)
            continue;
        raise(SIGSTOP);
        _exit(0);
    }
    CPU_ZERO(&only);
    CPU_SET(cpu, &only);
    g_assert_no_errno(sched_setaffinity(pid, sizeof only, &only));
    return pid;
}

static void check_leaves_its_cpu(uint64_t cpu_ns)
{
    int cpu = sched_getcpu();
    Courtesy *courtesy = courtesy_new();
    pid_t pid = spin_on(cpu, cpu_ns);
    cpu_set_t allowed, before, after;

    sched_getaffinity(0, sizeof allowed, &allowed);
    before = allowed;
    if (cpu_ns != UINT64_MAX)
        waitpid(pid, NULL, WUNTRACED);
    courtesy_set(courtesy, pid, true);
    courtesy_step_aside(courtesy);
    kill(pid, SIGKILL);
    waitpid(pid, NULL, 0);
    sched_getaffinity(0, sizeof after, &after);
    if (CPU_COUNT(&before) > 1)
        CPU_CLR(cpu, &before);
    g_assert_true(CPU_EQUAL(&before, &after));
    g_assert_cmpint(sched_getscheduler(0), ==, SCHED_BATCH);
    g_assert_cmpuint(courtesy_idle_cpus(courtesy, 100), <, (unsigned)CPU_COUNT(&after));

    /* Another thread, as it were. */
    g_assert_no_errno(sched_setaffinity(0, sizeof allowed, &allowed));
    courtesy_follow(courtesy);
    sched_getaffinity(0, sizeof after, &after);
    g_assert_true(CPU_EQUAL(&before, &after));
    courtesy_free(courtesy);
    g_assert_no_errno(sched_setaffinity(0, sizeof allowed, &allowed));
}

static void test_leaves_the_cpu_of_a_busy_lc_vm(void)
{
    check_leaves_its_cpu(UINT64_MAX);
}

static void test_leaves_the_cpu_of_a_pinned_lc_vm_that_mostly_sleeps(void)
{
    check_leaves_its_cpu(40 * NS_PER_MS);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/courtesy/leaves-the-cpu-of-a-busy-lc-vm",
                    test_leaves_the_cpu_of_a_busy_lc_vm);
    g_test_add_func("/courtesy/leaves-the-cpu-of-a-pinned-lc-vm-that-mostly-sleeps",
                    test_leaves_the_cpu_of_a_pinned_lc_vm_that_mostly_sleeps);
    return g_test_run();
}
