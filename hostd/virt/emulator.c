/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/emulator.h"

#include <sys/stat.h>

#include "util/error.h"
#include "util/process.h"

/* The option and the value with which QEMU prints each list. */
static const char *const requests[LISTING_LIBRARIES][2] = {
    [LISTING_MACHINES] = {"-machine", "help"},   [LISTING_DEVICES] = {"-device", "help"},
    [LISTING_BLOCK] = {"-drive", "format=help"}, [LISTING_CHARDEVS] = {"-chardev", "help"},
    [LISTING_TPM] = {"-tpmdev", "help"},         [LISTING_DISPLAYS] = {"-display", "help"},
    [LISTING_AUDIO] = {"-audiodev", "help"},
};

bool emulator_is_patched(const char *path)
{
    return path && g_file_test(path, G_FILE_TEST_IS_EXECUTABLE) &&
           file_search(path, "vmtier") == FILE_HAS_IT;
}

bool emulator_is_same(const char *path, const char *other)
{
    struct stat a, b;

    return path && other && stat(path, &a) == 0 && stat(other, &b) == 0 && a.st_dev == b.st_dev &&
           a.st_ino == b.st_ino;
}

/* One that lacks a whole subsystem refuses the option, and that is an empty list. */
static GStrv read_listing(const char *path, Listing listing, GError **error)
{
    const char *words[] = {path, requests[listing][0], requests[listing][1], NULL};
    g_autofree char *output = NULL, *errors = NULL;
    int status;

    /* With this flag there is no fork(), which would copy the daemon's page tables. */
    if (!g_spawn_sync(NULL, (char **)words, NULL, G_SPAWN_LEAVE_DESCRIPTORS_OPEN, NULL, NULL,
                      &output, &errors, &status, error))
        return NULL;
    if (listing == LISTING_MACHINES && !g_spawn_check_wait_status(status, NULL)) {
        fail(error, VMTIER_ERROR_FAILED, "'%s -machine help' fails; run it to see why", path);
        return NULL;
    }
    return g_strsplit_set(listing == LISTING_TPM ? errors : output, " \t\n\",", -1);
}

static bool is_needed(const VirtDomain *domain, Listing listing)
{
    for (unsigned i = 0; i < domain->needs->len; i++)
        if (g_array_index(domain->needs, Need, i).listing == listing)
            return true;
    return false;
}

/* Without words, the need is for a library. */
static bool is_unmet(const Need *need, const char *path, GStrv words)
{
    return words ? !g_strv_contains((const char *const *)words, need->word)
                 : file_search(path, need->word) == FILE_LACKS_IT;
}

GPtrArray *emulator_lacks(const char *path, const VirtDomain *domain, GError **error)
{
    g_autoptr(GPtrArray) lacks = g_ptr_array_new_with_free_func(g_free);

    for (Listing listing = 0; listing <= LISTING_LIBRARIES; listing++) {
        /* The machines are always asked for, which shows that it runs at all. */
        bool asks = listing == LISTING_MACHINES ||
                    (listing < LISTING_LIBRARIES && is_needed(domain, listing));
        g_auto(GStrv) words = asks ? read_listing(path, listing, error) : NULL;

        if (asks && !words)
            return NULL;
        for (unsigned i = 0; i < domain->needs->len; i++) {
            const Need *need = &g_array_index(domain->needs, Need, i);

            if (need->listing == listing && is_unmet(need, path, words) &&
                !g_ptr_array_find_with_equal_func(lacks, need->label, g_str_equal, NULL))
                g_ptr_array_add(lacks, g_strdup(need->label));
        }
    }
    return g_steal_pointer(&lacks);
}
