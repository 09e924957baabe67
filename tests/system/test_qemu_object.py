# SPDX-License-Identifier: GPL-2.0-or-later
"""QEMU's end of the attach protocol. The test plays the daemon, so it can stop at any step."""

import contextlib
import errno
import os
import re
import socket
import time
from pathlib import Path

import pytest

from tests.lib import MIB, PAGE, QEMU, QmpError, wait_for
from tests.lib.attach_peer import PIN_BYTES, Peer, Type, listen
from tests.lib.bare import RAM_MIB, BareQemu, memfd
from tests.lib.base import TIMEOUT, run
from tests.lib.libvirt import ordinary_user

GIB = 1 << 30


def mapping(qemu, block):
    """The block's entry in smaps."""
    smaps = Path(f"/proc/{qemu.process.pid}/smaps").read_text()
    return re.search(rf"^{block.host_address:x}-.*?VmFlags:.*?$", smaps, re.M | re.S)[0]


def start_stuck(qemu, command):
    """Starts a monitor command that comes to wait for us, holding the big lock."""
    with contextlib.suppress(TimeoutError):
        qemu.hmp(command, timeout=0.1)


def test_describes_the_vm_to_a_daemon_that_comes_late(harness):
    qemu = BareQemu(harness, policy="class=Best-Effort,min=1.5 GiB,max=50%,shares=20")
    peer = qemu.described()
    (block,) = peer.blocks.values()

    assert (peer.hello.name, peer.hello.engaged) == ("bare", False)
    assert peer.hello.policy == ["Best-Effort", "1.5 GiB", "50%", "20"]
    assert block.size == os.fstat(block.memfd).st_size == RAM_MIB * MIB
    assert peer.map[-1] == (MIB, block.serial, MIB, (RAM_MIB - 1) * MIB)
    assert " nh" in mapping(qemu, block)
    # MISSING_SHMEM, WP_HUGETLBFS_SHMEM, PAGEFAULT_FLAG_WP and THREAD_ID.
    assert re.search(r"API:\s+aa:(8000)?1121:",
                     Path(f"/proc/self/fdinfo/{peer.hello.uffd}").read_text())
    with pytest.raises(PermissionError):
        os.ftruncate(block.pin_table, 0)
    assert qemu.log() == ""


def test_hot_added_object_accepts_one_daemon_after_another(harness):
    qemu = BareQemu(harness, policy=None)
    with listen(qemu.vm_socket) as listener:
        qemu.qmp.execute("getfd", {"fdname": "listener"}, fds=[listener.fileno()])
    qemu.add_object("vmtier", "vmtier", fd="listener")

    hellos = []
    for _ in range(2):
        peer = Peer(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
        peer.socket.connect(str(qemu.vm_socket))
        assert peer.welcome() is None and peer.engage() is None
        hellos.append(peer.hello)
        peer.close()
    assert [hello.engaged for hello in hellos] == [False, True]
    assert hellos[0].instance == hellos[1].instance


def test_bad_properties_are_refused_and_leave_nothing_behind(harness):
    qemu = BareQemu(harness, policy=None)
    path = str(qemu.vm_socket)
    with socket.socket(socket.AF_UNIX) as stream:
        qemu.qmp.execute("getfd", {"fdname": "stream"}, fds=[stream.fileno()])
    for properties, error in [
            ({}, "exactly one of 'socket' and 'fd'"),
            ({"socket": path, "fd": "x"}, "exactly one of 'socket' and 'fd'"),
            ({"socket": path + "x" * 108}, "at most 107 bytes"),
            ({"socket": path, "min": "1" * 32}, "'min' takes at most 31"),
            ({"fd": "missing"}, "'missing' has not been found"),
            ({"fd": "stream"}, "not a listening SOCK_SEQPACKET")]:
        with pytest.raises(QmpError, match=error):
            qemu.add_object("vmtier", "vt", **properties)

    qemu.add_object("vmtier", "vt", socket=path)
    with pytest.raises(QmpError, match="only one pager"):
        qemu.add_object("vmtier", "second", socket=path)
    with pytest.raises(QmpError, match="cannot change"):
        qemu.qmp.execute("qom-set", {"path": "vt", "property": "class", "value": "be"})
    qemu.engaged()


def test_backs_off_when_refused_and_reports_each_reason_once(harness):
    qemu = BareQemu(harness)
    peer = qemu.accept()
    for reason in (b"no room\x1b[2J", b"no room\x1b[2J", b"no such class"):
        peer.send_welcome()
        refused_at = time.monotonic()
        peer.send(Type.REFUSED, "4x504s", reason)
        peer.close()
        peer = qemu.accept()
        assert time.monotonic() - refused_at >= 1
    wait_for(lambda: "no such class" in qemu.log(), "the last report")
    assert re.findall("refuses this VM: (.*)", qemu.log()) == ["no room?[2J", "no such class"]


def test_another_protocol_version_is_blocked(harness):
    assert "version 1 of the attach protocol" in BareQemu(harness).accept().welcome(version=2)


def test_bad_message_ends_the_connection_and_not_the_engagement(harness):
    qemu = BareQemu(harness)
    peer = qemu.engaged()
    for message in [(Type.DROP, "IQ", 3, 1), (Type.DISCARDED, "IQ", 0, 1), (Type.HELLO,)]:
        peer.send(*message)
        with pytest.raises(ConnectionResetError):
            peer.until()
        peer = qemu.described()
        assert peer.hello.engaged


def test_drop_unmaps_pages_and_keeps_their_contents(harness):
    qemu = BareQemu(harness)
    peer = qemu.engaged()
    (block,) = peer.blocks.values()
    qemu.poke("writel", 8 * MIB, 0xC0FFEE)

    assert peer.drop((block.serial, PAGE, block.size)) == errno.EINVAL
    assert peer.drop((block.serial, 2**64 - PAGE, 2 * PAGE)) == errno.EINVAL
    assert peer.drop((block.serial + 1, 0, PAGE)) == errno.ENOENT
    assert not re.search(r"^Rss: +0 kB", mapping(qemu, block), re.M)
    assert peer.drop((block.serial, 0, block.size)) == 0
    assert re.search(r"^Rss: +0 kB", mapping(qemu, block), re.M)
    assert "0x00c0ffee" in qemu.hmp(f"xp {8 * MIB}")


def start_ide_read(qemu, channel, address, size):
    """Has a disk of the PIIX controller read into guest RAM. The request hangs until resumed."""
    bus_master, command_block, table = 0xC000 + 8 * channel, (0x1F0, 0x170)[channel], 0x1000
    for register, value in ((0x20, 0xC001), (0x04, 0x5)):  # BAR 4; enable I/O and DMA
        qemu.poke("outl", 0xCF8, 0x80000900 | register)
        qemu.poke("outl", 0xCFC, value)
    qemu.hmp(f'qemu-io disk{channel} "break read_aio read"')
    qemu.poke("writel", table, address)
    qemu.poke("writel", table + 4, 1 << 31 | size)
    qemu.poke("outl", bus_master + 4, table)
    for register, value in ((6, 0x40), (2, size // 512), (3, 0), (4, 0), (5, 0), (7, 0xC8)):
        qemu.poke("outb", command_block + register, value)  # READ DMA from sector 0
    qemu.poke("outb", bus_master, 0x9)


def test_h1_pins_cover_io_from_before_hot_add_and_a_buffer_used_twice(harness):
    drives = [("-drive", f"id=disk{channel},if=ide,bus={channel},unit=0,format=raw,"
               f"file=blkdebug::{harness.disk(1)}") for channel in (0, 1)]
    qemu = BareQemu(harness, [*drives[0], *drives[1]], policy=None)
    chunk = 8 * MIB
    start_ide_read(qemu, 0, chunk + PIN_BYTES - PAGE, PAGE)
    start_ide_read(qemu, 1, chunk + PIN_BYTES - PAGE, 2 * PAGE)
    qemu.add_object("vmtier", "vt", socket=str(qemu.vm_socket))
    (block,) = qemu.engaged().blocks.values()
    assert block.pinned() == {chunk, chunk + PIN_BYTES}

    qemu.hmp('qemu-io disk0 "resume read"')
    wait_for(lambda: qemu.qmp.execute("query-blockstats")[0]["stats"]["rd_operations"], "a read")
    assert block.pinned() == {chunk, chunk + PIN_BYTES}

    qemu.hmp('qemu-io disk1 "resume read"')
    wait_for(lambda: not block.pinned(), "the pins to go")


def test_h2_object_stays_until_the_daemon_lets_go(harness):
    qemu = BareQemu(harness)
    qemu.engaged().close()
    with pytest.raises(QmpError, match="in use"):
        qemu.qmp.execute("object-del", {"id": "vt"})

    peer = qemu.engaged()
    peer.disengage()
    qemu.qmp.execute("object-del", {"id": "vt"})
    with pytest.raises(ConnectionResetError):
        peer.until()

    qemu.add_object("vmtier", "vt", socket=str(qemu.vm_socket))
    assert qemu.engaged().hello.instance != peer.hello.instance


def test_h4_new_daemon_gets_in_while_the_big_lock_is_held_in_a_fault(harness):
    qemu = BareQemu(harness)
    peer = qemu.engaged()
    peer.register(peer.blocks[1])
    start_stuck(qemu, f"xp {8 * MIB}")
    wait_for(peer.has_fault, "the fault")
    peer.close()

    successor = qemu.engaged()
    assert successor.has_fault()
    assert successor.drop((1, 0, PAGE)) == 0
    successor.unregister(successor.blocks[1])
    assert qemu.qmp.execute("query-status")["running"]


def reset_punches(qemu, block):
    """Has virtio-mem give up its memory. Returns whether QEMU itself punched the hole."""
    qemu.qmp.execute("system_reset")
    qemu.qmp.wait_event("RESET")
    return os.fstat(block.memfd).st_blocks == 0


def test_h8_discards_are_the_daemons_while_engaged(harness):
    qemu = BareQemu(harness, [*memfd("more", "16M"), "-device", "virtio-mem-pci,memdev=more"])
    peer = qemu.engaged()
    block = peer.blocks[2]
    block.fill()

    start_stuck(qemu, "system_reset")
    sequence, *extent = peer.next_discard()
    assert extent == [block.serial, 0, block.size]
    with pytest.raises(TimeoutError):
        qemu.qmp.wait_event("RESET", timeout=0.3)
    peer.send(Type.DISCARDED, "IQ", 0, sequence)
    qemu.qmp.wait_event("RESET")

    # The daemon dies with one in flight, and is absent for the next.
    start_stuck(qemu, "system_reset")
    peer.next_discard()
    peer.socket.close()
    qemu.qmp.wait_event("RESET")
    assert not reset_punches(qemu, block)

    qemu.engaged().disengage()
    assert reset_punches(qemu, block)


def test_h9_scans_name_their_thread(harness):
    image = harness.new_directory("disk") / "disk.qcow2"
    run(["qemu-img", "create", "-f", "qcow2", image, "1M"])
    qemu = BareQemu(harness, ["-drive", f"file={image},if=none"])
    peer = qemu.engaged()
    (block,) = peer.blocks.values()
    block.fill()
    for command in ("savevm one", "loadvm one", f"dump-guest-memory {qemu.directory}/dump"):
        block.punch(8 * MIB)
        peer.register(block)
        start_stuck(qemu, command)
        assert peer.next_scan() == qemu.process.pid
        peer.unregister(block)
        assert peer.next_scan() == 0

    with socket.create_server(str(qemu.directory / "sink"), family=socket.AF_UNIX):
        qemu.qmp.execute("migrate", {"uri": f"unix:{qemu.directory}/sink"})
        thread = peer.next_scan()
        assert thread != qemu.process.pid
        assert Path(f"/proc/{qemu.process.pid}/task/{thread}").exists()
        peer.close()
        peer = qemu.accept()
        peer.send_welcome()
        assert peer.next_scan() == thread
        peer.until(Type.READY)
        qemu.qmp.execute("migrate_cancel")
        assert peer.next_scan() == 0


def test_h11_layout_follows_numa_the_pci_hole_and_hot_plug(harness):
    qemu = BareQemu(harness, [
        "-m", "4G", "-machine", "nvdimm=on",
        *memfd("a", "1G"), *memfd("b", "3G"), *memfd("shm", "1M"), *memfd("pmem", "2M"),
        "-numa", "node,memdev=a", "-numa", "node,memdev=b",
        "-device", "ivshmem-plain,memdev=shm", "-device", "nvdimm,memdev=pmem"], ram=[])
    peer = qemu.engaged()
    assert [block.size for block in peer.blocks.values()] == [GIB, 3 * GIB]
    at_boot = [(MIB, 1, MIB, GIB - MIB), (GIB, 2, 0, 2 * GIB), (4 * GIB, 2, 2 * GIB, GIB)]
    assert peer.map[-3:] == at_boot

    qemu.add_object("memory-backend-memfd", "more", size=16 * MIB, share=True)
    qemu.add_device("pc-dimm", id="dimm", memdev="more", addr=6 * GIB, slot=1)
    peer.catch_up()
    assert peer.map[-1] == (6 * GIB, 3, 0, 16 * MIB)
    assert " nh" in mapping(qemu, peer.blocks[3])

    qemu.qmp.execute("device_del", {"id": "dimm"})
    qemu.poke("outl", 0xA00, 1)  # ACPI memory hot-plug: select the slot, and eject
    qemu.poke("outb", 0xA14, 8)
    qemu.qmp.wait_event("DEVICE_DELETED")
    peer.catch_up()
    assert peer.map[-3:] == at_boot

    qemu.qmp.execute("object-del", {"id": "more"})
    peer.until(Type.BLOCK_GONE)
    assert list(peer.blocks) == [1, 2]


def test_h12_unprivileged_qemu_names_why_it_has_no_userfaultfd(harness):
    if Path("/proc/sys/vm/unprivileged_userfaultfd").read_text().strip() == "1":
        pytest.skip("any user can have a userfaultfd here")
    user = {"user": ordinary_user().pw_uid, "group": ordinary_user().pw_gid}
    qemu = BareQemu(harness, qemu=harness.public_copy(QEMU), **user)
    peer = qemu.accept()
    assert "daemon passed no /dev/userfaultfd" in peer.welcome(device=False, announced=False)
    assert "that the daemon announced is missing" in peer.welcome(device=False)

    # The kernel drops a descriptor for which there is no room, as it does one that is denied.
    pid = qemu.process.pid
    taken = {int(name) for name in os.listdir(f"/proc/{pid}/fd")}
    first_free = min(set(range(len(taken) + 1)) - taken)
    run(["prlimit", "--pid", pid, f"--nofile={first_free}:"], **user)
    assert re.search("MSG_CTRUNC.*SELinux or AppArmor", peer.welcome())
    assert "MSG_CTRUNC" in peer.engage()

    run(["prlimit", "--pid", pid, "--nofile=256:"], **user)
    assert peer.welcome() is None and peer.engage() is None


def test_privileged_qemu_needs_no_descriptor(harness):
    assert BareQemu(harness).accept().welcome(device=False, announced=False) is None


@pytest.mark.parametrize("daemon", ["absent", "silent", "described", "engaged", "dead"])
def test_exits_cleanly_whatever_the_daemon_does(harness, daemon):
    qemu = BareQemu(harness)
    {"absent": lambda: qemu.qmp, "silent": qemu.accept, "described": qemu.described,
     "engaged": qemu.engaged, "dead": lambda: qemu.engaged().close()}[daemon]()
    qemu.process.terminate()
    assert qemu.process.wait(TIMEOUT) == 0
