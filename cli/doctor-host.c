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
#include "util/fd.h"
#include "util/size.h"

#define QEMU_NAME      "qemu-system-x86_64"
#define INSTALLED_QEMU "vmtier-qemu"
#define APPARMOR_DIR   "/etc/apparmor.d/"
#define APPARMOR_RULES "abstractions/libvirt-qemu.d/vmtier"
#define NEW_KERNEL     "install Linux 6.1 or later, and reboot"

static char *read_setting(const char *path)
{
    char *content = NULL;

    return g_file_get_contents(path, &content, NULL, NULL) ? g_strstrip(content) : g_strdup("");
}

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
    g_autofree char *unprivileged = read_setting("/proc/sys/vm/unprivileged_userfaultfd");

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

static void check_sampler(JsonArray *findings)
{
    if (access("/sys/kernel/mm/page_idle/bitmap", F_OK) == 0)
        doctor_add(findings, "sampler", VERDICT_OK, NULL, "idle page tracking allows ept");
    else
        doctor_add(findings, "sampler", VERDICT_WARN,
                   "boot a kernel with CONFIG_IDLE_PAGE_TRACKING",
                   "only refault, which costs guests minor faults; ept needs idle page tracking");
}

static void check_kernel_engine(JsonArray *findings)
{
    HostSwap swap;

    host_swap_read(&swap);
    if (swap.total_bytes)
        doctor_add(findings, "swap", VERDICT_OK, NULL, "%s", size_format(swap.total_bytes).text);
    else
        doctor_add(findings, "swap", VERDICT_WARN, SWAP_FIX,
                   "there is none, so VMs that cannot have the pager stay unmanaged");
    if (swap.zswap_is_on)
        doctor_add(findings, "zswap", VERDICT_OK, NULL, "it is on");
    else
        doctor_add(findings, "zswap", VERDICT_WARN,
                   swap.has_zswap ? ZSWAP_FIX : "boot a kernel with CONFIG_ZSWAP",
                   "it is off, so the kernel engine cannot compress pages");
    if (access("/sys/fs/cgroup/cgroup.controllers", F_OK) == 0)
        doctor_add(findings, "cgroups", VERDICT_OK, NULL, "version 2");
    else
        doctor_add(findings, "cgroups", VERDICT_WARN,
                   "boot with systemd.unified_cgroup_hierarchy=1",
                   "not version 2, so the kernel engine cannot keep the classes apart");
}

static void check_kvm(JsonArray *findings)
{
    static const char *const modules[] = {"kvm_intel", "kvm_amd"};

    if (access("/dev/kvm", F_OK) < 0) {
        doctor_add(findings, "kvm", VERDICT_WARN,
                   "enable virtualization in the firmware, then modprobe kvm_intel or kvm_amd",
                   "/dev/kvm is missing, so guests are emulated");
        return;
    }
    doctor_add(findings, "kvm", VERDICT_OK, NULL, "/dev/kvm is there");
    for (size_t i = 0; i < G_N_ELEMENTS(modules); i++) {
        g_autofree char *path = g_strdup_printf("/sys/module/%s/parameters/nested", modules[i]);
        g_autofree char *nested = read_setting(path);
        g_autofree char *fix = g_strdup_printf("virt-xml VM --edit --cpu disable=%s",
                                               g_str_has_suffix(modules[i], "amd") ? "svm" : "vmx");

        if (g_str_equal(nested, "Y") || g_str_equal(nested, "1"))
            doctor_add(findings, "nesting", VERDICT_WARN, fix,
                       "it is on, which blocks the pager for VMs that get the host's CPU model");
    }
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
    g_autofree char *local = read_setting(APPARMOR_DIR "local/abstractions/libvirt-qemu");

    return access(APPARMOR_DIR APPARMOR_RULES, F_OK) == 0 && strstr(local, "<" APPARMOR_RULES ">");
}

static void check_confinement(JsonArray *findings)
{
    g_autofree char *selinux = read_setting("/sys/fs/selinux/enforce");
    g_autofree char *apparmor = read_setting("/sys/module/apparmor/parameters/enabled");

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

    if (has_vmtier_object(qemu, &error))
        doctor_add(findings, "qemu", VERDICT_OK, NULL, "%s has the vmtier object", qemu);
    else
        doctor_add(findings, "qemu", named ? VERDICT_FAIL : VERDICT_WARN,
                   "for the pager, install the package " INSTALLED_QEMU
                   " from `./run package`, or name a patched QEMU with --qemu",
                   "%s%s", error ? error->message : qemu,
                   error ? "" : " is a stock QEMU, without the vmtier object");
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
}
