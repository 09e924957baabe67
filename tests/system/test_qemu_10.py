# SPDX-License-Identifier: GPL-2.0-or-later
"""Where QEMU 10.0 differs from 7.2. These run with ./run --qemu 10.0."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.lib import MIB, PAGE
from tests.lib.attach_peer import Type
from tests.lib.bare import BareQemu
from tests.lib.base import QEMU, TIMEOUT, holds_for, run
from tests.lib.qmp import QmpError


@pytest.fixture(autouse=True)
def new_qemu():
    if "version 7." in run([QEMU, "--version"]).stdout:
        pytest.skip("for QEMU 10.0")


def set_mode(qemu, mode):
    qemu.qmp.execute("migrate-set-parameters", {"mode": mode})


def test_cpr_transfer_and_the_pager_exclude_each_other(harness):
    qemu = BareQemu(harness)
    peer = qemu.engaged()
    with pytest.raises(QmpError, match="until the pager releases this VM: .*cpr-transfer"):
        set_mode(qemu, "cpr-transfer")
    set_mode(qemu, "cpr-reboot")  # sends RAM like any other migration

    peer.disengage()
    set_mode(qemu, "cpr-transfer")
    assert "cpr-transfer" in peer.engage()
    set_mode(qemu, "normal")
    assert peer.engage() is None


def test_memory_that_locks_on_fault_is_refused(harness):
    qemu = BareQemu(harness, ["-overcommit", "mem-lock=on-fault"])
    assert "guest RAM is locked" in qemu.failure()


def test_posix_shared_memory_is_refused(harness):
    ram = ["-object", "memory-backend-shm,id=ram,size=64M", "-machine", "memory-backend=ram"]
    assert "is not a shared memfd" in BareQemu(harness, ram=ram).failure()


class Balloon:
    """A driver for the legacy virtio interface of the balloon in PCI slot 2."""

    DEVICE = ("-device", "virtio-balloon-pci,addr=2,ioeventfd=off")
    PORTS = 0xC000
    RING = MIB
    REQUEST = 2 * MIB

    def __init__(self, qemu):
        self.qemu = qemu
        self.count = 0
        for register, value in ((0x10, self.PORTS), (0x4, 5)):  # BAR 0; I/O and bus master
            qemu.poke("outl", 0xCF8, 0x80001000 | register)
            qemu.poke("outl", 0xCFC, value)
        entries = int(qemu.hmp(f"i/h {self.PORTS + 12}").split()[-1], 16)
        self.available = self.RING + entries * 16
        qemu.poke("writeq", self.RING, self.REQUEST)  # descriptor 0, which every request uses
        qemu.poke("writeq", self.RING + 8, 4)
        qemu.poke("writeq", self.available, 0)
        qemu.poke("writeq", self.available + 8, 0)
        qemu.poke("outl", self.PORTS + 8, self.RING // PAGE)
        qemu.poke("outb", self.PORTS + 18, 7)  # the driver is ready

    def inflate(self, address):
        self.count += 1
        self.qemu.poke("writel", self.REQUEST, address // PAGE)
        self.qemu.poke("writew", self.available + 2, self.count)
        self.qemu.poke("outw", self.PORTS + 16, 0)


def test_h8_the_balloons_discards_are_the_daemons_while_engaged(harness):
    """Stands in for the test that resets a virtio-mem device, which here discards nothing."""
    def punches():
        before = os.fstat(block.memfd).st_blocks
        balloon.inflate(8 * MIB)
        return os.fstat(block.memfd).st_blocks < before

    qemu = BareQemu(harness, Balloon.DEVICE)
    peer = qemu.engaged()
    (block,) = peer.blocks.values()
    block.fill()
    balloon = Balloon(qemu)
    with ThreadPoolExecutor() as pool:
        punched = pool.submit(punches)
        sequence, *extent = peer.next_discard()
        assert extent == [block.serial, 8 * MIB, PAGE]
        holds_for(lambda: not punched.done(), "QEMU waits for the daemon", 0.3)
        peer.send(Type.DISCARDED, "IQ", 0, sequence)
        assert not punched.result(TIMEOUT)

        # The daemon dies with one in flight, and is absent for the next.
        punched = pool.submit(punches)
        peer.next_discard()
        peer.socket.close()
        assert not punched.result(TIMEOUT)
    assert not punches()

    qemu.engaged().disengage()
    assert punches()
