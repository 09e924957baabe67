# SPDX-License-Identifier: GPL-2.0-or-later
"""Guests that are saved, dumped, migrated and ended while most of their memory is evicted."""

import os

import pytest

from tests.lib import MIB, wait_for
from tests.lib.bare import BareQemu
from tests.lib.base import run
from tests.lib.churn import evicting, stored_bytes, swap_ins, watching_size

NAME = "guest"
RAM_MIB = 256
FILLED_MIB = 96
BUDGET = 64 * MIB
# Faults are let in ahead of the evictions that make room for them.
LIMIT = BUDGET + 16 * MIB


def allocated_bytes(*directories):
    """By the file system's count."""
    return sum(os.stat(os.path.join(parent, name)).st_blocks * 512
               for directory in directories
               for parent, _, names in os.walk(directory, followlinks=True) for name in names)


def wait_freed(daemon):
    def freed():
        try:
            return (not any((daemon.runtime_dir / "vms").iterdir())
                    and allocated_bytes(daemon.runtime_dir, daemon.tier_dir) < 64 * 1024)
        except FileNotFoundError:  # removed while we looked
            return False

    wait_for(freed, "the VM's files to be freed")
    assert daemon.status()["host"]["used_bytes"] == 0


def wait_within_budget(daemon, machine):
    vm = daemon.wait_managed(NAME)
    wait_for(lambda: machine.resident_bytes() <= BUDGET, "the VM to come under the budget")
    assert stored_bytes(daemon, NAME) > FILLED_MIB * MIB - BUDGET
    return vm


def test_h9_virsh_save_restore_and_live_migration(harness):
    here, there = harness.libvirtd(), harness.libvirtd()
    source, target = (harness.daemon(BUDGET, libvirtd=libvirtd) for libvirtd in (here, there))
    domain = here.domain(NAME, {"class": "be", "shares": 1234}, memory_mib=RAM_MIB)
    source.wait_managed(NAME)
    domain.workload.fill(FILLED_MIB)
    domain.workload.hot(2, write=True, pause_ms=200)

    wait_within_budget(source, domain)
    with watching_size(domain) as sizes:
        domain.save()
    assert max(sizes) <= LIMIT
    wait_freed(source)

    domain.restore()
    wait_within_budget(source, domain)
    domain.workload.verify()

    wait_within_budget(source, domain)
    with watching_size(domain) as sizes:
        domain.migrate(there)
    assert max(sizes) <= LIMIT
    wait_freed(source)

    vm = wait_within_budget(target, domain)
    assert (vm["class"], vm["shares"], vm["engine"]) == ("be", 1234, "pager")
    domain.workload.verify()

    target.kill()
    os.kill(domain.pid, 9)
    target.start()
    wait_freed(target)


def test_h9_hot_add_snapshot_dump_and_postcopy(harness):
    disk = harness.new_directory("disk") / "disk.qcow2"
    run(["qemu-img", "create", "-f", "qcow2", disk, "16M"])
    machine = {"memory_mib": RAM_MIB,
               "args": ["-drive", f"file={disk},format=qcow2,if=virtio,cache=none,aio=native"]}
    source, target = harness.daemon(BUDGET), harness.daemon(BUDGET)
    guest = harness.guest(NAME, **machine)
    guest.workload.fill(FILLED_MIB)

    guest.workload.disk(request_kib=1024)
    wait_for(lambda: guest.workload.counters().disk_reads, "I/O to be in flight")
    guest.qmp.execute("object-add", {"qom-type": "vmtier", "id": "vt", "class": "be",
                                     "socket": str(source.vm_socket)})
    source.wait_managed(NAME)
    with evicting(source, NAME) as churn:
        churn.wait_rounds(3)
    guest.workload.stop_disk()

    def monitor(command):
        assert guest.qmp.execute("human-monitor-command", {"command-line": command}) == ""

    wait_within_budget(source, guest)
    with watching_size(guest) as sizes:
        guest.pause()
        before = swap_ins(source, NAME)
        monitor("savevm before")
        monitor(f"dump-guest-memory {guest.directory}/dump")
        assert swap_ins(source, NAME) - before < 300, "the scans were taken for the guest's use"
        guest.resume()
        guest.workload.fill(4)
        monitor("loadvm before")
    assert max(sizes) <= LIMIT
    assert (guest.directory / "dump").stat().st_size > RAM_MIB * MIB
    assert guest.workload.verify().pages == FILLED_MIB * 256

    machine["args"] += ["-incoming", "defer"]
    arrived = harness.guest(NAME, target, "class=be", wait=False, **machine)
    wait_for(lambda: "incoming migration" in str(target.find_vm(NAME)), "status to say why")
    uri = {"uri": f"unix:{arrived.directory}/migration.sock"}
    for qmp, command in ((arrived.qmp, "migrate-incoming"), (guest.qmp, "migrate")):
        qmp.execute("migrate-set-capabilities",
                    {"capabilities": [{"capability": "postcopy-ram", "state": True}]})
        qmp.execute(command, uri)
    guest.qmp.execute("migrate-start-postcopy")
    arrived.workload.rewrite()
    wait_within_budget(target, arrived)
    assert guest.qmp.execute("query-migrate")["ram"]["postcopy-requests"] > 0
    arrived.workload.verify()


def test_h9_migration_under_tcg_loses_no_write(harness):
    """The firmware counts in one page for ever, so that page never leaves the emulated TLB."""
    directory = harness.new_directory("data")
    count_for_ever = bytes.fromhex("66ff060080 ebf9")  # inc dword [0x8000]; jmp back
    (directory / "firmware").write_bytes(bytes(0xfff0) + count_for_ever.ljust(16, b"\0"))
    machine = ["-bios", directory / "firmware"]
    source = BareQemu(harness, machine, policy=None, accel="tcg")
    uri = f"unix:{directory}/migration.sock"
    target = BareQemu(harness, [*machine, "-S", "-incoming", uri], policy=None, accel="tcg")
    target.qmp.execute("query-status")

    def made_passes():
        state = source.qmp.execute("query-migrate")
        return state["status"] == "completed" or state.get("ram", {}).get("dirty-sync-count", 0) > 4

    # Not even one page fits in this downtime, so it makes pass after pass while the guest runs.
    source.qmp.execute("migrate-set-parameters", {"downtime-limit": 1, "max-bandwidth": MIB})
    source.qmp.execute("migrate", {"uri": uri})
    wait_for(made_passes, "a few passes")
    source.qmp.execute("migrate-set-parameters", {"downtime-limit": 1000})
    wait_for(lambda: target.qmp.execute("query-status")["status"] == "paused", "the migration")

    assert "0x00000000" not in source.hmp("xp /1wx 0x8000")
    assert target.hmp("xp /1wx 0x8000") == source.hmp("xp /1wx 0x8000")


@pytest.mark.parametrize("daemon_state", ["up", "down"])
def test_pool_and_tier_are_freed_when_a_vm_ends(harness, daemon_state):
    contents = harness.new_directory("data") / "contents"
    contents.write_bytes(os.urandom(8 * MIB).hex().encode().replace(b"0", b" zero "))
    daemon = harness.daemon("1G")
    qemus = []
    for vm_class in ("lc", "be"):
        qemus.append(BareQemu(harness, [
            "-name", vm_class, "-device", f"loader,file={contents},addr={MIB},force-raw=on",
            "-object", f"vmtier,id=vt,socket={daemon.vm_socket},class={vm_class}"], policy=None))
        daemon.wait_managed(vm_class)
        daemon.cli("reclaim", vm_class, "all")
    assert allocated_bytes(daemon.runtime_dir) > 4 * MIB
    assert allocated_bytes(daemon.tier_dir) > 4 * MIB

    if daemon_state == "down":
        daemon.kill()
    qemus[0].process.kill()
    qemus[1].process.terminate()
    assert [qemu.process.wait() for qemu in qemus] == [-9, 0]
    if daemon_state == "down":
        daemon.start()
    wait_freed(daemon)
