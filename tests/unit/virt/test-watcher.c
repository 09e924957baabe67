/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The watcher on libvirt's built-in test driver, which has one running domain. */
#include "virt/virt.h"

typedef struct {
    GThread *main_thread;
    VirtDomain *domain; /* as last reported */
    bool answered;
} Seen;

static void on_domain(const VirtDomain *domain, void *data)
{
    Seen *seen = data;

    g_assert_true(g_thread_self() == seen->main_thread);
    g_clear_pointer(&seen->domain, virt_domain_unref);
    seen->domain = virt_domain_ref(domain);
}

static void on_tagged(const VirtDomain *domain, const Outlook *outlook, const GError *error,
                      void *data)
{
    Seen *seen = data;

    g_assert_no_error(error);
    g_assert_cmpint(domain->tag.vm_class, ==, VM_CLASS_BE);
    g_assert_cmpint(seen->domain->tag.vm_class, ==, VM_CLASS_BE);
    g_assert_nonnull(outlook->reason);
    seen->answered = true;
}

static void test_calls_back_only_from_the_main_loop(void)
{
    Seen seen = {.main_thread = g_thread_self()};
    Virt *virt = virt_new("test:///default", &(VirtCallbacks){.domain = on_domain, .data = &seen});

    /* A thread that ran the default context would have the domain reported in this time. */
    g_usleep(G_USEC_PER_SEC / 2);
    g_assert_null(seen.domain);
    while (!seen.domain)
        g_main_context_iteration(NULL, TRUE);
    g_assert_cmpstr(seen.domain->name, ==, "test");
    g_assert_cmpint(seen.domain->state, ==, VIRT_DOMAIN_RUNNING);
    g_assert_null(virt_problem(virt));

    virt_set_tag(virt, "test", &(VmTagText){.vm_class = "be"}, VIRT_EDIT_NONE, on_tagged, &seen);
    while (!seen.answered)
        g_main_context_iteration(NULL, TRUE);
    /* Freeing it would have its thread close the driver while the process exits. */
    virt_domain_unref(seen.domain);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/watcher/calls-back-only-from-the-main-loop",
                    test_calls_back_only_from_the_main_loop);
    return g_test_run();
}
