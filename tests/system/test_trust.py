# SPDX-License-Identifier: GPL-2.0-or-later
"""A stuck or lying QEMU harms only its own VM, and gets only what the operator allows."""

import configparser
import os
import random
import signal
import socket
import stat
import struct

import pytest

from tests.lib import MIB, PAGE, wait_for
from tests.lib.attach_peer import Type
from tests.lib.liar import FEATURES, RAM_BYTES, Liar, sealed_memfd
from tests.lib.native import NativeVm


@pytest.fixture
def daemon(harness):
    return harness.daemon()


@pytest.fixture
def bystander(harness, daemon):
    """An honest VM whose pages are evicted before the test, and must be whole after it."""
    vm = NativeVm(harness, daemon, "honest", "be")
    vm.fill(8)
    daemon.cli("reclaim", "honest", "all")
    yield vm
    assert daemon.vm("honest")["state"] == "managed"
    vm.verify()


def connect(daemon, **options):
    def attempt():
        try:
            return Liar(daemon, **options)
        except ConnectionResetError:
            return None

    return wait_for(attempt, "the daemon to accept the liar")


def refusal(daemon, packets, **options):
    def attempt():
        with connect(daemon, **options) as liar:
            liar.send(*packets(liar))
            return liar.last_words()

    return wait_for(attempt, "a refusal")


def test_false_descriptors_are_refused_by_name(daemon, bystander):
    small, unsealed = sealed_memfd(PAGE), sealed_memfd(PAGE, 0)
    on_disk = os.open(daemon.config_path, os.O_RDONLY)
    for packets, words in [
            (lambda liar: [liar.hello(uffd=small)], "no userfaultfd"),
            (lambda liar: [liar.hello(), liar.block(fds=[small, liar.pins])], "stated size"),
            (lambda liar: [liar.hello(), liar.block(fds=[on_disk, liar.pins])], "not a memfd"),
            (lambda liar: [liar.hello(), liar.block(fds=[liar.memfd, unsealed])], "pin table"),
            (lambda liar: [liar.hello(), liar.block(fds=[liar.memfd] * 9)], "dropped on its way"),
            (lambda liar: [liar.block()], "out of turn"),
            (lambda liar: [*liar.conversation()[:5], liar.block(serial=2)], "twice")]:
        assert words in refusal(daemon, packets)
    remove_events = 1 << 3
    assert "features" in refusal(daemon, lambda liar: [liar.hello()],
                                 features=FEATURES | remove_events)
    for fd in small, unsealed, on_disk:
        os.close(fd)


def test_a_vm_cannot_claim_the_name_or_the_store_of_another(daemon, bystander):
    record = configparser.ConfigParser()
    record.read(daemon.runtime_dir.glob("vms/*/blocks"))
    instance = bytes.fromhex(record["vmtier"]["instance"])

    def pose(liar):
        return [liar.hello(b"honest", 1, instance), *liar.conversation()[1:5]]

    assert "cannot recover" in refusal(daemon, pose)
    assert daemon.vm("honest")["pid"] == bystander.process.pid
    assert daemon.vm("honest#2")["pid"] == os.getpid()


def test_a_discard_outside_its_block_is_refused(daemon, bystander):
    with connect(daemon) as liar:
        liar.send(*liar.conversation()[:5],
                  (struct.pack("I4x4Q", Type.DISCARD, 7, 1, RAM_BYTES - PAGE, 2 * PAGE), []))
        while (answer := liar.socket.recv(1 << 16))[0] != Type.DISCARDED:
            pass
        assert struct.unpack("IIQ", answer) == (Type.DISCARDED, 22, 7)


def test_fuzzed_conversations_leave_the_daemon_serving(daemon, bystander):
    dice = random.Random(1)
    descriptors = []
    for _ in range(300):
        with connect(daemon) as liar:
            packets = liar.conversation()
            for _ in range(dice.randint(1, 3)):
                index = dice.randrange(len(packets))
                data, fds = bytearray(packets[index][0]), packets[index][1]
                at = dice.randrange(min(len(data), 40))
                data[at] = dice.choice([0, 1, 0x10, 0x40, 0xFF, data[at] ^ 1 << dice.randrange(8)])
                packets[index] = bytes(data), fds
                if dice.random() < 0.3:
                    packets.insert(dice.randrange(len(packets)), dice.choice(packets))
            liar.send(*packets)
            liar.socket.shutdown(socket.SHUT_WR)
            liar.last_words()
        descriptors.append(len(os.listdir(f"/proc/{daemon.pid}/fd")))
    assert daemon.running
    assert min(descriptors[-50:]) <= max(descriptors[:50])


def test_a_stuck_qemu_holds_up_no_other_vm(harness, daemon, bystander):
    deaf, stopped = NativeVm(harness, daemon, "deaf", "be"), NativeVm(harness, daemon, "stopped")
    deaf.fill(32)
    stopped.fill(32)
    deaf.ask("deaf", 1)
    stopped.process.send_signal(signal.SIGSTOP)
    with connect(daemon):  # and one that never says HELLO
        daemon.cli("budget", "32MiB")
        wait_for(lambda: deaf.resident_bytes() + stopped.resident_bytes() <= 32 * MIB, "the budget")
        bystander.verify()
    daemon.cli("budget", "1GiB")
    stopped.process.send_signal(signal.SIGCONT)
    stopped.verify()
    deaf.verify()


def test_a_blocking_userfaultfd_stalls_only_its_own_vm(harness, daemon, bystander):
    vm = NativeVm(harness, daemon, "blocker", "be")
    vm.fill(4)
    daemon.cli("reclaim", "blocker", "all")
    vm.ask("blocking", 1)
    vm.churn()
    wait_for(lambda: "userfaultfd blocking" in daemon.log(), "the daemon to notice")
    bystander.verify()
    vm.ask("blocking", 0)
    vm.stop()
    vm.verify()


def test_ram_that_shrinks_harms_no_other_vm(harness, daemon, bystander):
    vm = NativeVm(harness, daemon, "shrinker")
    vm.fill(8)
    daemon.cli("reclaim", "shrinker", "4MiB")
    vm.ask("truncate")
    assert daemon.cli("reclaim", "shrinker", "all", check=False).returncode == 1
    daemon.restart()
    daemon.wait_managed("honest")


def test_a_new_vm_finds_no_bytes_of_an_old_one(harness, daemon):
    for vm_class in "lc", "be":
        old = NativeVm(harness, daemon, "vm", vm_class)
        old.fill(16)
        daemon.cli("reclaim", "vm", "all")
        old.kill()
        wait_for(lambda: not daemon.status()["vms"], "the old VM to be freed")
        assert not list(daemon.runtime_dir.glob("vms/*"))

        new = NativeVm(harness, daemon, "vm", vm_class)
        assert new.ask("zeros", 0, 16 * MIB // PAGE).bad == 0
        new.kill()
        wait_for(lambda: not daemon.status()["vms"], "the new VM to be freed")


def test_stores_and_sockets_are_private(daemon, bystander):
    paths = [*daemon.runtime_dir.glob("vms/*/*"), *daemon.tier_dir.iterdir(), daemon.vm_socket]
    assert len(paths) > 4
    assert {path.name: stat.S_IMODE(path.stat().st_mode) for path in paths} == \
        {path.name: 0o600 for path in paths}
    assert stat.S_IMODE((daemon.runtime_dir / "vms").stat().st_mode) == 0o700


def test_a_vm_on_the_socket_cannot_outrank_what_the_operator_allows(harness):
    daemon = harness.daemon(config="[socket]\nhighest-class = be\nlargest-min = 8MiB\n"
                                   "largest-shares = 500\nmost-vms = 1\n")
    NativeVm(harness, daemon, "greedy", "lc", min="100%", shares="900000")
    for _ in "as it attached", "as it was recovered":
        vm = daemon.wait_managed("greedy")
        assert (vm["class"], vm["min_bytes"], vm["shares"]) == ("be", 8 * MIB, 500)
        daemon.restart()
    second = NativeVm(harness, daemon, "second", attach=False)
    second.ask("attach")
    wait_for(lambda: "most-vms" in second.log(), "the second VM to be refused")


def test_a_hostile_name_stays_text(harness, daemon):
    vm = NativeVm(harness, daemon, "a\x1b[2J\n../\"b\udcff", attach=False)
    vm.ask("attach")
    (listed,) = wait_for(lambda: [vm for vm in daemon.status()["vms"] if vm["state"] == "managed"])
    daemon.restart()
    daemon.wait_managed(listed["name"])
    assert "\x1b" not in daemon.log() + daemon.cli("status").stdout + listed["name"]
