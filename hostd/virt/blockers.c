/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What in a domain's XML rules out the pager. QEMU checks again, and has the last word. */
#include "virt/xml.h"

#define QEMU_ARGUMENT(TEXT) ("*[local-name()='commandline']/*[contains(@value, '" TEXT "')]")

typedef struct {
    const char *name;
    const char *advice;
    const char *const *paths; /* XPath from <domain>; any match blocks */
} BlockerKind;

/*
 * A memfd is shared unless something says otherwise. A memory device's access overrides its NUMA
 * cell's, which overrides the domain's (qemuBuildMemoryBackendProps() in libvirt).
 */
static const char *const private_memory[] = {
    "self::*[not(memoryBacking/source/@type='memfd')]",
    "self::*[memoryBacking/access/@mode='private'][not(cpu/numa/cell)]",
    "self::*[memoryBacking/access/@mode='private']/cpu/numa/cell[not(@memAccess)]",
    "cpu/numa/cell[@memAccess='private']",
    "devices/memory[@model='dimm' or @model='virtio-mem'][@access='private']",
    NULL,
};

static const char *const hugepages[] = {
    "memoryBacking/hugepages",
    "devices/memory/source/pagesize[. > 64 or (@unit and not(starts-with(@unit, 'K') or "
    "starts-with(@unit, 'k') or starts-with(@unit, 'b')))]",
    NULL,
};

static const char *const locked[] = {"memoryBacking/locked", QEMU_ARGUMENT("mem-lock=on"), NULL};

static const char *const vhost_user[] = {
    "devices/*[self::interface or self::disk][@type='vhostuser']",
    "devices/filesystem[driver/@type='virtiofs']",
    "devices/video[driver/@name='vhostuser' or model/@blob='on']",
    QEMU_ARGUMENT("vhost-user"),
    NULL,
};

/* QEMU does the I/O of USB and SCSI host devices itself, so those do not block. */
static const char *const passthrough[] = {
    "devices/hostdev[@type='pci' or @type='mdev' or @type='scsi_host']",
    "devices/interface[@type='hostdev' or @type='vdpa']",
    "devices/disk[@type='nvme' or @type='vhostvdpa']",
    QEMU_ARGUMENT("vfio-"),
    NULL,
};

static const char *const nested[] = {
    "self::*[@type='kvm']/cpu/feature[@name='vmx' or @name='svm']"
    "[not(@policy='disable' or @policy='forbid')]",
    NULL,
};

static const char *const encrypted[] = {"launchSecurity", "devices/memory[@model='sgx-epc']", NULL};

static const BlockerKind kinds[BLOCKER_COUNT] = {
    [BLOCKER_PRIVATE_MEMORY] = {"private-memory",
                                "its RAM is not a shared memfd; run 'vmtier set' with --prepare, "
                                "then shut the VM down and start it",
                                private_memory},
    [BLOCKER_HUGEPAGES] = {"hugepages", "huge pages cannot be evicted; remove <hugepages>",
                           hugepages},
    [BLOCKER_LOCKED] = {"locked", "its RAM is locked; remove <locked/>", locked},
    [BLOCKER_VHOST_USER] = {"vhost-user",
                            "something besides QEMU maps its RAM; remove its vhost-user, "
                            "virtiofs and blob video devices",
                            vhost_user},
    [BLOCKER_PASSTHROUGH] = {"passthrough",
                             "a host device writes to its RAM; remove its PCI, mdev, NVMe, vDPA "
                             "and vhost-scsi devices",
                             passthrough},
    [BLOCKER_NESTED] = {"nested",
                        "guests of its own could pin its RAM; set the CPU feature vmx or svm to "
                        "policy='disable'",
                        nested},
    [BLOCKER_ENCRYPTED] = {"encrypted",
                           "the host cannot read its RAM; remove <launchSecurity> and SGX memory",
                           encrypted},
};

BlockerSet xml_blockers(xmlNode *root)
{
    BlockerSet blockers = 0;

    for (Blocker blocker = 0; blocker < BLOCKER_COUNT; blocker++) {
        for (const char *const *path = kinds[blocker].paths; *path; path++) {
            if (xml_first(root, *path))
                blockers |= 1U << blocker;
        }
    }
    return blockers;
}

NestingSet xml_may_nest(xmlNode *root)
{
    xmlNode *cpu =
        xml_first(root, "self::*[@type='kvm']/cpu[starts-with(@mode, 'host-') or @mode='maximum']");

    if (!cpu)
        return 0;
    return (xml_first(cpu, "feature[@name='vmx']") ? 0 : NESTING_VMX) |
           (xml_first(cpu, "feature[@name='svm']") ? 0 : NESTING_SVM);
}

const char *blocker_name(Blocker blocker)
{
    return kinds[blocker].name;
}

const char *blocker_advice(Blocker blocker)
{
    return kinds[blocker].advice;
}

char *blockers_describe(BlockerSet blockers)
{
    GString *text = g_string_new("the pager is blocked by");
    const char *separator = " ";

    for (Blocker blocker = 0; blocker < BLOCKER_COUNT; blocker++) {
        if (blockers & (1U << blocker)) {
            g_string_append_printf(text, "%s%s (%s)", separator, kinds[blocker].name,
                                   kinds[blocker].advice);
            separator = " and ";
        }
    }
    return g_string_free(text, FALSE);
}
