/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Reads and clears the EPT or NPT accessed bits through the host module, where that is loaded. */
#include <string.h>

#include "sample/module.h"
#include "sample/pagemap.h"

typedef struct {
    Sampler sampler;
    ModuleVm *vm;
} Ept;

static int scan(Sampler *sampler, const SampleWindow *window, uint64_t *bits)
{
    if (bitmap_count(bits, WINDOW_WORDS) == 0)
        return 0;
    return module_vm_scan(((Ept *)sampler)->vm, window->host_address, window->frames.count, bits);
}

static int ept_read(Sampler *sampler, SampleWindow *windows, size_t count)
{
    int status = 0;

    for (SampleWindow *window = windows; window < windows + count && status == 0; window++) {
        memcpy(window->touched, window->asked, sizeof window->touched);
        status = scan(sampler, window, window->touched);
    }
    return status;
}

/* Reading has armed the frames that it found touched. */
static int ept_arm(Sampler *sampler, const SampleWindow *windows, size_t count)
{
    int status = 0;

    for (const SampleWindow *window = windows; window < windows + count && status == 0; window++) {
        uint64_t bits[WINDOW_WORDS];

        for (unsigned w = 0; w < WINDOW_WORDS; w++)
            bits[w] = window->arm[w] & ~window->touched[w];
        status = scan(sampler, window, bits);
    }
    return status;
}

static void ept_free(Sampler *sampler)
{
    module_vm_free(((Ept *)sampler)->vm);
    g_free(sampler);
}

Sampler *ept_sampler_new(pid_t pid, GError **error)
{
    static const SamplerOps ops = {"ept",   "module", ept_read, ept_arm, sampler_thread_cpu_ns,
                                   ept_free};
    g_autoptr(GError) problem = NULL;
    ModuleVm *vm = module_vm_open(pid, &problem);

    if (vm) {
        Ept *ept = g_new(Ept, 1);

        *ept = (Ept){{&ops, EPT_TOUCH_COST_NS, .stalls = false}, vm};
        return &ept->sampler;
    }
    if (idle_tracking_exists())
        return idle_sampler_new(pid, error);
    g_propagate_error(error, g_steal_pointer(&problem));
    return NULL;
}
