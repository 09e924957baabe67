/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What this host's kernel and QEMU support. */
#include <fcntl.h>
#include <linux/io_uring.h>
#include <linux/magic.h>
#include <linux/userfaultfd.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/utsname.h>
#include <sys/vfs.h>

#include "doctor.h"
#include "engine/kernel/swap.h"
#include "sample/module.h"
#include "sample/sampler.h"
#include "setup.h"
#include "util/fd.h"
#include "util/process.h"
#include "util/size.h"
#include "virt/outlook.h"
#include "virt/updates.h"

#define QEMU_NAME      "qemu-system-x86_64"
#define INSTALLED_QEMU "vmtier-qemu"
#define SLIM_MARK      " (vmtier)" /* ends the version of that build */
#define APPARMOR_DIR   "/etc/apparmor.d/"
#define APPARMOR_RULES "abstractions/libvirt-qemu.d/vmtier"
#define NEW_KERNEL     "install Linux 6.1 or later, and reboot"

static void check_kernel(JsonArray *findings)
{
    struct utsname system;
    char *rest;

    uname(&system);
    unsigned long major = strtoul(system.release, &rest, 10);
    unsigned long minor = *rest ? strtoul(rest + 1, NULL, 10) : 0;
    bool recent = major > 6 || (major == 6 && minor >= 1);
    doctor_add(findings, "kernel", recent ? VERDICT_OK : VERDICT_FAIL, recent ? NULL : NEW_KERNEL,
               "Linux %s", system.release);
}

static void check_userfaultfd(JsonArray *findings)
{
    const uint64_t needed = UFFD_FEATURE_MISSING_SHMEM | UFFD_FEATURE_WP_HUGETLBFS_SHMEM |
                            UFFD_FEATURE_PAGEFAULT_FLAG_WP | UFFD_FEATURE_THREAD_ID;
    /* Any user may open one of this kind, and it reports the same features. */
    auto_fd fd = (int)syscall(SYS_userfaultfd, O_CLOEXEC | UFFD_USER_MODE_ONLY);
    struct uffdio_api api = {.api = UFFD_API};
    g_autofree char *unprivileged = setup_read("/proc/sys/vm/unprivileged_userfaultfd");

    if (fd < 0 || ioctl(fd, UFFDIO_API, &api) < 0)
        doctor_add(findings, "userfaultfd", VERDICT_WARN,
                   "boot a kernel with CONFIG_USERFAULTFD; in a container, allow the system call",
                   "not available: %s", g_strerror(errno));
    else if ((api.features & needed) != needed)
        doctor_add(findings, "userfaultfd", VERDICT_WARN,
                   "boot a kernel with CONFIG_PTE_MARKER_UFFD_WP",
                   "it cannot write-protect shared memory");
    else if (access("/dev/userfaultfd", F_OK) < 0 && !g_str_equal(unprivileged, "1"))
        doctor_add(findings, "userfaultfd", VERDICT_WARN,
                   "mknod -m 600 /dev/userfaultfd c $(tr : ' ' < /sys/class/misc/userfaultfd/dev)",
                   "/dev/userfaultfd is missing, so only a QEMU that runs as root can attach");
    else
        doctor_add(findings, "userfaultfd", VERDICT_OK, NULL, "write-protects shared memory");
}

static void check_io_uring(JsonArray *findings)
{
    struct io_uring_params parameters = {0};
    auto_fd fd = (int)syscall(SYS_io_uring_setup, 1, &parameters);

    if (fd >= 0)
        doctor_add(findings, "io_uring", VERDICT_OK, NULL, "available");
    else
        doctor_add(findings, "io_uring", VERDICT_WARN,
                   errno == EPERM ? "sysctl kernel.io_uring_disabled=0"
                                  : "boot a kernel with CONFIG_IO_URING",
                   "not available to this user: %s", g_strerror(errno));
}

static const char *module_fix(void)
{
    g_autofree char *lockdown = setup_read("/sys/kernel/security/lockdown");

    if (!setup_run(NULL, "modprobe", "--dry-run", VMTIER_HOST_MODULE, NULL))
        return "install the packages vmtier-dkms and linux-headers-amd64, which build it for Linux "
               "6.1 to 7.3, and run `" SETUP_FIX "`";
    if (*lockdown && !strstr(lockdown, "[none]"))
        return "Secure Boot must know the key of DKMS: run `mokutil --import "
               "/var/lib/dkms/mok.pub`, "
               "reboot, and run `" SETUP_FIX "`";
    return SETUP_FIX;
}

static void check_sampler(JsonArray *findings)
{
    if (module_instance() != 0)
        doctor_add(findings, "sampler", VERDICT_OK, NULL, "ept, through the host module");
    else if (idle_tracking_exists())
        doctor_add(findings, "sampler", VERDICT_OK, NULL,
                   "ept, through idle page tracking; the host module would spare domains the "
                   "monitor commands that taint them");
    else
        doctor_add(findings, "sampler", VERDICT_WARN, module_fix(),
                   "the host module is not loaded. VMs on a stock QEMU have no heat map, trace or "
                   "idle-after, the kernel chooses their pages, and libvirt marks them as tainted; "
                   "the pager's sampling costs guests minor faults");
}

static void check_kernel_engine(JsonArray *findings)
{
    HostSwap swap;

    host_swap_read(&swap);
    if (swap.total_bytes)
        doctor_add(findings, "swap", VERDICT_OK, NULL, "%s", size_format(swap.total_bytes).text);
    else
        doctor_add(findings, "swap", VERDICT_WARN, SETUP_FIX,
                   "there is none, so VMs that cannot have the pager stay unmanaged");
    if (swap.zswap_is_on)
        doctor_add(findings, "zswap", VERDICT_OK, NULL, "it is on");
    else
        doctor_add(findings, "zswap", VERDICT_WARN,
                   swap.has_zswap ? SETUP_FIX : "boot a kernel with CONFIG_ZSWAP",
                   "it is off, so the kernel engine cannot compress pages");
    if (swap.khugepaged_reads_back)
        doctor_add(findings, "khugepaged", VERDICT_WARN, SETUP_FIX,
                   "it reads back pages that the kernel engine has evicted");
    if (access("/sys/fs/cgroup/cgroup.controllers", F_OK) == 0)
        doctor_add(findings, "cgroups", VERDICT_OK, NULL, "version 2");
    else
        doctor_add(findings, "cgroups", VERDICT_WARN,
                   "boot with systemd.unified_cgroup_hierarchy=1",
                   "not version 2, so the kernel engine cannot keep the classes apart");
}

static void check_kvm(JsonArray *findings)
{
    if (access("/dev/kvm", F_OK) < 0) {
        doctor_add(findings, "kvm", VERDICT_WARN,
                   "enable virtualization in the firmware, then modprobe kvm_intel or kvm_amd",
                   "/dev/kvm is missing, so guests are emulated");
        return;
    }
    doctor_add(findings, "kvm", VERDICT_OK, NULL, "/dev/kvm is there");
    if (virt_host_read(NULL).nesting)
        doctor_add(findings, "nesting", VERDICT_WARN, "vmtier set VM --prepare",
                   "it is on, which blocks the pager for VMs that get the host's CPU model");
}

/* 0 if the path is not on a tmpfs. */
static uint64_t tmpfs_bytes(const char *path)
{
    struct statfs fs;

    if (statfs(path, &fs) < 0 || fs.f_type != TMPFS_MAGIC)
        return 0;
    return fs.f_blocks ? (uint64_t)fs.f_blocks * (uint64_t)fs.f_bsize : UINT64_MAX;
}

/* The daemon keeps them under its runtime directory or, if that has no room, in /dev/shm. */
static void check_pools(JsonArray *findings, const char *runtime_dir, uint64_t limit_bytes)
{
    g_autofree char *chosen = g_build_filename(runtime_dir, "vms", NULL);
    const char *place = access(chosen, F_OK) == 0 ? chosen : "/dev/shm";
    g_autofree char *quoted = g_shell_quote(place);
    g_autofree char *enlarge =
        g_strdup_printf("mount -o remount,size=50%% $(df --output=target %s | tail -n 1)", quoted);
    uint64_t size_bytes = tmpfs_bytes(place);

    if (!size_bytes)
        doctor_add(findings, "pools", VERDICT_FAIL, "mount -t tmpfs -o size=50% tmpfs /dev/shm",
                   "%s is not on a tmpfs", place);
    else if (size_bytes < limit_bytes)
        doctor_add(findings, "pools", VERDICT_WARN, enlarge, "they may take %s, and %s holds %s",
                   size_format(limit_bytes).text, place, size_format(size_bytes).text);
    else
        doctor_add(findings, "pools", VERDICT_OK, NULL, "%s is on a tmpfs large enough", place);
}

/* The rules count only once libvirt's profiles include them. */
static bool has_apparmor_rules(void)
{
    g_autofree char *local = setup_read(APPARMOR_DIR "local/abstractions/libvirt-qemu");

    return access(APPARMOR_DIR APPARMOR_RULES, F_OK) == 0 && strstr(local, "<" APPARMOR_RULES ">");
}

static void check_confinement(JsonArray *findings)
{
    g_autofree char *selinux = setup_read("/sys/fs/selinux/enforce");
    g_autofree char *apparmor = setup_read("/sys/module/apparmor/parameters/enabled");

    if (g_str_equal(selinux, "1"))
        doctor_add(findings, "confinement", VERDICT_WARN,
                   "if a VM does not attach: ausearch -m avc -ts recent",
                   "SELinux can keep vmtierd's descriptors from QEMU");
    else if (g_str_equal(apparmor, "Y") && has_apparmor_rules())
        doctor_add(findings, "confinement", VERDICT_OK, NULL, "AppArmor has the pager's rules");
    else if (g_str_equal(apparmor, "Y"))
        doctor_add(findings, "confinement", VERDICT_WARN,
                   "install the package " INSTALLED_QEMU ", or run `meson install`",
                   "AppArmor lacks the rules that the pager needs");
}

static bool has_vmtier_object(const char *qemu, GError **error)
{
    g_autofree char *objects = NULL;

    return g_spawn_sync(NULL, (char *[]){(char *)qemu, "-object", "help", NULL}, NULL,
                        G_SPAWN_SEARCH_PATH | G_SPAWN_STDERR_TO_DEV_NULL, NULL, NULL, &objects,
                        NULL, NULL, error) &&
           strstr(objects, " vmtier\n");
}

/* A build tree has its QEMU beside the CLI. */
static char *default_qemu(void)
{
    g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
    g_autofree char *built =
        self ? g_canonicalize_filename("../../qemu/bin/" QEMU_NAME, self) : NULL;
    g_autofree char *installed = g_find_program_in_path(INSTALLED_QEMU);

    if (built && access(built, X_OK) == 0)
        return g_steal_pointer(&built);
    return installed ? g_steal_pointer(&installed) : g_strdup(QEMU_NAME);
}

static void check_qemu(JsonArray *findings, const char *named)
{
    g_autofree char *qemu = named ? g_strdup(named) : default_qemu();
    g_autoptr(GError) error = NULL;

    bool is_patched = has_vmtier_object(qemu, &error);

    if (is_patched)
        doctor_add(findings, "qemu", VERDICT_OK, NULL, "%s has the vmtier object", qemu);
    else
        doctor_add(findings, "qemu", named ? VERDICT_FAIL : VERDICT_WARN,
                   "for the pager, install the package " INSTALLED_QEMU
                   " from `./run package`, or name a patched QEMU with --qemu",
                   "%s%s", error ? error->message : qemu,
                   error ? "" : " is a stock QEMU, without the vmtier object");
    if (is_patched && file_search(qemu, SLIM_MARK) == FILE_HAS_IT)
        doctor_add(
            findings, "qemu build", VERDICT_WARN,
            "install the package " INSTALLED_QEMU " from `./run package`",
            "it is the slim one for tests, without SPICE, a TPM, encryption or network disks");
}

static void check_qemu_updates(JsonArray *findings)
{
    g_autofree char *missed = qemu_missed_updates();

    if (missed)
        doctor_add(findings, "qemu updates", VERDICT_WARN,
                   "run `./run package` again, install " INSTALLED_QEMU
                   ", and restart or migrate its VMs",
                   "%s, which may include security fixes", missed);
}

void doctor_check_host(JsonArray *findings, const char *runtime_dir, uint64_t pool_limit_bytes,
                       const char *qemu)
{
    check_kernel(findings);
    check_userfaultfd(findings);
    check_io_uring(findings);
    check_kvm(findings);
    check_sampler(findings);
    check_kernel_engine(findings);
    check_confinement(findings);
    check_pools(findings, runtime_dir, pool_limit_bytes);
    check_qemu(findings, qemu);
    check_qemu_updates(findings);
}
