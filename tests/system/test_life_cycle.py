# SPDX-License-Identifier: GPL-2.0-or-later
"""What can happen to a running guest while its pages are being evicted. The tests share one."""

import os

import pytest

from tests.lib import MIB, PAGE, Image, QmpError, wait_for
from tests.lib.bare import memfd
from tests.lib.churn import evicting, stored_bytes
from tests.lib.machine import ram_files

GIB = 1 << 30
NAME = "guest"
FILLED_MIB = 32
AIO_MODES = ("threads", "native", "io_uring")

# The VM has 5 GiB in two nodes. So that it boots fast, the guest uses only both ends: 192 MiB from
# address 0, and 64 MiB below 6 GiB, which lie more than 4 GiB into their block.
NODE_0_BYTES = 128 * MIB
BOTH_ENDS = "memmap=2880M$192M memmap=1984M$4G swiotlb=noforce"
# By default, Linux reports free pages only from a zone that has 64 MiB of them.
SMALL_REPORTS = "page_reporting.page_reporting_order=5"
IMAGE = Image(modules=("virtio_balloon", "virtio_mem"), append=f"{BOTH_ENDS} {SMALL_REPORTS}")


@pytest.fixture(scope="module")
def daemon(module_harness):
    return module_harness.daemon("1G")


@pytest.fixture(scope="module")
def booted(module_harness, daemon):
    args = ["-m", "5G,slots=2,maxmem=8G", *memfd("node0", "128M"), *memfd("node1", "4992M"),
            "-numa", "node,memdev=node0,cpus=0", "-numa", "node,memdev=node1,cpus=1",
            *memfd("spare", "128M"), "-device", "virtio-mem-pci,id=vmem,memdev=spare",
            "-object", "iothread,id=io"]
    for aio in AIO_MODES:
        args += ["-drive", f"id={aio},file={module_harness.disk(32)},format=raw,if=none,"
                 f"cache=none,aio={aio}",
                 "-device", f"virtio-blk-pci,drive={aio}" + ",iothread=io" * (aio == "native")]
    guest = module_harness.guest(NAME, daemon, "class=be", memory_mib=None, vcpus=2, image=IMAGE,
                                 args=args)
    daemon.wait_managed(NAME)
    fill(guest)
    return guest


@pytest.fixture
def guest(booted, daemon):
    """Every test ends with the guest checking all its pages."""
    yield booted
    booted.workload.stop_hot()
    booted.workload.stop_disk()
    booted.workload.verify()
    assert daemon.vm(NAME)["state"] == "managed"


def fill(guest):
    """Puts half of the workload in each node: a page comes from the node of the CPU."""
    guest.run("echo online_movable >/sys/devices/system/memory/auto_online_blocks")
    guest.workload.start()
    pid = guest.workload.counters().pid
    for cpu_mask in (1, 2):
        guest.run(f"taskset -p {cpu_mask} {pid}")
        guest.workload.fill(FILLED_MIB / 2, seed=cpu_mask)
    guest.run(f"taskset -p 3 {pid}")


def addresses(workload):
    return sum(workload.addresses(), [])


def unplug(guest, device):
    guest.qmp.execute("device_del", {"id": device})
    while guest.qmp.wait_event("DEVICE_DELETED")["data"].get("device") != device:
        pass


def test_h11_two_nodes_and_ram_above_4_gib(guest, daemon):
    used = addresses(guest.workload)
    assert sum(address < NODE_0_BYTES for address in used) > 4 * MIB / PAGE
    assert sum(address > 5 * GIB + NODE_0_BYTES for address in used) > 4 * MIB / PAGE

    with evicting(daemon, NAME):
        guest.workload.rewrite()
    daemon.cli("reclaim", NAME, "all")
    for path in ram_files(guest.pid):
        assert os.stat(path).st_blocks * 512 < FILLED_MIB / 2 * MIB


def test_several_vcpus_write_to_pages_that_are_leaving(guest, daemon):
    guest.workload.hot(4, write=True, threads=2, pause_ms=0)
    with evicting(daemon, NAME, pause_seconds=0.05) as churn:
        goal = guest.workload.counters().operations + 20 * 4 * MIB // PAGE
        churn.wait_rounds(20)
        wait_for(lambda: guest.workload.counters().operations > goal, "the writers to go on")


@pytest.mark.parametrize("aio", AIO_MODES)
def test_h1_direct_io_into_pages_that_are_leaving(guest, daemon, aio):
    def done():
        counters = guest.workload.counters()
        assert counters.bad == 0, "the guest found bad pages"
        return (counters.disk_reads > before.disk_reads + 60
                and counters.disk_writes > before.disk_writes + 20)

    before = guest.workload.counters()
    guest.workload.disk("/dev/vd" + "abc"[AIO_MODES.index(aio)], request_kib=2048)
    with evicting(daemon, NAME, pause_seconds=0.02) as churn:
        churn.wait_rounds(30)
        wait_for(done, "enough reads and writes")


def test_pause(guest, daemon):
    guest.workload.hot(4, write=True)
    with evicting(daemon, NAME) as churn:
        guest.pause()
        churn.wait_rounds(2)
        resident_bytes = guest.resident_bytes()
        guest.resume()
        guest.workload.verify()
    assert resident_bytes < MIB


def test_h8_pages_that_the_guest_gives_up_leave_the_store(guest, daemon):
    def held_bytes():
        return guest.resident_bytes() + stored_bytes(daemon, NAME)

    def inflate(size):
        guest.qmp.execute("balloon", {"value": 5 * GIB - size})
        wait_for(lambda: guest.qmp.execute("query-balloon")["actual"] == 5 * GIB - size,
                 "the balloon to reach its size")

    # The guest chooses which pages to give up, so leave it few that it has never used.
    extra = guest.new_workload("extra")
    extra.fill(int(guest.run("awk '/MemFree/ { print $2 }' /proc/meminfo")) // 1024 - 24, "random")
    extra.exit()

    with evicting(daemon, NAME):
        goal = held_bytes() - 16 * MIB
        guest.qmp.execute("device_add", {"driver": "virtio-balloon-pci", "id": "balloon"})
        inflate(48 * MIB)
        wait_for(lambda: held_bytes() < goal, "the balloon's pages to be forgotten")
        inflate(0)
        unplug(guest, "balloon")

        goal = held_bytes() - 24 * MIB
        guest.qmp.execute("device_add", {"driver": "virtio-balloon-pci", "id": "balloon",
                                         "free-page-reporting": True})
        wait_for(lambda: held_bytes() < goal, "the reported pages to be forgotten")
        extra.fill(48)
        extra.verify()
        extra.exit()
        unplug(guest, "balloon")


def movable_bytes(guest):
    return PAGE * int(guest.run(
        "awk '/^Node/ { zone = $4 } zone == \"Movable\" && /managed/ { pages += $2 } "
        "END { print pages + 0 }' /proc/zoneinfo"))


def fill_plugged_memory(guest):
    """Returns a workload that lies in memory that has just been plugged into node 0."""
    wait_for(lambda: movable_bytes(guest) == 128 * MIB, "the guest to take the memory")
    extra = guest.new_workload("extra")
    extra.start()
    guest.run(f"taskset -p 1 {extra.counters().pid}")
    extra.fill(16)
    assert sum(address >= 6 * GIB for address in addresses(extra)) > 12 * MIB / PAGE
    return extra


def test_h11_dimm_is_paged_from_plug_to_unplug(guest, daemon):
    ram_bytes = daemon.vm(NAME)["ram_bytes"]
    with evicting(daemon, NAME):
        guest.qmp.execute("object-add", {"qom-type": "memory-backend-memfd", "id": "more",
                                         "size": 128 * MIB, "share": True})
        guest.qmp.execute("device_add", {"driver": "pc-dimm", "id": "dimm", "memdev": "more"})
        extra = fill_plugged_memory(guest)
    assert daemon.vm(NAME)["ram_bytes"] == ram_bytes + 128 * MIB
    daemon.cli("reclaim", NAME, "all")
    assert guest.resident_bytes() < 12 * MIB

    daemon.restart()
    daemon.wait_managed(NAME)
    with evicting(daemon, NAME):
        extra.rewrite()
        unplug(guest, "dimm")
        guest.qmp.execute("object-del", {"id": "more"})
        wait_for(lambda: daemon.vm(NAME)["ram_bytes"] == ram_bytes, "the block to go")
        extra.verify()
    extra.exit()


def test_h8_virtio_mem_grows_and_shrinks(guest, daemon):
    def resize(size):
        guest.qmp.execute("qom-set", {"path": "vmem", "property": "requested-size", "value": size})
        wait_for(lambda: guest.qmp.execute("qom-get", {"path": "vmem", "property": "size"}) == size,
                 "virtio-mem to reach its size")

    with evicting(daemon, NAME):
        resize(128 * MIB)
        extra = fill_plugged_memory(guest)
        resize(0)
        extra.verify()
    extra.exit()


def test_h2_guest_waits_for_a_daemon_and_never_reads_zeros(guest, daemon):
    guest.pause()
    daemon.cli("reclaim", NAME, "all")
    with pytest.raises(QmpError, match="in use"):
        guest.qmp.execute("object-del", {"id": "vt"})
    resident_bytes = guest.resident_bytes()
    daemon.kill()
    try:
        with pytest.raises(TimeoutError):
            guest.qmp.execute("cont", timeout=2)
            guest.workload.check(timeout=2)
        assert guest.resident_bytes() == resident_bytes
    finally:
        daemon.start()
        daemon.wait_managed(NAME)


def test_h5_h6_refused_hot_plugs_leave_the_guest_unharmed(guest, daemon):
    with evicting(daemon, NAME):
        guest.qmp.execute("chardev-add", {"id": "user", "backend": {"type": "null", "data": {}}})
        for device, reason in [({"driver": "vhost-user-fs-pci", "chardev": "user", "tag": "t"},
                                "vhost-user"), ({"driver": "vfio-pci"}, "VFIO")]:
            with pytest.raises(QmpError, match=f"until the pager releases this VM: {reason}"):
                guest.qmp.execute("device_add", device)
        guest.workload.rewrite()


def test_reboot(guest, daemon):
    with evicting(daemon, NAME, pause_seconds=1):
        guest.reboot()
        fill(guest)
        guest.workload.rewrite()
