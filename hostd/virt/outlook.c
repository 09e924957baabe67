/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/outlook.h"

#include "util/process.h"
#include "util/text.h"
#include "virt/emulator.h"

#define PREPARE "'vmtier set' with --prepare"

static bool module_nests(const char *path)
{
    char text[8];

    read_small_file(path, text, sizeof text);
    return *text == 'Y' || *text == '1';
}

VirtHost virt_host_read(const char *emulator)
{
    return (VirtHost){
        .emulator = emulator,
        .nesting = (module_nests("/sys/module/kvm_intel/parameters/nested") ? NESTING_VMX : 0) |
                   (module_nests("/sys/module/kvm_amd/parameters/nested") ? NESTING_SVM : 0),
        .has_swap = meminfo_bytes("SwapTotal") > 0,
    };
}

Outlook *outlook_new(void)
{
    Outlook *outlook = g_new0(Outlook, 1);

    outlook->lacks = g_ptr_array_new_with_free_func(g_free);
    outlook->edits = g_ptr_array_new_with_free_func(g_free);
    return outlook;
}

void outlook_free(Outlook *outlook)
{
    g_free(outlook->reason);
    g_ptr_array_unref(outlook->lacks);
    g_ptr_array_unref(outlook->edits);
    g_free(outlook->refusal);
    g_free(outlook);
}

/* Why the pager's QEMU cannot run it, or NULL. A patched QEMU of its own is taken on trust. */
static char *try_emulator(const VirtDomain *next, const VirtHost *host, GPtrArray *lacks)
{
    g_autofree char *path = text_sanitize(host->emulator);
    g_autoptr(GError) error = NULL;

    if (!emulator_is_same(next->emulator, host->emulator) && emulator_is_patched(next->emulator))
        return NULL;
    if (!emulator_is_patched(host->emulator))
        return g_strdup_printf("there is no patched QEMU at %s; install the package vmtier-qemu",
                               path);

    GPtrArray *found = emulator_lacks(host->emulator, next, &error);

    if (!found)
        return text_sanitize(error->message);
    g_ptr_array_extend_and_steal(lacks, found);
    if (lacks->len == 0)
        return NULL;

    GString *text = g_string_new(path);

    for (unsigned i = 0; i < lacks->len; i++)
        g_string_append_printf(text, "%s%s", i ? ", " : " lacks ", (char *)lacks->pdata[i]);
    return g_string_free(text, FALSE);
}

/* The part of outlook_obstacle() that does not depend on QEMU. */
static char *lasting_obstacle(const VirtDomain *next)
{
    BlockerSet blockers = next->blockers & ~(1U << BLOCKER_PRIVATE_MEMORY);

    if (next->tag.engine == VM_ENGINE_KERNEL)
        return g_strdup("its policy asks for the kernel engine");
    return blockers ? blockers_describe(blockers) : NULL;
}

char *outlook_obstacle(const VirtDomain *next, const VirtHost *host)
{
    g_autoptr(GPtrArray) lacks = g_ptr_array_new_with_free_func(g_free);
    char *obstacle = lasting_obstacle(next);

    return obstacle ? obstacle : try_emulator(next, host, lacks);
}

/* What --prepare would remove. */
static const char *passing_obstacle(const VirtDomain *next, const VirtHost *host)
{
    if (!emulator_is_patched(next->emulator))
        return "it is defined with a stock QEMU";
    if (next->blockers & (1U << BLOCKER_PRIVATE_MEMORY))
        return "its RAM is not a shared memfd";
    if (next->may_nest & host->nesting)
        return "this host allows nesting, and its CPU mode passes that on";
    return NULL;
}

/* Returns NULL if it gets the pager. */
static char *why_no_pager(const VirtDomain *next, const VirtHost *host, const char *emulator_fault)
{
    const char *passing = passing_obstacle(next, host);
    char *lasting = lasting_obstacle(next);

    if (lasting || !passing)
        return lasting;
    if (emulator_fault)
        return g_strdup_printf("%s, and %s", passing, emulator_fault);
    if (next->platform)
        return g_strdup_printf("%s, and %s would undo an edit of its XML", passing, next->platform);
    return g_strdup_printf("%s; " PREPARE " would give it the pager", passing);
}

static void choose(Outlook *outlook, const VirtDomain *next, const VirtHost *host, const char *why)
{
    if (!why) {
        outlook->engine = "pager";
        outlook->reason = g_strdup("its QEMU is patched, and nothing blocks the pager");
    } else if (next->tag.engine == VM_ENGINE_PAGER) {
        outlook->reason = g_strdup_printf("its policy allows only the pager, and %s", why);
    } else if (next->blockers & BLOCKERS_IMMOVABLE) {
        outlook->reason = g_strdup_printf("the kernel engine cannot move its RAM, and %s", why);
    } else if (!host->has_swap) {
        outlook->reason = g_strdup_printf("the kernel engine needs swap, which 'vmtier setup' "
                                          "makes. It is the engine to use, since %s",
                                          why);
    } else {
        outlook->engine = "kernel";
        outlook->reason = g_strdup(why);
    }
}

void outlook_judge(Outlook *outlook, const VirtDomain *next, const VirtHost *host)
{
    g_autofree char *emulator_fault = try_emulator(next, host, outlook->lacks);
    bool names_it = emulator_is_same(next->emulator, host->emulator) ||
                    g_strcmp0(next->emulator, host->emulator) == 0;

    if (emulator_fault && names_it) {
        outlook->reason = g_strdup_printf("it will not start, since %s", emulator_fault);
        return;
    }

    g_autofree char *why = why_no_pager(next, host, emulator_fault);

    choose(outlook, next, host, why);
    if (outlook->engine && next->tag.vm_class == VM_CLASS_OFF) {
        g_autofree char *reason = outlook->reason;

        outlook->reason =
            g_strdup_printf("it is not of class lc or be. If it were, it would get the %s: %s",
                            why ? "kernel engine" : "pager", reason);
        outlook->engine = NULL;
    }
}
