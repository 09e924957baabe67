# SPDX-License-Identifier: GPL-2.0-or-later
"""What QEMU keeps apart from the pager: at creation, when a daemon engages, and at hot-plug.

The test plays the daemon. Nested virtualization needs KVM, so tests/lab has that.
"""

import re

import pytest

from tests.lib import MIB, QmpError, wait_for
from tests.lib.bare import RAM_MIB, SHARED_RAM, BareQemu, memfd

REFUSED = "not possible until the pager releases this VM: "
HUGE = "memory-backend-memfd,id=more,size=2M,share=on,hugetlb=on,reserve=off"


def unplug(qemu, device):
    """With no guest to agree, a reset completes it."""
    qemu.qmp.execute("device_del", {"id": device})
    qemu.qmp.execute("system_reset")
    qemu.qmp.wait_event("DEVICE_DELETED")


@pytest.mark.parametrize("machine, reason", [
    pytest.param([], "add -object memory-backend-memfd,id=ram,size=SIZE,share=on "
                 "-machine memory-backend=ram", id="default-memory"),
    pytest.param(["-object", f"memory-backend-memfd,id=ram,size={RAM_MIB}M,share=off",
                  "-machine", "memory-backend=ram"], "'ram' is not a shared memfd", id="private"),
    pytest.param([*memfd("a", "32M"), "-object", "memory-backend-ram,id=b,size=32M,share=on",
                  "-numa", "node,memdev=a", "-numa", "node,memdev=b"],
                 "'b' is not a shared memfd", id="one-node"),
    pytest.param([*SHARED_RAM, "-object", HUGE, "-device", "pc-dimm,memdev=more"],
                 "'more' uses huge pages", id="hugetlb"),
    pytest.param([*SHARED_RAM, "-overcommit", "mem-lock=on"], "locked", id="mem-lock"),
])
def test_memory_that_cannot_be_paged_is_refused_at_creation(harness, machine, reason):
    assert reason in BareQemu(harness, ram=machine).failure()

    qemu = BareQemu(harness, ram=machine, policy=None)
    with pytest.raises(QmpError, match=re.escape(reason)):
        qemu.add_object("vmtier", "vt", socket=str(qemu.vm_socket))
    assert qemu.qmp.execute("query-status")["running"]


@pytest.mark.parametrize("backend, reason", [
    pytest.param("memory-backend-ram,id=more,size=2M", "not a shared memfd", id="private"),
    pytest.param(HUGE, "uses huge pages", id="hugetlb"),
])
def test_such_memory_and_the_pager_exclude_each_other_at_hot_plug(harness, backend, reason):
    qemu = BareQemu(harness, ["-object", backend])
    peer = qemu.engaged()
    for driver in ("pc-dimm", "virtio-mem-pci"):
        with pytest.raises(QmpError, match=REFUSED + f".*{reason}"):
            qemu.add_device(driver, memdev="more")

    peer.disengage()
    qemu.add_device("pc-dimm", memdev="more")
    assert reason in peer.engage()


def test_h5_vhost_user_is_refused_at_creation(harness, vhost_user_disk):
    qemu = BareQemu(harness, ["-chardev", f"socket,id=disk,path={vhost_user_disk}",
                              "-device", "vhost-user-blk-pci,chardev=disk"])
    assert "vmtier cannot page this VM: vhost-user maps guest RAM" in qemu.failure()


def test_h5_vhost_user_and_the_pager_exclude_each_other_at_hot_plug(harness, vhost_user_disk):
    qemu = BareQemu(harness, ["-chardev", f"socket,id=disk,path={vhost_user_disk}"])
    peer = qemu.engaged()
    with pytest.raises(QmpError, match=REFUSED + "vhost-user"):
        qemu.add_device("vhost-user-blk-pci", chardev="disk")
    with pytest.raises(QmpError, match=REFUSED + "vhost-user"):
        qemu.add_device("vhost-user-fs-pci", chardev="disk", tag="share")

    peer.disengage()
    qemu.add_device("vhost-user-blk-pci", id="blk", chardev="disk")
    assert "vhost-user maps guest RAM" in peer.engage()
    unplug(qemu, "blk")
    assert peer.engage() is None

    with pytest.raises(QmpError, match=REFUSED + "vhost-user"):
        qemu.qmp.execute("netdev_add", {"type": "vhost-user", "id": "net", "chardev": "disk"})


# None of these names a host device: the refusal must come before QEMU looks for one.
@pytest.mark.parametrize("driver, properties, reason", [
    pytest.param("x-pci-proxy-dev", {}, "a remote device", id="h5-remote"),
    pytest.param("vfio-pci", {"x-balloon-allowed": True}, "VFIO", id="h6-vfio"),
    pytest.param("vhost-scsi-pci", {}, "vhost-scsi", id="h6-vhost-scsi"),
])
def test_device_is_refused_while_engaged_even_with_the_daemon_dead(harness, driver, properties,
                                                                   reason):
    qemu = BareQemu(harness)
    qemu.engaged().close()
    with pytest.raises(QmpError, match=REFUSED + reason):
        qemu.add_device(driver, **properties)


def test_h6_vdpa_is_refused_while_engaged(harness):
    qemu = BareQemu(harness)
    qemu.engaged()
    with pytest.raises(QmpError, match=REFUSED + "vDPA"):
        qemu.qmp.execute("netdev_add", {"type": "vhost-vdpa", "id": "net",
                                        "vhostdev": str(qemu.directory / "missing")})


def test_what_is_safe_is_not_refused(harness):
    qemu = BareQemu(harness, ["-S", "-cpu", "qemu64,+svm", "-smp", "1,maxcpus=2",
                              "-device", "virtio-gpu-pci"], accel="tcg")
    qemu.engaged()
    qemu.add_device("qemu64-x86_64-cpu", **{"socket-id": 0, "core-id": 1, "thread-id": 0})
    for driver in ("virtio-scsi-pci", "virtio-net-pci"):
        qemu.add_device(driver)
    qemu.add_object("memory-backend-ram", "private", size=MIB)
    qemu.add_device("ivshmem-plain", memdev="private")
    assert qemu.qmp.execute("qom-get", {"path": "vt", "property": "engaged"})


def set_capability(qemu, name, state=True):
    qemu.qmp.execute("migrate-set-capabilities",
                     {"capabilities": [{"capability": name, "state": state}]})


def set_bandwidth(qemu, rate):
    qemu.qmp.execute("migrate-set-parameters",
                     {"max-bandwidth": rate, "max-postcopy-bandwidth": rate})


@pytest.mark.parametrize("capability", ["x-ignore-shared", "background-snapshot"])
def test_h9_migration_modes_and_the_pager_exclude_each_other(harness, capability):
    qemu = BareQemu(harness)
    peer = qemu.engaged()
    with pytest.raises(QmpError, match=REFUSED + f"migration capability {capability}"):
        set_capability(qemu, capability)

    peer.disengage()
    set_capability(qemu, capability)
    assert capability in peer.engage()
    set_capability(qemu, capability, False)
    assert peer.engage() is None


@pytest.mark.parametrize("mode", ["precopy", "postcopy"])
def test_h9_blocked_until_a_migration_ends(harness, mode):
    source = BareQemu(harness)
    target = BareQemu(harness, ["-incoming", "defer"])
    leaving, arriving = source.described(), target.described()
    assert "incoming migration" in arriving.engage()

    # At this speed, the migration lasts until we let it go.
    leaving.blocks[1].fill()
    set_bandwidth(source, 1 << 16)
    for qemu in (source, target):
        set_capability(qemu, "postcopy-ram", mode == "postcopy")
    uri = f"unix:{target.directory}/migration.sock"
    target.qmp.execute("migrate-incoming", {"uri": uri})
    source.qmp.execute("migrate", {"uri": uri})
    leaving.next_scan()
    if mode == "postcopy":
        source.qmp.execute("migrate-start-postcopy")
        target.qmp.wait_event("RESUME")
    assert "outgoing migration" in leaving.engage()
    assert "incoming migration" in arriving.engage()

    set_bandwidth(source, 1 << 30)
    wait_for(lambda: target.qmp.execute("query-migrate")["status"] == "completed", "the migration")
    assert arriving.engage() is None
    arriving.register(arriving.blocks[1])
