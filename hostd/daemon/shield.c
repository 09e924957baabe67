/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "daemon/shield.h"

#include <fcntl.h>
#include <glib.h>
#include <link.h>
#include <malloc.h>
#include <stdbool.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "util/fd.h"

#define OWN_MAPPING_BYTES (128 * 1024)

/* Brings in the code that serves faults. libvirt's many libraries can wait for their first use. */
static int load_fault_path(struct dl_phdr_info *object, G_GNUC_UNUSED size_t size,
                           G_GNUC_UNUSED void *data)
{
    static const char *const libraries[] = {"/libc.so",  "/libglib-",  "/liblz4.",
                                            "/libzstd.", "/libxxhash", "/liburing."};
    bool needed = *object->dlpi_name == '\0';

    for (size_t i = 0; i < G_N_ELEMENTS(libraries); i++)
        needed |= strstr(object->dlpi_name, libraries[i]) != NULL;
    for (int i = 0; needed && i < object->dlpi_phnum; i++)
        if (object->dlpi_phdr[i].p_type == PT_LOAD)
            mlock((void *)(object->dlpi_addr + object->dlpi_phdr[i].p_vaddr),
                  object->dlpi_phdr[i].p_memsz);
    return 0;
}

static void lock_in_ram(void)
{
    struct rlimit limit;

    /* Within a finite limit this could succeed now, and make later mappings fail. */
    bool unlimited = geteuid() == 0 ||
                     (getrlimit(RLIMIT_MEMLOCK, &limit) == 0 && limit.rlim_cur == RLIM_INFINITY);

    if (unlimited && mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0)
        dl_iterate_phdr(load_fault_path, NULL);
    else
        g_message("not locked in RAM, so host swap can slow faults; run it as root");
}

static void hide_from_oom_killer(void)
{
    static const char never[] = "-1000";
    auto_fd fd = open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC);

    if (fd < 0 || write(fd, never, strlen(never)) < 0)
        g_message("not shielded from the OOM killer; that takes CAP_SYS_RESOURCE");
}

void shield_process(void)
{
    struct rlimit files;

    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
    /* Left to adapt, malloc() keeps megabytes that are free in each thread's heap, all locked. */
    mallopt(M_MMAP_THRESHOLD, OWN_MAPPING_BYTES);
    lock_in_ram();
    hide_from_oom_killer();
}
